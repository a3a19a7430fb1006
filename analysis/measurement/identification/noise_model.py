"""The noise in the readings of a fitted response, and the filter that makes it white.

The noise is autoregressive. Its size may grow with the amplitude of the oscillation, as timing jitter makes it. Least
squares on the filtered and weighted readings is then the maximum of the likelihood (generalised least squares).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from tdas.analysis.measurement.free_modes.noise import loudness_weights
from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.autoregression import whitening_filter
from tdas.base.arrays import Array

_MOST_LAGS = 24  # about a period
_BURST_SAMPLES = 3  # the size of a burst of errors is a mean over so many
_BURST_SIZE = 2.0  # times the median size: larger errors are weighted down to this


@dataclass(frozen=True)
class NoiseModel:
    """How to turn the noise into independent errors of one size."""

    filter: Array
    """The coefficients 1, -a₁, -a₂, ... of the autoregressive model."""
    weights: Array
    """Of each reading, after the filter."""
    first_weight: float = 1.0
    """Until the filter has its full history, a reading is left unfiltered, and is given this further weight."""
    sigma: float = PRECISION
    """The standard deviation of the whitened noise. It is never below `PRECISION`, even for exact data."""

    @classmethod
    def white(cls, count: int) -> "NoiseModel":
        """The model to start from: so many readings with white noise, too small for any prior to matter."""
        return cls(filter=np.ones(1), weights=np.ones(count))

    def whiten(self, columns: Array) -> Array:
        """Filter and weight each column of [reading, column]."""
        order = len(self.filter) - 1
        white = np.array(columns)
        for lag in range(1, order + 1):
            white[lag:] += self.filter[lag] * columns[:-lag]
        white[:order] = columns[:order] * self.first_weight
        return np.asarray(white * self.weights[:, None])

    def refitted(self, residual: Array, amplitude: Array, has_stalls: bool) -> "NoiseModel":
        """The model of this residual. The filter is fitted with the present weights, and new weights follow from it.

        `amplitude` is that of the oscillation, at each reading.
        """
        coefficients = whitening_filter(residual, _MOST_LAGS, self.weights)
        white = scipy.signal.lfilter(coefficients, 1, residual)
        filtered, unfiltered = float((white * self.weights).std()), float((residual * self.weights).std())
        weights = loudness_weights(white, amplitude)
        if has_stalls:  # a write whose time is not known is an unknown kick, which leaves a burst of errors
            weights = weights / _burst_excess(white * weights)
        model = NoiseModel(coefficients, weights, first_weight=filtered / unfiltered if filtered < unfiltered else 1.0)
        return replace(model, sigma=max(float(model.whiten(residual[:, None]).std()), PRECISION))


def _burst_excess(errors: Array) -> Array:
    """The factor by which the errors around each reading are too large, or 1 where they are not."""
    size = scipy.ndimage.uniform_filter1d(np.abs(errors), _BURST_SAMPLES)
    return np.asarray(np.maximum(size / (_BURST_SIZE * np.median(size) + PRECISION), 1))
