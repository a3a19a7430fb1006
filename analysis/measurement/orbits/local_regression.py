"""The linear map at one phase of a periodic orbit, fitted to the neighbours of that phase.

A period is cut into equal cells, and a phase is the index of a cell. With y the mean over a cell of the signal's
deviation from the supposed orbit, and u that of the force, each neighbour gives one equation

    y[n] = constant + Σ own[j] y[n - 1 - j] + Σ driven[j] u[n - j] + nonlinear terms + white noise.

The constant vanishes if the supposed orbit is a true one. The nonlinear terms are not fitted. They are treated as a
Taylor series with random coefficients, which makes them a noise that grows with the distance from the orbit, and is
alike for neighbours that are near each other. Generalised least squares with that covariance gives far neighbours
little weight. How strong those terms are is found by restricted maximum likelihood (Patterson and Thompson, Biometrika
58, 545).
"""

import math
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.orbits.neighbours import Neighbours, preceding
from tdas.base.arrays import Array

SLOPE_LAG = 2
"""The orbit's slope is estimated so many cells before the phase, where there are cells on both sides."""

# These were chosen on the simulated benches.
_NONLINEAR_DISTANCE = 0.5  # of the orbit's rms: at this distance from the orbit, the terms of all orders are alike
_NOT_SMOOTH = 0.003  # the share of the nonlinear terms' variance that is uncorrelated, as at a diode's knee
_STRENGTHS = 10.0 ** np.arange(0, 9)  # that are tried: the nonlinear terms' variance at that distance, over the noise's

# These keep the arithmetic finite.
_LARGEST_EXPONENT = 30  # in the covariance; a neighbour that is so far away has no weight anyway
_LEAST_SINGULAR_VALUE = 1e-9  # of the largest: what the data leave open gets a huge error instead of an infinite one


class LocalMap(NamedTuple):
    """The equation for one phase."""

    coefficients: Array
    """The constant, then `own`, then `driven`, which has one entry more than `own`."""
    covariance_root: Array
    """A matrix S for which S S' is the covariance of the coefficients."""
    orbit_slope: float
    """The orbit's time derivative, SLOPE_LAG cells before this phase."""

    @property
    def lags(self) -> int:
        """How many earlier cells the map uses."""
        return len(self.coefficients) // 2 - 1

    @property
    def constant(self) -> float:
        """By how much the map misses the supposed orbit, if it starts on it."""
        return float(self.coefficients[0])

    @property
    def constant_error(self) -> float:
        """The constant's standard error."""
        return float(np.linalg.norm(self.covariance_root[0]))

    @property
    def own(self) -> Array:
        """The coefficients of the earlier deviations, the latest first."""
        return self.coefficients[1 : 1 + self.lags]

    @property
    def driven(self) -> Array:
        """The coefficients of the present force and the earlier ones."""
        return self.coefficients[1 + self.lags :]


def fit_local_map(neighbours: Neighbours, orbit: Array, *, phase: int, sensitivity: float) -> LocalMap:
    """The map at one phase of an orbit, which must not be constant.

    `sensitivity` is how far a unit force moves the signal. Where no neighbour has a force, `driven` means nothing.
    """
    count, lags = len(neighbours.signal), neighbours.signal.shape[1] - 1
    deviations = neighbours.signal[:, 1:] - preceding(orbit, phase, lags)
    positions = np.column_stack((deviations, sensitivity * neighbours.force)) / (_NONLINEAR_DISTANCE * orbit.std())

    # Along the eigenvectors of their covariance the equations' errors are independent, so that weights are enough.
    variances, eigenvectors = np.linalg.eigh(_nonlinear_covariance(positions, lags))
    equations = _Equations(
        regressors=eigenvectors.T @ np.column_stack((np.ones(count), deviations, neighbours.force)),
        deviation=eigenvectors.T @ (neighbours.signal[:, 0] - orbit[phase]),
        slope=eigenvectors.T @ neighbours.slope[:, SLOPE_LAG],
        rounding=float(np.spacing(orbit.std())),
    )
    fits = [_weighted_fit(equations, (1 + strength * np.maximum(variances, 0)) ** -0.5) for strength in _STRENGTHS]
    return max(fits, key=lambda fit: fit.log_likelihood).local_map


def with_time_shift_symmetry(local: LocalMap, tangent: Array, phase: int) -> LocalMap:
    """The fit on condition that the orbit's time derivative, `tangent`, solves the map's linear equation exactly.

    In an autonomous circuit an orbit that is shifted in time is a solution too, and differs from the unshifted one by a
    multiple of the tangent. That is one linear constraint on the coefficients, c · coefficients = tangent[phase]. They
    are moved to meet it in the way that costs least χ², and their covariance loses that direction.
    """
    constraint = np.concatenate(([0], preceding(tangent, phase, local.lags), np.zeros_like(local.driven)))
    violation = tangent[phase] - constraint @ local.coefficients
    errors = constraint @ local.covariance_root  # what each independent error of the fit adds to c · coefficients
    direction = local.covariance_root @ errors / (errors @ errors)
    return local._replace(
        coefficients=local.coefficients + violation * direction,
        covariance_root=local.covariance_root - np.outer(direction, errors),
    )


def _nonlinear_covariance(positions: Array, lags: int) -> Array:
    """The covariance of the nonlinear terms between neighbours, whose scaled deviations and forces are the rows.

    Between two points with the scalar product p, the terms of order k of a Taylor series with independent random
    coefficients have the covariance p^k / k!. The sum from the second order on is exp(p) - 1 - p.
    """
    products = np.minimum(positions @ positions.T / lags, _LARGEST_EXPONENT)
    smooth = np.expm1(products) - products
    return np.asarray(smooth + _NOT_SMOOTH * np.diag(smooth.diagonal()))


class _Equations(NamedTuple):
    """Two regressions on the same regressors, with a row for each equation."""

    regressors: Array
    deviation: Array
    """In the cell at the phase. Its coefficients are the map."""
    slope: Array
    """Of the signal. Its constant is the slope at no distance from the orbit, which is the orbit's own."""
    rounding: float
    """The resolution of floating point. It stands in for the noise where the equations are met exactly."""


class _WeightedFit(NamedTuple):
    local_map: LocalMap
    log_likelihood: float
    """The restricted one, up to a constant."""


def _weighted_fit(equations: _Equations, weights: Array) -> _WeightedFit:
    """Weighted least squares, by the singular value decomposition of the regressors scaled to unit length."""
    lengths = np.linalg.norm(equations.regressors, axis=0)
    lengths[lengths == 0] = 1  # the forces of a free motion are all zero
    left, singular, right = np.linalg.svd(equations.regressors * weights[:, None] / lengths, full_matrices=False)
    singular = np.maximum(singular, _LEAST_SINGULAR_VALUE * singular[0])
    unit_root = right.T / singular / lengths[:, None]  # of the covariance, for a noise of unit variance

    deviation = equations.deviation * weights
    explained = left.T @ deviation
    residual = deviation - left @ explained
    degrees_of_freedom = max(len(weights) - len(singular), 1)
    noise = max(math.sqrt(residual @ residual / degrees_of_freedom), equations.rounding)

    local_map = LocalMap(
        coefficients=unit_root @ explained,
        covariance_root=unit_root * noise,
        orbit_slope=float(unit_root[0] @ (left.T @ (equations.slope * weights))),
    )
    log_likelihood = np.log(weights).sum() - degrees_of_freedom * math.log(noise) - np.log(singular).sum()
    return _WeightedFit(local_map, float(log_likelihood))
