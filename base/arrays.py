"""The array type, resampling, and the delayed difference."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]


def on_even_grid(time: Array, values: Array, step: float, *, smooth: bool = False) -> tuple[Array, Array]:
    """Even times about `step` apart, from the first sample to the last, and the values there.

    Gaps are bridged by straight lines, or with `smooth` by cubics that do not overshoot.

    >>> on_even_grid(np.array([0.0, 1.0, 3.0]), np.array([0.0, 2.0, 6.0]), 1.0)[1].tolist()
    [0.0, 2.0, 4.0, 6.0]
    """
    grid = np.linspace(time[0], time[-1], round((time[-1] - time[0]) / step) + 1)
    return grid, scipy.interpolate.Akima1DInterpolator(time, values)(grid) if smooth else np.interp(grid, time, values)


def delayed_difference(time: Array, signal: Array, delay: float, rows: Array | slice) -> Array:
    """y(t) - y(t - delay) at some rows, with straight lines between the samples.

    >>> delayed_difference(np.arange(4.0), np.arange(4.0) ** 2, 1.5, slice(2, None)).tolist()
    [3.5, 6.5]
    """
    return np.asarray(signal[rows] - np.interp(time[rows] - delay, time, signal))
