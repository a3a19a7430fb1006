"""The leading Floquet multiplier of small deviations from a periodic orbit.

Seen once a period, the distance from the orbit is a sum of geometric series, one for each multiplier μ_j:

    x_n = offset + Σ v_j μ_j^n + white noise,

where x_n, the offset and the v_j are vectors of samples over one period. The offset is there because the orbit itself
is not known. Such a sum obeys a linear recurrence, whose characteristic polynomial has the multipliers as its roots.

The recurrence's coefficients are fitted. Prony's method gives a start, and the Gauss-Newton method improves it, with
the offset and the v_j solved for exactly at each step. The number of multipliers, which is the order, is chosen by the
Bayesian information criterion. Several pieces, such as repeated releases, share the multipliers but not the vectors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tdas.analysis.measurement import least_squares
from tdas.base.arrays import Array

# These were chosen on the simulated benches.
_COMPONENTS = 6  # the principal components of x_n that are kept; the others hold little but noise
_HIGHEST_ORDER = 8
_ENERGY_SHARE = 0.1  # of the strongest mode's energy: a mode with so much may lead a decay
# The loop feeds the readings' noise back into the circuit, so the residuals are not as independent as least squares
# assumes. The errors and the price of a parameter are raised by this factor.
_FEEDBACK_FACTOR = 1.6

# These serve the arithmetic.
_GAUSS_NEWTON_STEPS = 12
_STEP_SHARES = (1, 0.3, 0.05)  # of a full step, tried in turn
_PROGRESS = 0.9999  # a step must shrink the residual's length by this factor
_DIFFERENCE = 1e-6  # the step for derivatives by the coefficients, which are of order 1
_LARGEST_TERM = 1e100  # a trial recurrence may explode; its terms are clipped so that their squares stay finite
_DRAWS = 60  # for the error, which they give to 1 / √(2 × 60) = 9 %


class LogMultiplier(NamedTuple):
    """ln μ = growth + i angle, with one standard error on each part."""

    growth: float
    """In e-folds a period."""
    growth_error: float
    angle: float
    """In radians a period, from 0 to π."""
    angle_error: float


class _Candidate(NamedTuple):
    """The result for one order."""

    leading: LogMultiplier
    information_criterion: float


class _Recurrence(NamedTuple):
    """x[n] = Σ coefficients[j] x[n - 1 - j], fitted to the data."""

    coefficients: Array
    residual: Array
    jacobian: Array
    """The residual's derivatives by the coefficients."""


