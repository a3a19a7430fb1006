"""The small-signal rate of a growth that is already being slowed by its nonlinearity when the record begins.

Trimming cannot help here, as no part of the record is linear. So the small-signal rate λ is an extrapolation.

Model: Landau's equation with a free power, a' = a (λ - c a^p), and a frequency that shifts in proportion to a². This is
a Bernoulli equation. With a(0) = 1, and with L = c / λ as the share of λ that is already lost then, its solution is

    a(t) = (L + (1 - L) exp(-p λ t))^(-1/p).

Test: the model must fit significantly better than one with c = 0. Half of the extrapolation counts as error, since
the true law of the saturation is not known.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.free_modes.noise import correlation
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.analysis.measurement.signals.trace import Trace
from tdas.base.arrays import Array


class _Landau(NamedTuple):
    """The parameters. Rates and frequencies are in units of the rate that was measured at the quiet end."""

    rate: float
    omega: float
    omega_shift: float
    """At the last amplitude."""
    lost: float
    power: float


# The power ranges from drag in proportion to the speed squared to nearly hard clipping. The other bounds are generous.
_LOWEST = _Landau(rate=0.5, omega=0.0, omega_shift=-math.inf, lost=1e-12, power=1.0)
_HIGHEST = _Landau(rate=10.0, omega=math.inf, omega_shift=math.inf, lost=0.9, power=12.0)
_LEAST_LOST = 0.01  # with less, the record does begin in the linear range
_MOST_CORRELATION = 0.95  # it keeps the effective number of samples from vanishing
_EVALUATIONS_LINEAR, _EVALUATIONS_SATURATING = 30, 60  # the most that each fit may take


def extrapolated(growth: Trace, local: Mode) -> Mode | None:
    """The small-signal mode, or None unless its rate is clearly above that of `local`, the mode at the quiet end."""
    time = (growth.time - growth.time[0]) * local.rate
    signal = growth.values[:, 0] / growth.values[:, 0].std()

    def residual(amplitude: Array, omega: float, omega_shift: float) -> Array:
        square = (amplitude / amplitude[-1]) ** 2
        phase = omega * time + omega_shift * scipy.integrate.cumulative_trapezoid(square, time, initial=0)
        # The oscillation, a shift of the mean that follows a², and an offset.
        design = np.column_stack((amplitude * np.cos(phase), amplitude * np.sin(phase), square, np.ones(len(time))))
        return np.asarray(signal - design @ np.linalg.lstsq(design, signal)[0])

    def linear_residual(theta: Array) -> Array:
        rate, omega, omega_shift = theta
        return residual(np.exp(rate * (time - time[-1])), omega, omega_shift)

    def saturating_residual(theta: Array) -> Array:
        rate, omega, omega_shift, lost, power = theta
        return residual((lost + (1 - lost) * np.exp(-power * rate * time)) ** (-1 / power), omega, omega_shift)

    start = _Landau(rate=1.0, omega=local.omega / local.rate, omega_shift=0.0, lost=0.3, power=2.0)
    linear = scipy.optimize.least_squares(
        linear_residual, [start.rate, start.omega, start.omega_shift], max_nfev=_EVALUATIONS_LINEAR
    )
    saturating = scipy.optimize.least_squares(
        saturating_residual, start, bounds=(_LOWEST, _HIGHEST), x_scale="jac", max_nfev=_EVALUATIONS_SATURATING
    )
    found = _Landau(*saturating.x)
    rate = float(found.rate * local.rate)
    variance = _effective_variance(saturating.fun)
    # SciPy's cost is half the sum of squares, so this asks χ² to fall by 2 × SIGNIFICANT², for two more parameters.
    is_better = linear.cost - saturating.cost > SIGNIFICANT**2 * variance
    if not is_better or found.lost < _LEAST_LOST or rate - local.rate < local.rate_error:
        return None
    covariance = variance * np.linalg.pinv(saturating.jac.T @ saturating.jac)
    statistical_error = math.sqrt(abs(covariance[0, 0])) * local.rate
    return dataclasses.replace(
        local,
        rate=rate,
        rate_error=math.hypot(statistical_error, (rate - local.rate) / 2),
        omega_error=math.hypot(local.omega_error, found.omega * local.rate - local.omega),
    )


def _effective_variance(residual: Array) -> float:
    """If neighbours correlate by ρ, samples say as much as independent ones of (1 + ρ)/(1 - ρ) times the variance."""
    rho = min(max(correlation(residual[None]), 0.0), _MOST_CORRELATION)
    return float(residual @ residual) / len(residual) * (1 + rho) / (1 - rho)
