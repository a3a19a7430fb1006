"""The linearised motion along a periodic orbit, from a chaotic record with a small random force on it.

Model: `PeriodicPlant`. A chaotic signal passes near the orbit again and again. At each phase of the orbit, the next
value of those passes is regressed on their recent values and forces (Eckmann and Ruelle, Rev. Mod. Phys. 57, 617).
The terms of second and higher order count as a correlated noise that grows with the distance from the orbit, so far
passes weigh little; its size is found by restricted maximum likelihood. A shift along the orbit must solve the linear
equations exactly, which is imposed. Newton's method on the fitted maps then corrects the orbit and its period.

Test: further plants are drawn within the errors of the fit. What they do not agree on is not known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.orbits.close_returns import CellMeans, Passes, before, closest_loops, passes_near
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.periodic_plant import PeriodicPlant
from tdas.base.arrays import Array

_CELLS = 16  # in a turn, if it has so many ticks
_LAGS = 8  # cells: half a turn of the signal stands for the circuit's state
_PASSES = 120  # at each phase: several times the number of coefficients
_NEWTON_STEPS = 5
_CLOSES = 0.004  # of the signal's rms, in one cell: a loop that misses by more may be no orbit
_NO_ORBIT = 6 * _CLOSES  # and by this much, is none
_TRUSTED_MOVE = 0.03  # of the signal's rms, in one step; a third of that share for the period
_CURVED = 0.5  # of the signal's rms: at this distance from the orbit, the terms of all orders are alike
_KINKED = 0.003  # the share of the nonlinear terms' variance that is not smooth, as at a diode's knee
_NONLINEARITIES = 10.0 ** np.arange(0, 9)  # their variance at _CURVED, over that of the noise
_SLOPE_LAG = 2  # cells: the slope is taken where there are readings on both sides


class _LocalMap(NamedTuple):
    values: Array
    """The constant, and the coefficients of the deviations and of the forces."""
    spread: Array
    """A square root of their covariance."""
    slope: float
    """Of the orbit, _SLOPE_LAG cells before."""


class _Fit(NamedTuple):
    miss: float
    """By how much the maps fail to carry the orbit into itself, over its rms."""
    orbit: Array
    period: float
    maps: list[_LocalMap]


def periodic_plants(
    records: Sequence[Record], period: float, order: int, sensitivity: float, draws: int
) -> list[PeriodicPlant]:
    """The best fit for the orbit of `order` turns, and then so many `draws`.

    `period` and `sensitivity` are first guesses of the plant's.
    """
    _, orbit, period, maps = _best_fit(records, period, order, sensitivity)
    best, spreads = np.array([local.values for local in maps]), np.array([local.spread for local in maps])
    drawn = best + np.einsum("pij,dpj->dpi", spreads, np.random.default_rng(0).standard_normal((draws, *best.shape)))
    return [PeriodicPlant(period, orbit, fit[:, 1 : _LAGS + 1], fit[:, _LAGS + 1 :]) for fit in (best, *drawn)]


def has_orbit(record: Record, period: float) -> bool:
    """Whether the free motion's maps have an orbit of one turn with about that period. It need not be visited."""
    return _best_fit([record], period, 1, 0.0).miss < _NO_ORBIT


def _best_fit(records: Sequence[Record], period: float, order: int, sensitivity: float) -> _Fit:
    sources = [CellMeans(record) for record in records if np.isfinite(record.signal).sum() * record.step > 3 * period]
    cells, fits = order * min(_CELLS, int(period / order / records[0].step)), []
    for guess in closest_loops(sources, period, cells, order):
        fits.append(_newton(sources, guess, period, sensitivity))
        if fits[-1].miss < _CLOSES:
            break
    return min(fits, key=lambda fit: fit.miss)


def _newton(sources: Sequence[CellMeans], orbit: Array, period: float, sensitivity: float) -> _Fit:
    for _ in range(_NEWTON_STEPS):
        passes = passes_near(sources, orbit, period / len(orbit), _LAGS, sensitivity, _PASSES)
        maps = [_local_map(near, orbit, phase, sensitivity) for phase, near in enumerate(passes)]
        tangent = np.roll([local.slope for local in maps], -_SLOPE_LAG)
        maps = [_allowing_shift(local, tangent, phase) for phase, local in enumerate(maps)]
        orbit, period = _corrected(orbit, period, maps, tangent)
    return _Fit(float(np.std([local.values[0] for local in maps]) / orbit.std()), orbit, period, maps)


