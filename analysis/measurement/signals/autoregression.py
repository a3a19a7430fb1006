"""Linear prediction of a signal from its own past: the autoregressive (AR) model.

The order is the one that the Bayesian information criterion prefers.
"""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from tdas.analysis.measurement.least_squares import PRECISION, price
from tdas.base.arrays import Array


def lagged(signal: Array, lags: int) -> Array:
    """Row k holds the `lags` values before signal[lags + k], the latest first."""
    return sliding_window_view(signal[:-1], lags)[:, ::-1]


def whitening_filter(noise: Array, most: int, weights: Array) -> Array:
    """The coefficients 1, -a₁, -a₂, ... that make `noise` white. `weights` even out its size."""
    most = min(most, len(noise) // 10)
    if most < 1:
        return np.ones(1)
    rows = np.column_stack((lagged(noise, most), noise[most:])) * weights[most:, None]
    r = np.asarray(np.linalg.qr(np.vstack((rows, PRECISION * np.eye(most + 1))), mode="r"))
    left = np.cumsum(r[::-1, -1] ** 2)[::-1]  # the sum of squares that each order leaves
    order = int(np.argmin(len(rows) * np.log(left) + price(1, len(rows)) * np.arange(most + 1)))
    return np.append(1.0, -scipy.linalg.solve_triangular(r[:order, :order], r[:order, -1]) if order else [])
