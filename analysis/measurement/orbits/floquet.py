"""The Floquet exponent with which a signal approaches a periodic orbit, or leaves it.

Seen once a period, a small deviation is a sum of geometric series: D_n = Σ v_j μ_j^n, with multipliers μ = exp(ΛT). The
polynomial with these roots is fitted by least squares, for one to eight multipliers, and the Bayesian information
criterion picks their number. Several pieces, such as repeated releases, share the multipliers.

Where the deviation is large it is not linear, so the loud end is trimmed period by period. The window is taken whose
error, together with its distance from the next narrower one, is least; and that sum is the error that is stated.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement import least_squares
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.orbits.stroboscopic_map import StroboscopicMap
from tdas.analysis.measurement.signals.trace import white_noise
from tdas.base.arrays import Array

NEAR = 0.25
"""A mismatch between successive periods, over the signal's rms, below which a signal counts as near an orbit."""
ON_ORBIT = 0.02
"""And below which, noise aside, it is on one."""
_COMPONENTS = 6  # of the deviation's shape; the others hold little but noise
_MOST_ORDER, _MOST_PERIODS = 8, 400
_CLEAR = 4.0  # times the floor: a smaller deviation says nothing
_MATTERS = 0.1  # of the strongest mode's energy
_CROWDED = 0.75  # of ln|R| / T
_FED_BACK = 1.6  # on the error: the loop feeds the noise back, which least squares does not know
_NONLINEAR = 0.025  # of |ln μ|: what trimming leaves of the nonlinearity, in simulated circuits


class Approach(NamedTuple):
    """What a stretch shows of an orbit."""

    period: float | None
    """Of the orbit that it ends on; None if it leaves the orbit."""
    exponent: Mode | None
    window: tuple[float, float]
    """In which it is near the orbit, in s."""
    mismatch: tuple[Array, Array]
    """Times, and the mismatch there."""


def noise_floor(signal: Array, strobe: StroboscopicMap) -> float:
    """The mismatch that the readings' noise alone would give, at most."""
    return math.sqrt(2) * white_noise(signal) / (float(np.median(strobe.sizes)) + 1e-300)


