"""Separable nonlinear least squares, and the statistics that go with it.

The model is

    data = design(θ) @ linear + white noise.

For a sum of damped sines, θ holds the rates and frequencies, and `linear` holds the amplitudes. At every θ the linear
coefficients are solved for exactly, so only θ has to be searched. This is variable projection (Golub and Pereyra,
SIAM J. Numer. Anal. 10, 413, 1973). The search is by Levenberg-Marquardt, with the simplified Jacobian of Kaufman
(BIT 15, 49, 1975).

All the algebra is real. `as_real` and `as_complex` translate for models with complex amplitudes.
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

# The Tikhonov regularisation of columns of unit length. It lies far below PRECISION, so it biases no fit. It only
# keeps the solution finite where columns coincide or vanish.
_RIDGE = 1e-11
_DIFFERENCE_STEP = 1e-6  # for numerical derivatives; callers scale θ so that 1 is a large change
_NEGLIGIBLE_CHI_SQUARED = 1e-3  # a gain this small moves θ by 3 % of a standard error, so the search ends

# The damping λ of Levenberg-Marquardt. It starts near zero, which gives Gauss-Newton steps. A step that fails raises
# it and one that succeeds lowers it. The values affect the speed of the search, and not where the minimum lies.
_FIRST_DAMPING = 1e-6
_LEAST_DAMPING_AFTER_FAILURE = 1e-5
_DAMPING_FACTOR = 30
_ATTEMPTS_PER_STEP = 6  # enough to raise λ above 1, where a step is a short one along the gradient

Problem = Callable[[Array], tuple[Array, Array]]
"""A function from θ to the design matrix and the data, both filtered so that the noise is white."""


class Solution(NamedTuple):
    """The best linear coefficients for one θ."""

    theta: Array
    linear: Array
    residual: Array
    """The data less the model."""
    basis: Array
    """Orthonormal columns that span the design."""

    @property
    def cost(self) -> float:
        """The residual's sum of squares."""
        return float(self.residual @ self.residual)


def project(problem: Problem, theta: Array) -> Solution:
    """Solve for the linear coefficients at a fixed θ. A column of zeros gets the coefficient zero."""
    design, data = problem(theta)
    q, r, lengths = _scaled_qr(design)
    components = q.T @ data
    linear = scipy.linalg.lapack.dtrtrs(r, components)[0] / lengths  # back substitution
    return Solution(theta, linear, residual=data - q @ components, basis=q)


def slopes(problem: Problem, at: Solution) -> Array:
    """The derivatives of the model by θ, as [sample, parameter], with the linear coefficients held fixed."""

    def residual(theta: Array) -> Array:
        design, data = problem(theta)
        return np.asarray(data - design @ at.linear)

    here = residual(at.theta)
    steps = _DIFFERENCE_STEP * np.eye(len(at.theta))
    return np.column_stack([here - residual(at.theta + step) for step in steps]) / _DIFFERENCE_STEP


def refine(
    problem: Problem,
    start: Array,
    low: Array,
    high: Array,
    rounds: int,
    exact: Callable[[Solution], Array] | None = None,
) -> Solution:
    """Descend from `start` to a local minimum in at most `rounds` steps, keeping θ between `low` and `high`.

    `exact` gives the model's derivatives in closed form. Without it, `slopes` finds them numerically.
    """
    best = project(problem, np.clip(start, low, high))
    damping = _FIRST_DAMPING
    for _ in range(rounds):
        derivatives = exact(best) if exact else slopes(problem, best)
        linearised = _linearise(best, derivatives, low, high)
        if not _is_worthwhile(linearised.expected_gain, best):
            break
        for _ in range(_ATTEMPTS_PER_STEP):
            trial = project(problem, np.clip(best.theta + linearised.step(damping), low, high))
            if trial.cost < best.cost:
                break
            damping = max(_DAMPING_FACTOR * damping, _LEAST_DAMPING_AFTER_FAILURE)
        else:
            break  # even the shortest step leads uphill
        gain = best.cost - trial.cost
        best = trial
        damping /= _DAMPING_FACTOR
        if not _is_worthwhile(gain, best):
            break
    return best


class _Linearisation(NamedTuple):
    """The problem near one θ, by the singular value decomposition U S Vᵀ of its Jacobian with unit columns."""

    singular_values: Array
    directions: Array
    """V, whose columns are directions in θ."""
    components: Array
    """Uᵀ times the residual: how much of it a move in each direction can remove."""
    lengths: Array
    """The lengths by which the Jacobian's columns were divided."""

    @property
    def expected_gain(self) -> float:
        """By how much an undamped step would lower the cost, if the model were linear in θ."""
        return float(self.components @ self.components)

    def step(self, damping: float) -> Array:
        """The Levenberg-Marquardt step (JᵀJ + λ)⁻¹ Jᵀ residual."""
        distances = self.components * self.singular_values / (self.singular_values**2 + damping)
        return np.asarray(self.directions @ distances / self.lengths)


