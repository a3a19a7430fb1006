"""A signal seen once a period: how it differs from itself one period earlier, and which periods nearly repeat.

An autonomous circuit may slide along its orbit at no cost. So the part of a difference that is a shift in time is taken
out, and gives the true period. What is left vanishes on the orbit, and shows nothing of the orbit itself.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.signals.trace import strongest_period, white_noise
from tdas.base.arrays import Array, on_even_grid

_PER_PERIOD = 48  # samples that are kept
_CLOSE = 0.3  # of the signal's rms: a return that is nearer than this is close
_MOST_TURNS, _MOST_SAMPLES = 4, 1 << 15


class StroboscopicMap:
    """Whole periods of a signal, the last one ending at its end. Entry n compares period n + 1 with period n."""

    def __init__(self, time: Array, signal: Array, period: float) -> None:
        step = float(np.median(np.diff(time)))
        width = max(int(period / step / _PER_PERIOD), 1)
        if width > 1:
            time, signal = on_even_grid(time, signal, step)
            time, signal = (x[: len(x) // width * width].reshape(-1, width).mean(axis=1) for x in (time, signal))
        count, samples = int((time[-1] - time[0]) / period), min(round(period / step / width), 2 * _PER_PERIOD)
        self.start, self._period = float(time[-1] - count * period), period
        grid = self.start + period * (np.arange(count)[:, None] + np.arange(samples) / samples)
        spline = scipy.interpolate.CubicSpline(time, signal)
        self.periods, slopes = spline(grid), spline(grid, 1)
        """[period, sample]"""
        change, slope = np.diff(self.periods, axis=0), (slopes[1:] + slopes[:-1]) / 2
        self.shifts = -(change * slope).sum(axis=1) / ((slope**2).sum(axis=1) + 1e-300)
        """By how much the signal's own period is longer, in s."""
        self.deviations = change + self.shifts[:, None] * slope
        self.sizes = self.periods.std(axis=1)
        self.mismatch = np.sqrt((self.deviations**2).mean(axis=1)) / (self.sizes[1:] + 1e-300)
        """The rms of each deviation, over the signal's."""

    def own_period(self, last: int) -> float:
        """Over the last so many periods, in s."""
        return self._period + float(self.shifts[-last:].mean())

    def repeats_within(self, parts: int) -> bool:
        """Whether the last period is so many copies of a shorter one."""
        power = np.abs(np.fft.rfft(self.periods[-1]))[1:] ** 2
        return bool(power[parts - 1 :: parts].sum() > (1 - (_CLOSE / 12) ** 2) * power.sum())


class Return(NamedTuple):
    """A period that a chaotic signal nearly repeats, so that an unstable orbit probably has it."""

    order: int
    """Its number of turns."""
    period: float
    mismatch: float
    """Of the closest return, over the signal's rms."""
    size: float
    """The signal's rms there."""


def mean_turn(signal: Array) -> float:
    """The samples in one turn. In the slope, switching between lobes and subharmonics count for less."""
    smooth = scipy.ndimage.uniform_filter1d(signal, max(int(strongest_period(signal, per_octave=True) / 100), 2))
    return strongest_period(np.diff(smooth))


def close_returns(time: Array, signal: Array) -> list[Return]:
    """The closest for each number of turns up to four (Lathrop and Kostelich 1989)."""
    step = float(np.median(np.diff(time)))
    y = on_even_grid(time, signal, step)[1]
    turn = mean_turn(y)
    thin = max(int(turn / 32), 1)
    y = y[: len(y) // thin * thin].reshape(-1, thin).mean(axis=1)[-_MOST_SAMPLES:]
    turn, step = turn / thin, step * thin
    if turn < 5 or len(y) < 12 * turn:
        return []
    lags = np.arange(max(int(0.6 * turn), 2), int((_MOST_TURNS + 0.6) * turn * 1.2))
    least, sizes = np.array([_closest(y, int(lag), turn) for lag in lags]).T
    found: list[Return] = []
    for at in np.flatnonzero((least[1:-1] <= least[:-2]) & (least[1:-1] < least[2:])) + 1:
        lag, mismatch, size = _refined(y, float(lags[at]), turn)
        order = round(lag / turn)
        if mismatch < _CLOSE + 2 * white_noise(y) / sizes[at] and 1 <= order <= _MOST_TURNS:
            found.append(Return(order, lag * step, mismatch, size))
    closest_last = sorted(found, key=lambda candidate: -candidate.mismatch)
    return sorted({candidate.order: candidate for candidate in closest_last}.values())


def _distances(y: Array, earlier: Array, width: int) -> tuple[Array, Array]:
    def mean(values: Array) -> Array:
        return np.asarray(
            np.diff(np.append(0, values.cumsum())[np.add.outer([0, width], np.arange(len(values) - width))], axis=0)[0]
            / width
        )

    power = np.maximum(mean(y**2) - mean(y) ** 2, 0)
    loud = power > np.median(power) / 10  # near a fixed point any lag returns
    return np.where(loud, np.sqrt(np.abs(mean((y - earlier) ** 2)) / (power + 1e-300)), np.inf), np.sqrt(power)


def _closest(y: Array, lag: int, turn: float) -> tuple[float, float]:
    distance, size = _distances(y[lag:], y[:-lag], round(max(lag, turn)))
    return float(distance.min()), float(size[distance.argmin()])


def _refined(y: Array, lag: float, turn: float) -> tuple[float, float, float]:
    """The lag to a fraction of a sample. A stretch that repeats after fewer turns does not count."""
    spline, width, first = scipy.interpolate.CubicSpline(np.arange(len(y)), y), round(max(lag, turn)), int(lag) + 2
    late, best = np.arange(first, len(y)), (lag, math.inf, 0.0)
    turns = max(round(lag / turn), 1)
    shorter = [
        _distances(y[first:], spline(late - lag * k / turns), width)[0] for k in range(1, turns) if turns % k == 0
    ]
    allowed = np.min([np.full(len(late) - width, np.inf), *shorter], axis=0) > _CLOSE / 2
    for trial in lag + np.linspace(-1, 1, 21):
        distance, size = _distances(y[first:], spline(late - trial), width)
        at = int(np.where(allowed, distance, np.inf).argmin())
        if allowed[at] and distance[at] < best[1]:
            best = float(trial), float(distance[at]), float(size[at])
    return best