def approach(time: Array, signal: Array, delay: float) -> Approach | None:
    """None unless the stretch begins or ends near an orbit whose period is about `delay`."""
    if len(time) < 40 or not 8 * np.median(np.diff(time)) <= delay <= np.ptp(time) / 4:
        return None
    strobe = StroboscopicMap(time, signal, delay)
    floor = noise_floor(signal[-2000:], strobe)
    if floor > NEAR / 2:
        return None
    steady = (np.abs(np.log((strobe.sizes[1:] + 1e-300) / (strobe.sizes[:-1] + 1e-300))) < NEAR) & (
        strobe.sizes[1:] > 0
    )
    near = (strobe.mismatch < NEAR) & (np.abs(strobe.shifts) < 0.05 * delay) & steady
    ends = bool(near[-3:].all() and strobe.mismatch[-3:].max() < 2 * strobe.mismatch[: max(len(near) // 4, 1)].max())
    if ends:
        strobe = StroboscopicMap(time, signal, strobe.own_period(3))
        near = strobe.mismatch < NEAR
        rows = np.arange(np.flatnonzero(np.append(True, ~near))[-1], len(near))
    else:
        rows = np.arange(int(np.argmin(np.append(near, False))))
    if len(rows) < 3 or np.ptp(np.log(strobe.sizes[rows] + 1e-300)) > math.log(2):
        return None
    period = strobe.own_period(max(min(len(rows) // 2, 50), 1)) if ends else delay
    exponent = exponent_of([strobe.deviations[rows[:_MOST_PERIODS]]], period, floor * float(strobe.sizes[rows[-1]]))
    is_on = ends and strobe.mismatch[-3:].mean() < ON_ORBIT + 2 * floor
    if not (is_on or exponent):
        return None
    times = strobe.start + period * (np.arange(len(strobe.mismatch)) + 1.5)
    window = float(times[rows[0]] - period / 2), float(times[rows[-1]] + period / 2)
    return Approach(period if is_on else None, exponent, window, (times, strobe.mismatch))


def exponent_of(pieces: Sequence[Array], period: float, noise: float) -> Mode | None:
    """From the deviations near the orbit. `noise` is the most that the readings' noise adds to their rms."""
    sizes = [np.sqrt((piece**2).mean(axis=1)) for piece in pieces]
    grows = sum(math.log((size[-2:].max() + 1e-300) / (size[:2].max() + 1e-300)) for size in sizes) > 0
    least = min(float(size.min()) for size in sizes)
    floor = min(noise, least)
    if max(size.max() for size in sizes) < _CLEAR * floor:
        return None
    ceilings = max(size.max() for size in sizes) * 1.01 * 0.6 ** np.arange(16)
    fits, seen = list[_Estimate](), set()
    for ceiling in ceilings[ceilings > _CLEAR * floor]:
        parts = [piece[_rows(size, ceiling, floor, grows)] for piece, size in zip(pieces, sizes, strict=True)]
        parts = [part for part in parts if len(part) >= 2]
        if (key := tuple(map(len, parts))) not in seen and sum(key) - len(key) >= 2:
            seen.add(key)
            if (fit := _best_order(parts, grows, least)) and _is_informative(fit.value.real, fit.error.real):
                fits.append(fit)
    if not fits:
        return None
    gaps = [abs(wide.value.real - narrow.value.real) for wide, narrow in itertools.pairwise(fits)]
    # The narrowest has none to be checked by. But if it is surer than the wider one, that one is to blame for the gap.
    gaps.append(2 * gaps[-1] * min(fits[-1].error.real / (fits[-2].error.real + 1e-300), 1) if gaps else 0.0)
    totals = [math.hypot(fit.error.real, gap) for fit, gap in zip(fits, gaps, strict=True)]
    best = fits[place := int(np.argmin(totals))]
    error = math.hypot(totals[place], _NONLINEAR * best.value.real)
    if not _is_informative(best.value.real, error):
        return None
    turn_error = math.hypot(best.error.imag, error) * (0 < best.value.imag < math.pi or best.error.imag > 0)
    amplitude = math.sqrt(2) * float(max(size.max() for size in sizes))
    return Mode(best.value.real / period, error / period, best.value.imag / period, turn_error / period, amplitude, 1.0)


def allow_for_memory(mode: Mode | None, memory: float, period: float) -> Mode | None:
    """With memory R, infinitely many exponents crowd towards ln|R| / T. A fit near there is a blend of them."""
    if not (mode and memory) or mode.rate > _CROWDED * (crowd := math.log(abs(memory)) / period):
        return mode
    error = math.hypot(mode.rate_error, mode.rate - crowd, 0.1 * crowd)
    return dataclasses.replace(mode, rate_error=error, omega_error=math.hypot(mode.omega_error, abs(crowd)))


def _is_informative(e_folds: float, error: float) -> bool:
    return error <= max(0.5 * abs(e_folds), 0.1)


def _rows(size: Array, ceiling: float, floor: float, grows: bool) -> slice:
    if grows:
        return slice(int(np.argmax(np.append(size, np.inf) > ceiling)))
    first = int(np.flatnonzero(np.append(True, size > ceiling))[-1])
    loud = int(np.flatnonzero(np.append(True, size > max(_CLEAR * floor, 3 * np.percentile(size, 10))))[-1])
    return slice(first, max(loud, first) + max((loud - first) // 2, 6))


class _Estimate(NamedTuple):
    value: complex  # ln μ
    error: complex
    score: float


def _best_order(parts: Sequence[Array], grows: bool, least: float) -> _Estimate | None:
    # Summed up, the differences are the deviation itself, on which the readings' noise is white.
    sums = [np.vstack((np.zeros(part.shape[1]), part.cumsum(axis=0))) for part in parts]
    shapes = [np.linalg.svd(x - x.mean(axis=0), full_matrices=False) for x in sums]
    data = [(u * s)[:, :_COMPONENTS] for u, s, _ in shapes]
    orders = range(1, min(_MOST_ORDER, max(len(x) for x in data) // 2 - 1) + 1) or [1]
    clear = _CLEAR * least * math.sqrt(parts[0].shape[1])  # as the length of a row
    with np.errstate(all="ignore"):
        found = filter(None, (_fit(data, order, grows, clear) for order in orders))
        return min(found, key=lambda estimate: estimate.score, default=None)


def _series(coefficients: Array, count: int) -> Array:
    """A constant, and the sequences that obey x[n] = Σ coefficients[j] x[n - 1 - j]."""
    order = len(coefficients)
    rows = list(np.eye(order)[:count])
    while len(rows) < count:
        rows.append(np.clip(coefficients @ rows[: -order - 1 : -1], -1e100, 1e100))
    return np.column_stack((np.ones(count), rows))


def _fit(data: Sequence[Array], order: int, grows: bool, clear: float) -> _Estimate | None:
    steps = [np.diff(x, axis=0) for x in data if len(x) > order + 1]
    rows = np.vstack(
        [np.lib.stride_tricks.sliding_window_view(x, order + 1, axis=0).reshape(-1, order + 1) for x in steps]
    )
    coefficients = np.linalg.lstsq(rows[:, -2::-1], rows[:, -1])[0]  # Prony's start

    def left(trial: Array) -> Array:
        series = _series(trial, max(map(len, data)))
        bases = (np.linalg.qr(series[: len(x)])[0] for x in data)
        return np.concatenate([(x - q @ (q.T @ x)).ravel() for x, q in zip(data, bases, strict=True)])

    for _ in range(12):  # Gauss-Newton
        now = left(coefficients)
        slopes = np.column_stack([(left(coefficients + 1e-6 * unit) - now) / 1e-6 for unit in np.eye(order)])
        move = np.linalg.lstsq(slopes, -now)[0]
        better = (coefficients + move * share for share in (1, 0.3, 0.05))
        trial = next((trial for trial in better if np.linalg.norm(left(trial)) < 0.9999 * np.linalg.norm(now)), None)
        if trial is None:
            break
        coefficients = trial
    count = sum(x.size - x.shape[1] for x in data)
    used = order + sum(min(order, len(x) - 1) * x.shape[1] for x in data)
    if count - used < 2 or not np.isfinite(slopes).all():
        return None
    variance = float(now @ now) / (count - used) + 1e-300
    root = least_squares.covariance_root(slopes) * _FED_BACK * math.sqrt(variance)
    lead = _leader(np.roots([1, *-coefficients]).astype(complex), data, grows, clear)
    draws = coefficients + np.random.default_rng(0).standard_normal((60, order)) @ root.T
    others = np.array([min(np.roots([1, *-draw]).astype(complex), key=lambda mu: abs(mu - lead)) for draw in draws])
    misses = np.log(np.abs(others / lead) + 1e-300), np.abs(np.angle(others)) - abs(np.angle(lead))
    score = count * math.log(variance) + least_squares.price(used, count) * _FED_BACK
    return _Estimate(
        complex(math.log(abs(lead) + 1e-300), abs(np.angle(lead))),
        complex(*(math.sqrt((miss**2).mean()) for miss in misses)),
        score,
    )


def _leader(multipliers: Array, data: Sequence[Array], grows: bool, clear: float) -> complex:
    """In a growth the strongest, as its own square grows faster. In a decay the slowest that matters.

    A mode matters if it has a fair share of the energy, or is still `clear` of the smallest deviation seen, once the
    first quarter is over.
    """
    energy, peak = np.zeros((2, len(multipliers)))
    for x in data:
        steps = np.diff(x, axis=0)
        waves = multipliers ** (np.arange(len(steps))[:, None] - (len(steps) - 1) * (np.abs(multipliers) > 1))
        sizes = (np.abs(np.linalg.lstsq(waves, steps)[0]) ** 2).sum(axis=1)
        powers = sizes * np.abs(waves[slice(None) if grows else slice(len(steps) // 4, None)]) ** 2
        energy, peak = energy + powers.sum(axis=0), np.maximum(peak, powers.max(axis=0))
    matters = energy == energy.max() if grows else (energy >= _MATTERS * energy.max()) | (peak > clear**2)
    return complex(max(multipliers[matters], key=abs, default=multipliers[0]))
