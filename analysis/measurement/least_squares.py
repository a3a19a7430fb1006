"""Separable least squares, which both the fit of modes and that of a driven circuit come down to.

The model is data = design(θ) @ linear + white noise. The linear coefficients are solved for exactly at every θ
(variable projection; Golub and Pereyra 1973), and Levenberg-Marquardt moves θ with Kaufman's Jacobian.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from tdas.base.arrays import Array

PRECISION = 1e-8
"""No recording is believed to be more exact than this, relative to its largest swing."""
SIGNIFICANT = 3.0
"""A difference of so many standard errors is taken as real. Chance gives it 3 times in 1,000."""
_RIDGE = 1e-11  # of each column's size; it only keeps columns that coincide from dividing by zero
_DIFFERENCE = 1e-6  # the step for derivatives; callers scale θ so that 1 is a large change
_CONVERGED = 1e-3  # a step that would gain less χ² than this is not taken

Problem = Callable[[Array], tuple[Array, Array]]
"""From θ to the design matrix and the data, both whitened."""


class Solution(NamedTuple):
    """The best linear coefficients for one θ."""

    theta: Array
    linear: Array
    residual: Array
    basis: Array
    """Orthonormal columns that span the design."""

    @property
    def cost(self) -> float:
        """The residual's sum of squares."""
        return float(self.residual @ self.residual)


def _factorise(columns: Array) -> tuple[Array, Array, Array]:
    """QR of the columns scaled to unit length, and those lengths."""
    sizes = np.linalg.norm(columns, axis=0) + 1e-150
    q, r = np.linalg.qr(np.vstack((columns / sizes, _RIDGE * np.eye(len(sizes)))))
    return q[: len(columns)], r, sizes


def project(problem: Problem, theta: Array) -> Solution:
    """Solve for the linear coefficients alone."""
    design, data = problem(theta)
    q, r, sizes = _factorise(design)
    inside = q.T @ data
    return Solution(theta, scipy.linalg.lapack.dtrtrs(r, inside)[0] / sizes, data - q @ inside, q)


def slopes(problem: Problem, at: Solution) -> Array:
    """The derivatives of the model by θ, with the linear coefficients held."""

    def residual(theta: Array) -> Array:
        design, data = problem(theta)
        return np.asarray(data - design @ at.linear)

    here = residual(at.theta)
    return (
        np.column_stack([here - residual(at.theta + step) for step in _DIFFERENCE * np.eye(len(at.theta))])
        / _DIFFERENCE
    )


def refine(
    problem: Problem,
    start: Array,
    low: Array,
    high: Array,
    rounds: int,
    exact: Callable[[Solution], Array] | None = None,
) -> Solution:
    """Descend from `start`, keeping θ between `low` and `high`. `exact` stands in for `slopes`."""
    best, damping = project(problem, np.clip(start, low, high)), 1e-6
    for _ in range(rounds):
        jacobian = exact(best) if exact else slopes(problem, best)
        jacobian -= best.basis @ (best.basis.T @ jacobian)
        push = jacobian.T @ best.residual
        jacobian[:, ((best.theta <= low) & (push < 0)) | ((best.theta >= high) & (push > 0))] = 0
        sizes = np.linalg.norm(jacobian, axis=0) + 1e-150
        u, singular, rows = np.linalg.svd(np.nan_to_num(jacobian / sizes), full_matrices=False)
        pull = (u.T @ best.residual) * (singular > _RIDGE)
        if not pull @ pull > _CONVERGED * best.cost / len(u):
            break
        for _ in range(6):
            step = rows.T @ (pull * singular / (singular**2 + damping)) / sizes
            trial = project(problem, np.clip(best.theta + step, low, high))
            if trial.cost < best.cost:
                break
            damping = max(30 * damping, 1e-5)
        else:
            break
        gain, best, damping = best.cost - trial.cost, trial, damping / 30
        if gain < _CONVERGED * best.cost / len(u):
            break
    return best


def covariance_root(jacobian: Array) -> Array:
    """A matrix S with S S' = (J' J)⁻¹: the covariance for noise of unit variance."""
    _, r, sizes = _factorise(jacobian)
    return np.asarray(scipy.linalg.solve_triangular(r, np.eye(len(r)), check_finite=False) / sizes[:, None])


def price(parameters: int, samples: int) -> float:
    """How much of -2 log likelihood further parameters must gain: the Bayesian information criterion."""
    return parameters * math.log(samples)


def contradicts(gap: float, wide_error: float, narrow_error: float) -> bool:
    """Hausman's test: whether a fit to part of the data differs from that to all of it by more than chance.

    The fits share data, so the variance of their difference is the difference of their variances. That is itself
    uncertain when the two are close, so it counts as at least half of the larger.
    """
    return gap**2 > SIGNIFICANT**2 * max(abs(narrow_error**2 - wide_error**2), narrow_error**2 / 2)


def as_real(values: Array, turning: Array | bool) -> Array:
    """Along the last axis: the real parts, then minus the imaginary parts of those that turn.

    As columns, times the parts of a coefficient c, these add up to Re(c × value).
    """
    return np.concatenate((values.real, -values.imag[..., np.broadcast_to(turning, values.shape[-1])]), axis=-1)


def as_complex(parts: Array, turning: Array) -> Array:
    """Along the last axis: complex numbers from their real parts, then the imaginary parts of those that turn."""
    joined = parts[..., : len(turning)].astype(complex)
    joined[..., turning] += 1j * parts[..., len(turning) : len(turning) + turning.sum()]
    return joined
