"""A periodic orbit of given equations: from a close return of the free motion, by Newton's method (shooting)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tdas.base.arrays import Array
from tdas.base.errors import NoSolutionError
from tdas.base.units import positive, show

_PERIODS, _PER_PERIOD = 120, 100  # of the free motion in which close returns are sought
_WITHIN = 0.12  # of the guess: how far the period may be from it
_TRIES = 12


@dataclass(frozen=True)
class Equations:
    """x' = slope(t, x, force), with the signal probe(x). The free motion from `start` must visit the orbit."""

    slope: Callable[[float, Sequence[float], float], Sequence[float]]
    probe: Callable[[Sequence[float]], float]
    start: Sequence[float]
    drive_period: float | None = None
    """In s, if the slope depends on the time."""

    def flow(self, state: Array, times: Array, tolerance: float) -> Array:
        """The free motion, as [time, variable]."""
        return np.asarray(
            scipy.integrate.odeint(
                lambda x, t: self.slope(t, x.tolist(), 0.0), state, times, rtol=tolerance, atol=tolerance, mxstep=10**5
            )
        )


def shoot(equations: Equations, guess: float) -> tuple[Array, float]:
    """A state on the orbit whose period is near `guess`, at time zero, and that period."""
    guess, drive = positive(guess, "s", "period"), equations.drive_period
    guess = max(round(guess / drive), 1) * drive if drive else guess
    times = guess / _PER_PERIOD * np.arange(_PERIODS * _PER_PERIOD)
    path = equations.flow(np.array(equations.start, float), times, 1e-7)[10 * _PER_PERIOD :]
    scale = path.std(axis=0) + 1e-300
    reach = 0 if drive else round(_WITHIN * _PER_PERIOD)
    lags, stride = np.arange(_PER_PERIOD - reach, _PER_PERIOD + reach + 1), _PER_PERIOD if drive else 10
    firsts = np.arange(0, len(path) - 2 * _PER_PERIOD, stride)
    distance = np.linalg.norm((path[firsts[:, None] + lags] - path[firsts, None]) / scale, axis=2)

    def apart(parts: int) -> Array:
        return np.asarray(np.linalg.norm((path[firsts + _PER_PERIOD // parts] - path[firsts]) / scale, axis=1))

    # Several turns of a shorter orbit return too, and so does a fixed point.
    merit = distance.min(axis=1) / (np.min([apart(parts) for parts in (2, 3, 4)], axis=0) ** 2 + 1e-300)
    for row in np.argsort(np.nan_to_num(merit, nan=np.inf))[:_TRIES]:
        found = _newton(equations, path[firsts[row]], guess * lags[distance[row].argmin()] / _PER_PERIOD, scale)
        if found and abs(found[1] / guess - 1) < _WITHIN:
            return found
    raise NoSolutionError(
        f"The equations show no periodic orbit with a period near {show(guess, 's')}. Check that, and the start.",
        "no orbit",
    )


def _newton(equations: Equations, state: Array, period: float, scale: Array) -> tuple[Array, float] | None:
    along = np.array(equations.slope(0.0, state.tolist(), 0.0)) / scale

    def miss(unknown: Array) -> Array:
        x = state + unknown[:-1] * scale
        end = equations.flow(x, np.array([0, period * (1 + unknown[-1])]), 1e-12)[-1]
        fixed = unknown[-1] if equations.drive_period else unknown[:-1] @ along / np.linalg.norm(along)
        return np.append((end - x) / scale, fixed)

    def slopes(unknown: Array) -> Array:
        return np.column_stack([(miss(unknown + d) - miss(unknown - d)) / 2e-6 for d in 1e-6 * np.eye(len(unknown))])

    unknown = np.zeros(len(state) + 1)
    for _ in range(15):
        if np.linalg.norm(now := miss(unknown)) < 1e-8:
            x, period = state + unknown[:-1] * scale, float(period * (1 + unknown[-1]))
            parts = equations.flow(x, period * np.array([0, 1 / 5, 1 / 4, 1 / 3, 1 / 2]), 1e-9)[1:]
            return (x, period) if np.linalg.norm((parts - x) / scale, axis=1).min() > 1e-3 else None
        if not np.isfinite(now).all() or abs(unknown[-1]) > 0.5:
            break
        move = np.linalg.lstsq(slopes(unknown), -now)[0]
        unknown += move / max(2 * float(np.linalg.norm(move)), 1)
    return None
