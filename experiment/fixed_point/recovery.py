"""Whether the growth rate is still changing, and how long to wait for it.

A lamp, a JFET or a transistor's bias holds the gain down while the circuit oscillates. Once it is quenched, the growth
rate comes back over as many as hundreds of periods. Its last measurements are fitted as

    λ(t) = λ∞ - a exp(-t / T).

The waits between measurements double, so that even a very slow change shows in the end. Times are in periods.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LONGEST_WAIT = 3000
"""Periods in all. What has not come back by then is extrapolated."""
_AGREEING = 2.5  # standard errors between two measurements
_DRIFTING = 3.5  # standard errors of a drift; a false alarm costs hundreds of periods
_SAME = 0.01  # of the growth rate: two measurements that differ by less agree, whatever their errors
_FITTED = 4  # the last measurements; a real gain control is exponential only near its end
_TIME_CONSTANTS = np.geomspace(0.02, 5, 120)  # over the time that the measurements span


class Growth(NamedTuple):
    """One measurement of the growth rate."""

    time: float
    rate: float
    error: float


class Recovery(NamedTuple):
    """The fitted approach."""

    time_constant: float
    remaining: float
    """What is still to come after the last measurement."""


def agree(one: Growth, other: Growth) -> bool:
    """Whether two measurements may be of the same growth rate."""
    allowed = max(_AGREEING * math.hypot(one.error, other.error), _SAME * abs(other.rate))
    return abs(one.rate - other.rate) < allowed


def fit_recovery(history: Sequence[Growth]) -> Recovery:
    """By weighted least squares, from three measurements or more."""
    time, rate, error = np.array(history[-_FITTED:]).T
    fits = []
    for time_constant in _TIME_CONSTANTS * (time[-1] - time[0]):
        decay = np.exp(-(time - time[0]) / time_constant)
        design = np.column_stack((np.ones_like(time), -decay)) / error[:, None]
        coefficients = np.linalg.lstsq(design, rate / error)[0]
        misfit = float(np.linalg.norm(design @ coefficients - rate / error))
        fits.append((misfit, Recovery(float(time_constant), float(coefficients[1] * decay[-1]))))
    return min(fits)[1]


def has_changed(history: Sequence[Growth]) -> bool:
    """Whether a slow change was seen, and not just one stray measurement."""
    return len(history) > 2 and not any(agree(early, history[-1]) for early in history[:2])


def is_drifting(rate: float, drift: float, error: float) -> bool:
    """Whether a change of the growth rate within some rounds is both real and large enough to matter.

    Two rounds in a row may agree although a very slow change goes on. A fit to all of them together is more sensitive.
    """
    return abs(drift) > max(_DRIFTING * error, _SAME * abs(rate))


def next_wait(history: Sequence[Growth]) -> float | None:
    """How long to wait before the next measurement. None if the growth rate rests, or if time is up."""
    if len(history) < 2:
        return 0.0
    before, last = history[-2:]
    elapsed = last.time - history[0].time
    if agree(before, last) or elapsed >= LONGEST_WAIT:
        return None
    wait = min(elapsed, LONGEST_WAIT - elapsed)
    if len(history) < 3:
        return wait
    time_constant, remaining = fit_recovery(history)
    small = max(_SAME * abs(last.rate), last.error)
    return min(wait, time_constant * math.log(2 * abs(remaining) / small)) if abs(remaining) > small else None


def expected_growth(history: Sequence[Growth], wait: float) -> float:
    """The most that the growth rate may have reached after a further wait: its rise so far, continued in a line."""
    before, last = history[-2:] if len(history) > 1 else (history[0], history[0])
    slope = (last.rate - before.rate) / (last.time - before.time) if last.time > before.time else 0.0
    return last.rate + 2 * last.error + max(slope, 0.0) * wait
