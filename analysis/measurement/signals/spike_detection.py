"""Finding spikes: single readings that are far off, as after a glitch of the converter.

Each reading is compared with the cubic through the two readings before it and the two after it. A smooth signal
leaves only noise in this interpolation error. A reading is a spike if

1. its error is far larger than the median error around it (as in the Hampel filter),
2. its error is the largest among the readings whose cubics it spoils, and
3. the signal jumps to it and straight back, which a step or a corner does not do.
"""

import math

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.trace import MAD_TO_SIGMA, quantum
from tdas.base.arrays import Array

_THRESHOLD = 8.0  # standard deviations; Gaussian noise gives 6 twice in 10⁹, and the local scale is itself rough
_MEDIAN_WIDTH = 41  # readings: enough for a median that is good to a fifth
_LARGEST_SHARE = 0.1  # of the readings: anything more frequent is a part of the signal, so the search ends


def spikes(time: Array, signal: Array) -> Array:
    """A mask of the readings that are spikes. The times may be uneven. A short or constant signal has none."""
    found = np.zeros(len(time), bool)
    remaining = np.arange(len(time))
    resolution = max(quantum(signal), PRECISION * float(np.ptp(signal)))
    # A large spike hides a smaller one beside it, so the search is repeated without those that have been found.
    while len(remaining) > _MEDIAN_WIDTH // 2 and found.sum() < _LARGEST_SHARE * len(time):
        new = _evident_spikes(time[remaining], signal[remaining], resolution)
        if not new.any():
            break
        found[remaining[new]] = True
        remaining = remaining[~new]
    return found


def _evident_spikes(time: Array, signal: Array, resolution: float) -> Array:
    """The readings that meet the three conditions. The noise is taken to be no smaller than `resolution`."""
    error = np.pad(np.abs(_interpolation_error(time, signal)), 2, "reflect")
    noise = np.maximum(MAD_TO_SIGMA * scipy.ndimage.median_filter(error, _MEDIAN_WIDTH, mode="reflect"), resolution)
    is_outlier = error > _THRESHOLD * noise
    is_largest = error == scipy.ndimage.maximum_filter1d(error, 5)  # itself and two on either side
    comes_back = _excursion(signal) > error / 2
    return np.asarray(is_outlier & is_largest & comes_back)


def _excursion(signal: Array) -> Array:
    """How far each reading lies outside the range of its two neighbours. It is zero for the first and the last."""
    over_previous, over_next = signal[1:-1] - signal[:-2], signal[1:-1] - signal[2:]
    is_extremum = over_previous * over_next > 0
    return np.pad(np.where(is_extremum, np.minimum(np.abs(over_previous), np.abs(over_next)), 0.0), 1)


def _interpolation_error(time: Array, signal: Array) -> Array:
    """Each reading but the outer two at either end, less the cubic through its four neighbours.

    The result is scaled so that white noise keeps its standard deviation.
    """

    def shifted(values: Array, shift: int) -> Array:
        return values[2 + shift : len(values) - 2 + shift]

    neighbours = (-2, -1, 1, 2)
    gap = {k: shifted(time, k) - shifted(time, 0) for k in neighbours}
    # Lagrange's interpolation formula, evaluated at the time of the middle reading.
    weight = {k: math.prod(gap[j] / (gap[j] - gap[k]) for j in neighbours if j != k) for k in neighbours}
    interpolated = sum(weight[k] * shifted(signal, k) for k in neighbours)
    noise_gain = np.sqrt(1 + sum(weight[k] ** 2 for k in neighbours))
    return np.asarray((shifted(signal, 0) - interpolated) / noise_gain)