def _linearise(at: Solution, derivatives: Array, low: Array, high: Array) -> _Linearisation:
    # Kaufman's Jacobian is the part of the derivatives that a change of the linear coefficients cannot imitate.
    jacobian = derivatives - at.basis @ (at.basis.T @ derivatives)
    downhill = jacobian.T @ at.residual
    held_by_bound = ((at.theta <= low) & (downhill < 0)) | ((at.theta >= high) & (downhill > 0))
    jacobian[:, held_by_bound] = 0
    lengths = _column_lengths(jacobian)
    u, singular_values, v_transposed = np.linalg.svd(np.nan_to_num(jacobian / lengths), full_matrices=False)
    components = np.where(singular_values > _RIDGE, u.T @ at.residual, 0.0)
    return _Linearisation(singular_values, v_transposed.T, components, lengths)


def _is_worthwhile(gain: float, at: Solution) -> bool:
    """Whether a fall in the cost matters, when it is measured in units of the noise's variance."""
    variance = at.cost / len(at.residual)
    return gain > _NEGLIGIBLE_CHI_SQUARED * variance


def _column_lengths(matrix: Array) -> Array:
    """What to divide each column by to give it unit length. A column of zeros is left as it is."""
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths == 0, 1.0, lengths)


def _scaled_qr(columns: Array) -> tuple[Array, Array, Array]:
    """Q and R of the columns scaled to unit length and regularised, and the lengths that they had."""
    lengths = _column_lengths(columns)
    q, r = np.linalg.qr(np.vstack((columns / lengths, _RIDGE * np.eye(len(lengths)))))
    return q[: len(columns)], r, lengths


def covariance_root(jacobian: Array) -> Array:
    """A matrix S with S Sᵀ = (Jᵀ J)⁻¹, which is the parameters' covariance for noise of unit variance.

    A parameter that the data do not determine gets a huge but finite variance.
    """
    _, r, lengths = _scaled_qr(jacobian)
    return np.asarray(scipy.linalg.solve_triangular(r, np.eye(len(r)), check_finite=False) / lengths[:, None])


def price(parameters: int, samples: int) -> float:
    """The penalty k ln n of the Bayesian information criterion (Schwarz, Ann. Statist. 6, 461, 1978).

    Further parameters are justified if they lower -2 ln(likelihood) by more than this.
    """
    return parameters * math.log(samples)


def contradicts(gap: float, wide_error: float, narrow_error: float) -> bool:
    """Hausman's test (Econometrica 46, 1251, 1978): whether two estimates of one quantity differ by more than chance.

    One comes from a wide window of the data, and the other from a narrow window inside it. `gap` is their difference,
    and the errors are their standard errors. The null hypothesis is that the model holds in the whole wide window.

    The fits share data, so the variance of their difference is the difference of their variances. That is itself
    uncertain when the two are close, so it counts as at least half of the narrow window's variance.
    """
    variance = max(abs(narrow_error**2 - wide_error**2), narrow_error**2 / 2)
    return gap**2 > SIGNIFICANT**2 * variance


def as_real(values: Array, turning: Array | bool) -> Array:
    """Real columns for a design matrix, from the complex ones along the last axis of `values`.

    Re(c z) = Re c Re z - Im c Im z. So the result holds Re z of every column, and then -Im z of those that are marked
    as `turning`, which means that they oscillate. The others are real, and need no second coefficient.
    """
    oscillating = np.broadcast_to(turning, values.shape[-1])
    return np.concatenate((values.real, -values.imag[..., oscillating]), axis=-1)


def as_complex(parts: Array, turning: Array) -> Array:
    """The complex coefficients c, from the real ones that were fitted to the columns of `as_real`.

    Along its last axis, `parts` holds every Re c, and then Im c of those that are `turning`. Any more are ignored.
    """
    count = len(turning)
    coefficients = parts[..., :count].astype(complex)
    coefficients[..., turning] += 1j * parts[..., count : count + turning.sum()]
    return coefficients


def triangle_of(columns: Array) -> Array:
    """R of the QR factorisation. It has the same products of columns, in few rows, and is never singular."""
    lengths = np.linalg.norm(columns, axis=0)
    ridge = np.diag(np.where(lengths > 0, _RIDGE * lengths, 1.0))
    return np.asarray(np.linalg.qr(np.vstack((columns, ridge)), mode="r"))


def solve(matrix: Array, target: Array) -> Array:
    """The least-squares coefficients. A column of zeros gets zero."""
    triangle = triangle_of(np.column_stack((matrix, target)))
    return np.asarray(scipy.linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1], check_finite=False))
