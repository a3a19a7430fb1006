"""Three ways in which the residual of a fit can differ from white noise of constant size.

Neighbouring samples may be correlated, the spectrum may be raised near the fitted frequency, or the noise may grow
with the signal (heteroscedasticity). A residual that is exactly zero counts as white.
"""

import math

import numpy as np

from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.base.arrays import Array

_FEWEST_BINS = 24  # the mean power of so many bins of a periodogram is known to 1/√24, or 20 %
_VARIANCE_RATIOS = np.append(0.0, np.geomspace(1, 1e6, 19))  # the values of b / a that are tried, three to a decade


def correlation(residual: Array) -> float:
    """The correlation of neighbouring samples, of an array [channel, sample]."""
    energy = (residual**2).sum()
    if energy == 0:
        return 0.0
    return float((residual[:, 1:] * residual[:, :-1]).sum() / energy)


def excess_near(residual: Array, cycles: float) -> float:
    """The power near a frequency, in cycles per window, over the mean power of a residual [channel, sample].

    The variance of a mode's exponent is larger by this factor than white noise would make it. The result is 1 unless
    the excess is over two standard errors. The band is about as wide as the frequency itself.
    """
    power = (np.abs(np.fft.rfft(residual, axis=1)) ** 2).mean(axis=0)[1:]
    if not power.any():
        return 1.0
    distances = np.abs(np.arange(1, len(power) + 1) - cycles)
    band = power[np.argsort(distances)[: max(_FEWEST_BINS, int(cycles))]]
    ratio = float(band.mean() / power.mean())
    standard_error = 1 / math.sqrt(band.size)
    return ratio if ratio > 1 + 2 * standard_error else 1.0


def loudness_weights(residual: Array, amplitude: Array) -> Array:
    """Weights 1/σ for noise of variance σ² = a + b (amplitude / largest amplitude)², by maximum likelihood.

    They are all 1 unless a likelihood-ratio test rejects b = 0. Their geometric mean is 1, so that likelihoods with
    different weights can be compared.
    """
    squares = residual**2
    if not squares.any() or not amplitude.any():
        return np.ones(len(residual))
    variances = 1 + _VARIANCE_RATIOS[:, None] * (amplitude / amplitude.max()) ** 2  # [trial, sample]
    variances /= np.exp(np.log(variances).mean(axis=1, keepdims=True))
    deviances = len(residual) * np.log((squares / variances).mean(axis=1))  # -2 log likelihood
    deviances[0] -= SIGNIFICANT**2  # what any b > 0 must gain
    return np.asarray(variances[deviances.argmin()] ** -0.5)
