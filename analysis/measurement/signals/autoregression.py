"""Linear prediction of a signal from its own past. The autoregressive (AR) model of order p is

    x[n] = a₁ x[n-1] + ... + aₚ x[n-p] + white noise.

The coefficients are fitted by least squares, and p is the order that the Bayesian information criterion prefers.
See Box and Jenkins, Time Series Analysis: Forecasting and Control.
"""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from tdas.analysis.measurement.least_squares import PRECISION, price
from tdas.base.arrays import Array

_SAMPLES_PER_COEFFICIENT = 10  # the usual rule of thumb for a regression


def lagged(signal: Array, lags: int) -> Array:
    """The regressors of an AR model: row k holds the `lags` values before signal[lags + k], the latest first."""
    return sliding_window_view(signal[:-1], lags)[:, ::-1]


def whitening_filter(noise: Array, most: int, weights: Array) -> Array:
    """The coefficients 1, -a₁, ..., -aₚ of the filter that makes `noise` white, with p no higher than `most`.

    The equation for each sample is multiplied by its weight, which should be inverse to the size of the noise there.
    Noise that is white already, too short or all zero gives the filter [1].
    """
    most = min(most, len(noise) // _SAMPLES_PER_COEFFICIENT)
    if most < 1:
        return np.ones(1)
    equations = np.column_stack((lagged(noise, most), noise[most:])) * weights[most:, None]
    regularisation = PRECISION * np.eye(most + 1)  # so that an exactly predictable signal leaves a residual too

    # One QR factorisation fits every order. The last column of R holds the part of x[n] that each further lag
    # explains, and then the part that none explains. So order p leaves the sum of the squares from entry p on.
    r = np.asarray(np.linalg.qr(np.vstack((equations, regularisation)), mode="r"))
    explained = r[:, -1]
    sums_of_squares = np.cumsum(explained[::-1] ** 2)[::-1]
    count = len(equations)
    criterion = count * np.log(sums_of_squares) + price(1, count) * np.arange(most + 1)
    order = int(criterion.argmin())
    if order == 0:
        return np.ones(1)
    return np.append(1.0, -scipy.linalg.solve_triangular(r[:order, :order], explained[:order]))