def _local_map(near: Passes, orbit: Array, phase: int, sensitivity: float) -> _LocalMap:
    """By generalised least squares."""
    deviations = near.signal[:, 1:] - before(orbit, phase, _LAGS)
    places = np.column_stack((deviations, sensitivity * near.force)) / (_CURVED * orbit.std())
    products = places @ places.T / _LAGS
    # The covariance of a Taylor series with random coefficients, less its constant and linear terms.
    covariance = np.expm1(products := np.minimum(products, 30)) - products
    variances, shapes = np.linalg.eigh(covariance + _KINKED * np.diag(covariance.diagonal()))
    columns = shapes.T @ np.column_stack((np.ones(len(places)), deviations, near.force))
    targets = shapes.T @ np.column_stack((near.signal[:, 0] - orbit[phase], near.slope[:, _SLOPE_LAG]))
    weightings = ((1 + size * np.maximum(variances, 0)) ** -0.5 for size in _NONLINEARITIES)
    return min((_weighted_fit(columns, targets, weights) for weights in weightings), key=lambda fit: fit[0])[1]


def _weighted_fit(columns: Array, targets: Array, weights: Array) -> tuple[float, _LocalMap]:
    """Minus the logarithm of the restricted likelihood, and the fit."""
    scales = np.linalg.norm(columns, axis=0) + 1e-100
    left, singular, right = np.linalg.svd(columns * weights[:, None] / scales, full_matrices=False)
    singular = np.maximum(singular, 1e-9 * singular[0])
    explained, freedom = left.T @ (targets * weights[:, None]), max(len(weights) - len(singular), 1)
    variance = ((targets[:, 0] * weights - left @ explained[:, 0]) ** 2).sum() / freedom + 1e-300
    root = right.T / singular / scales[:, None]
    score = freedom * np.log(variance) / 2 - np.log(weights).sum() + np.log(singular).sum()
    return score, _LocalMap(root @ explained[:, 0], root * np.sqrt(variance), float(root[0] @ explained[:, 1]))


def _allowing_shift(local: _LocalMap, tangent: Array, phase: int) -> _LocalMap:
    """The fit on condition that the orbit's slope solves its equation."""
    shift = np.zeros(len(local.values))
    shift[1 : _LAGS + 1] = before(tangent, phase, _LAGS)
    along = shift @ local.spread
    move = local.spread @ along / (along @ along + 1e-300)
    values = local.values + move * (tangent[phase] - shift @ local.values)
    return local._replace(values=values, spread=local.spread - np.outer(move, along))


def _corrected(orbit: Array, period: float, maps: Sequence[_LocalMap], tangent: Array) -> tuple[Array, float]:
    """One damped step of Newton's method. The unknowns are each cell's correction, and the period's relative one."""
    cells, lags = len(orbit), np.arange(1, _LAGS + 1)
    jacobian = np.eye(cells, cells + 1)
    for phase, local in enumerate(maps):
        np.subtract.at(jacobian[phase], (phase - lags) % cells, local.values[lags])
        jacobian[phase, cells] = -period / cells * (lags * local.values[lags]) @ before(tangent, phase, _LAGS)
    misses = np.array([local.values[0] for local in maps])
    # The maps hold only near the orbit, so a large miss is also an unsure one.
    errors = np.array([np.linalg.norm(local.spread[0]) for local in maps]) + misses.std() / 4 + 1e-300
    damping = np.diag(np.append(np.full(cells, 1 / orbit.std()), 3) / _TRUSTED_MOVE)
    move = np.linalg.lstsq(
        np.vstack((jacobian / errors[:, None], damping)), np.append(misses / errors, np.zeros(cells + 1))
    )[0]
    return orbit + move[:-1], period * (1 + float(np.clip(move[-1], -_TRUSTED_MOVE, _TRUSTED_MOVE)))
