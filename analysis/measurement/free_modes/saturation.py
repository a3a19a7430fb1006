"""The small-signal rate of a growth that is already being slowed by its nonlinearity when the record begins.

Model: Landau's equation with a free power, a' = a (λ - c a^p), whose solution is known (Bernoulli's equation), and a
frequency that follows a². Trimming cannot help here, as no part of the record is linear; so λ is an extrapolation.

Test: the model must fit significantly better than one with c = 0. Half of the extrapolation counts as error, since
the true law of the saturation is not known.
"""

import dataclasses
import math

import numpy as np
import scipy

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.free_modes.noise import correlation
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.analysis.measurement.signals.trace import Trace
from tdas.base.arrays import Array

_POWERS = (1.0, 12.0)  # from drag in proportion to the speed squared, to nearly hard clipping
_FIRST_GUESS = (0.3, 2.0)  # of the share of λ that is lost at the start, and of p
_LEAST_LOST, _MOST_LOST = 0.01, 0.9  # of that share; with less, the record does begin in the linear range


def extrapolated(growth: Trace, local: Mode) -> Mode | None:
    """`local` is the mode at the quiet end of the growth. None unless the small-signal rate is clearly higher."""
    time, signal = (growth.time - growth.time[0]) * local.rate, growth.values[:, 0] / growth.values[:, 0].std()

    def residual(theta: Array) -> Array:
        rate, omega, shift, lost, power = theta  # rates are in units of the local one
        amplitude = (lost + (1 - lost) * np.exp(-power * rate * time)) ** (-1 / power)
        size = (amplitude / amplitude[-1]) ** 2
        phase = omega * time + shift * scipy.integrate.cumulative_trapezoid(size, time, initial=0)
        design = np.column_stack((amplitude * np.cos(phase), amplitude * np.sin(phase), size, np.ones(len(time))))
        return np.asarray(signal - design @ np.linalg.lstsq(design, signal)[0])

    start = np.array([1.0, local.omega / local.rate, 0.0])
    linear = scipy.optimize.least_squares(lambda theta: residual(np.append(theta, (1e-300, 1))), start, max_nfev=30)
    bounds = [0.5, 0, -np.inf, 1e-12, _POWERS[0]], [10, np.inf, np.inf, _MOST_LOST, _POWERS[1]]
    found = scipy.optimize.least_squares(
        residual, np.append(start, _FIRST_GUESS), bounds=bounds, x_scale="jac", max_nfev=60
    )
    alike = min(max(correlation(found.fun[None]), 0.0), 0.95)  # neighbouring residuals say less than independent ones
    variance = 2 * found.cost / len(time) * (1 + alike) / (1 - alike)
    rate = found.x[0] * local.rate
    saturates = linear.cost - found.cost > SIGNIFICANT**2 * variance
    if not saturates or found.x[3] < _LEAST_LOST or rate - local.rate < local.rate_error:
        return None
    error = math.sqrt(abs(variance * np.linalg.pinv(found.jac.T @ found.jac)[0, 0])) * local.rate
    return dataclasses.replace(
        local,
        rate=float(rate),
        rate_error=math.hypot(error, (rate - local.rate) / 2),
        omega_error=math.hypot(local.omega_error, found.x[1] * local.rate - local.omega),
    )
