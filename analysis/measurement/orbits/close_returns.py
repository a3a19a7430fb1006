"""Finding where a chaotic signal passes near a periodic orbit. The orbit is given by its means over equal cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.signals.record import Record
from tdas.base.arrays import Array, on_even_grid

_STARTS = 4  # within a cell, at which the signal is compared with the orbit
_BANDS = np.array([0.35, 0.65, 0.85])  # quantiles of the size
_DISTINCT = 0.15  # of the signal's rms: turns that differ by less belong to a shorter orbit


class CellMeans:
    """Means of a record's signal and force over cells that may begin at any time from `start` to `stop`."""

    def __init__(self, record: Record) -> None:
        step = record.step
        time, signal = on_even_grid(*record.with_readings()[:2], step)
        self._middle = float(signal.mean())
        edges = np.append(time, time[-1] + step) - step / 2
        self._signal_sum = scipy.interpolate.CubicSpline(edges, np.append(0, (signal - self._middle).cumsum() * step))
        self._written = np.append(record.written, record.written[-1] + step) - step / 2
        self._force_sum = np.append(0, (record.force * np.diff(self._written)).cumsum())
        self.start, self.stop = edges[0], edges[-1]

    def signal(self, starts: Array, cell: float) -> Array:
        """The mean from each start on, for `cell` s."""
        return np.asarray((self._signal_sum(starts + cell) - self._signal_sum(starts)) / cell + self._middle)

    def slope(self, starts: Array, cell: float) -> Array:
        """The rate of change of that mean."""
        return np.asarray((self._signal_sum(starts + cell, 1) - self._signal_sum(starts, 1)) / cell)

    def force(self, starts: Array, cell: float) -> Array:
        """Like `signal`."""
        late, early = (np.interp(at, self._written, self._force_sum) for at in (starts + cell, starts))
        return np.asarray((late - early) / cell)


class Passes(NamedTuple):
    """The passes near one phase of the orbit, a row each. Column j is the cell j before that phase."""

    signal: Array
    force: Array
    slope: Array


def before(values: Array, phase: int, count: int) -> Array:
    """Of a periodic sequence, so many values before a phase, the latest first."""
    return np.asarray(values[(phase - 1 - np.arange(count)) % len(values)])


def closest_loops(sources: Sequence[CellMeans], period: float, cells: int, order: int) -> list[Array]:
    """First guesses of an orbit: two successive periods that are most alike, faded into each other so that they close.

    A slow spiral out of a fixed point nearly repeats too, so there is one guess for each band of sizes, the best first.
    """
    cell = period / cells
    signals = (source.signal(np.arange(source.start, source.stop - cell, cell), cell) for source in sources)
    pairs = np.vstack([np.lib.stride_tricks.sliding_window_view(signal, 2 * cells) for signal in signals])
    first, second = pairs[:, :cells], pairs[:, cells:]
    sizes = second.std(axis=1)
    allowed = sizes > np.median(sizes) / 3  # near a fixed point any period returns
    for parts in range(2, order + 1):
        if order % parts == 0:
            allowed &= (second - np.roll(second, cells // parts, axis=1)).std(axis=1) > _DISTINCT * sizes
    mismatch = np.where(allowed, np.linalg.norm(second - first, axis=1) / (sizes + 1e-300), np.inf)
    bands = np.split(np.argsort(sizes), (_BANDS * len(sizes)).astype(int))
    best, fade = (band[mismatch[band].argmin()] for band in bands if len(band)), np.arange(cells) / cells
    return [fade * first[at] + (1 - fade) * second[at] for at in sorted(best, key=mismatch.__getitem__)]


def passes_near(
    sources: Sequence[CellMeans], orbit: Array, cell: float, lags: int, sensitivity: float, count: int
) -> list[Passes]:
    """For each phase, the `count` passes whose last `lags` cells came nearest. A force counts times `sensitivity`."""
    wanted = np.array([before(orbit, phase, lags) for phase in range(len(orbit))])
    found: list[list[tuple[Array, ...]]] = [[] for _ in orbit]
    for source in sources:
        starts = np.arange(source.start, source.stop - cell, cell / _STARTS)
        windows = np.lib.stride_tricks.sliding_window_view(source.signal(starts, cell), lags * _STARTS + 1)
        all_squares = scipy.spatial.distance.cdist(wanted, windows[:, -1 - _STARTS :: -_STARTS], "sqeuclidean")
        for passes, squares in zip(found, all_squares, strict=True):
            places, least = _minima(squares)
            times = starts[lags * _STARTS] + places[:, None] * cell / _STARTS - cell * np.arange(lags + 1)
            force = source.force(times, cell)
            least = least + ((sensitivity * force) ** 2).sum(axis=1)
            passes.append((least, source.signal(times, cell), force, source.slope(times, cell)))
    joined = ([np.concatenate(part) for part in zip(*passes, strict=True)] for passes in found)
    return [Passes(*(part[np.argsort(least)[:count]] for part in parts)) for least, *parts in joined]


def _minima(values: Array) -> tuple[Array, Array]:
    """The place and the value of each local minimum, from a parabola through its neighbours."""
    at = np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:])) + 1
    fall, bend = values[at - 1] - values[at + 1], values[at - 1] - 2 * values[at] + values[at + 1]
    return at + fall / (2 * bend), values[at] - fall**2 / (8 * bend)