def leading_multiplier(pieces: Sequence[Array], *, grows: bool, visible: float) -> LogMultiplier | None:
    """The multiplier that governs a growth or a decay. None if the pieces are too short, or all zero.

    Each piece holds two or more differences x_(n+1) - x_n, as [period, phase]. `grows` says whether they grow on the
    whole. `visible` is the rms above which a difference stands clear of the noise.
    """
    data = [_principal_components(piece) for piece in pieces]
    longest = max(len(x) for x in data)
    highest = min(_HIGHEST_ORDER, max(longest // 2 - 1, 1))  # a multiplier and its amplitude take two periods
    visible_length = visible * math.sqrt(pieces[0].shape[1])  # of a vector with that rms
    with np.errstate(all="ignore"):  # too high an order may have wild roots, whose powers overflow
        fits = [_fit_order(data, order, grows=grows, visible=visible_length) for order in range(1, highest + 1)]
    candidates = [fit for fit in fits if fit is not None]
    if not candidates:
        return None
    return min(candidates, key=lambda fit: fit.information_criterion).leading


def _principal_components(differences: Array) -> Array:
    """x_n less its mean, as [period, component]. The noise is white on x_n, but not on its differences."""
    x = np.vstack((np.zeros(differences.shape[1]), differences.cumsum(axis=0)))
    left, singular, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return np.asarray((left * singular)[:, :_COMPONENTS])


def _fit_order(data: Sequence[Array], order: int, *, grows: bool, visible: float) -> _Candidate | None:
    """The fit with `order` multipliers. None if it leaves nothing from which to estimate the noise, or breaks down."""
    samples = sum((len(x) - 1) * x.shape[1] for x in data)  # the offset takes one period of each piece
    amplitudes = sum(min(order, len(x) - 1) * x.shape[1] for x in data)
    parameters = order + amplitudes
    if samples - parameters < 2:
        return None
    fit = _gauss_newton(data, _prony(data, order))
    variance = float(fit.residual @ fit.residual) / (samples - parameters)
    if variance == 0 or not np.isfinite(fit.jacobian).all():
        return None
    leading = _leading(_multipliers(fit.coefficients), data, grows=grows, visible=visible)
    if leading == 0:  # it has no logarithm
        return None
    covariance_root = least_squares.covariance_root(fit.jacobian) * _FEEDBACK_FACTOR * math.sqrt(variance)
    criterion = samples * math.log(variance) + _FEEDBACK_FACTOR * least_squares.price(parameters, samples)
    return _Candidate(_with_errors(leading, fit.coefficients, covariance_root), criterion)


def _multipliers(coefficients: Array) -> Array:
    """The roots of the recurrence's characteristic polynomial."""
    return np.roots([1, *-coefficients]).astype(complex)


def _prony(data: Sequence[Array], order: int) -> Array:
    """The coefficients from a regression of each difference on the `order` before it. Differences have no offset."""
    differences = [np.diff(x, axis=0) for x in data if len(x) > order + 1]
    runs = np.vstack([sliding_window_view(d, order + 1, axis=0).reshape(-1, order + 1) for d in differences])
    latest_first = runs[:, ::-1]
    return np.asarray(np.linalg.lstsq(latest_first[:, 1:], latest_first[:, 0])[0])


def _gauss_newton(data: Sequence[Array], coefficients: Array) -> _Recurrence:
    """Descend from the given coefficients. If the steps run out, the residual is the one before the last step."""
    for _ in range(_GAUSS_NEWTON_STEPS):
        residual = _residual(data, coefficients)
        nudged = coefficients + _DIFFERENCE * np.eye(len(coefficients))
        jacobian = np.column_stack([(_residual(data, one) - residual) / _DIFFERENCE for one in nudged])
        step = np.linalg.lstsq(jacobian, -residual)[0]
        for share in _STEP_SHARES:
            trial = coefficients + share * step
            if np.linalg.norm(_residual(data, trial)) < _PROGRESS * np.linalg.norm(residual):
                coefficients = trial
                break
        else:  # no step helps, so this is the minimum
            break
    return _Recurrence(coefficients, residual, jacobian)


def _residual(data: Sequence[Array], coefficients: Array) -> Array:
    """What is left of all the pieces, after the best offset and solution of the recurrence is taken from each."""
    basis = _solutions(coefficients, max(len(x) for x in data))
    residuals = []
    for x in data:
        orthonormal, _ = np.linalg.qr(basis[: len(x)])
        residuals.append((x - orthonormal @ (orthonormal.T @ x)).ravel())
    return np.concatenate(residuals)


def _solutions(coefficients: Array, count: int) -> Array:
    """Columns of `count` terms: a constant, and the solutions of the recurrence that start from unit vectors.

    They span the same sequences as the powers of the multipliers, but stay independent where two multipliers coincide.
    """
    order = len(coefficients)
    rows = list(np.eye(order))
    while len(rows) < count:
        latest_first = rows[-order:][::-1]
        rows.append(np.clip(coefficients @ latest_first, -_LARGEST_TERM, _LARGEST_TERM))
    return np.column_stack((np.ones(count), rows))


def _leading(multipliers: Array, data: Sequence[Array], *, grows: bool, visible: float) -> complex:
    """The multiplier to report. It is not simply the largest, which may be an artefact.

    In a growth it is the one with the most energy, because the nonlinearity adds a faint mode μ² that grows faster.
    In a decay it is the slowest that matters after the first quarter of the pieces. A mode matters if it then has a
    fair share of the energy, or if its length is still above `visible`.
    """
    energy, peak = np.zeros(len(multipliers)), np.zeros(len(multipliers))
    for x in data:
        power = _mode_powers(multipliers, np.diff(x, axis=0))
        if not grows:
            power = power[len(power) // 4 :]
        energy, peak = energy + power.sum(axis=0), np.maximum(peak, power.max(axis=0))
    is_strongest = energy == energy.max()
    shows_in_decay = (energy >= _ENERGY_SHARE * energy.max()) | (peak > visible**2)
    matters = is_strongest if grows else shows_in_decay
    return complex(max(multipliers[matters], key=abs, default=multipliers[0]))  # none matters if the powers overflowed


def _mode_powers(multipliers: Array, differences: Array) -> Array:
    """The squared length of each mode's part in each difference, as [period, mode]."""
    loudest_period = np.where(np.abs(multipliers) > 1, len(differences) - 1, 0)
    series = multipliers ** (np.arange(len(differences))[:, None] - loudest_period)  # each is 1 where it is largest
    amplitudes = np.linalg.lstsq(series, differences)[0]
    return np.asarray((np.abs(amplitudes) ** 2).sum(axis=1) * np.abs(series) ** 2)


def _with_errors(multiplier: complex, coefficients: Array, covariance_root: Array) -> LogMultiplier:
    """The errors are the root's rms change when the coefficients are drawn within their own errors.

    A linear propagation of the errors would fail near a double root, which is where a well-tuned loop has its roots.
    """
    normal = np.random.default_rng(0).standard_normal((_DRAWS, len(coefficients)))  # the same data give the same errors
    draws = coefficients + normal @ covariance_root.T
    nearest = np.array([min(_multipliers(draw), key=lambda root: abs(root - multiplier)) for draw in draws])
    angle = float(abs(np.angle(multiplier)))
    return LogMultiplier(
        growth=math.log(abs(multiplier)),
        growth_error=math.sqrt(np.mean(np.log(np.abs(nearest / multiplier)) ** 2)),
        angle=angle,
        angle_error=math.sqrt(np.mean((np.abs(np.angle(nearest)) - angle) ** 2)),
    )
