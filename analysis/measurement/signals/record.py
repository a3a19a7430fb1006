"""One channel's readings together with the force that drove the circuit.

At each tick the loop reads the signal, and a little later it writes a force. The force stays constant until the next
one is written (a zero-order hold). Ticks need not be evenly spaced. `Record` holds such data, and `integrate` gives
the exact response of a linear mode to such a force.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.signals.spike_detection import spikes
from tdas.base.arrays import Array, on_even_grid
from tdas.records.timing import stalled


class Record(NamedTuple):
    """Successive ticks of the loop. Each field has one entry for each tick."""

    time: Array
    """When the signal was read, in s."""
    signal: Array
    """The reading. It is NaN where it is of no use; the force of that tick still counts."""
    force: Array
    """What was written after the reading, and held."""
    latency: Array
    """The time from reading to writing, in s."""

    @classmethod
    def joined(cls, records: Iterable["Record"]) -> "Record":
        """The records one after the other. No records give an empty one."""
        empty = np.empty((len(cls._fields), 0))
        return cls(*(np.concatenate(pieces) for pieces in zip(empty, *records, strict=True)))

    def part(self, rows: slice | Array) -> "Record":
        """Some of the ticks."""
        return Record(*(column[rows] for column in self))

    @property
    def step(self) -> float:
        """The median time between ticks."""
        return float(np.median(np.diff(self.time)))

    @property
    def written(self) -> Array:
        """When each force was written, less the median latency, which a model counts as a part of the loop's delay.

        These times never run backwards.
        """
        return np.asarray(np.maximum.accumulate(self.time + self.latency - np.median(self.latency)))

    def cleaned(self) -> "Record":
        """A copy with NaN for spikes, and for readings whose time is not known because the computer stalled."""
        if len(self.time) < 2:
            return self
        signal = np.where(stalled(self.latency, 1 / self.step), np.nan, self.signal)
        rows = np.flatnonzero(np.isfinite(signal))
        if len(rows):
            signal[rows[spikes(self.time[rows], signal[rows])]] = np.nan
        return self._replace(signal=signal)

    def with_readings(self) -> "Record":
        """Only the ticks that have a reading."""
        return self.part(np.isfinite(self.signal))

    def thinned(self, step: float) -> "Record":
        """A copy with fewer readings, which is quicker to fit. Every tick and its force stay.

        The ticks are put into groups of an odd number that last no longer than `step`, in s. The middle tick of each
        gets the group's mean reading, and the others get NaN. If a group lacks a reading or a tick, its mean would
        belong to another time, so its middle tick keeps its own reading.
        """
        half = (int(step / self.step) - 1) // 2  # ticks on either side of the middle one
        if half < 1:
            return self
        middles = np.arange(half, len(self.time) - half, 2 * half + 1)
        means = self.signal[middles[:, None] + np.arange(-half, half + 1)].mean(axis=1)
        durations = self.time[middles + half] - self.time[middles - half]
        is_complete = np.isfinite(means) & (durations < (2 * half + 0.5) * self.step)  # half a step is for jitter
        signal = np.full(len(self.time), np.nan)
        signal[middles] = np.where(is_complete, means, self.signal[middles])
        return self._replace(signal=signal)

    def binned(self, size: int) -> tuple[Array, Array]:
        """The signal and the force on evenly spaced ticks, averaged over bins of `size` ticks.

        Across a gap the signal is interpolated and the force is held. An incomplete last bin is dropped.
        """
        readings = self.with_readings()
        grid, signal = on_even_grid(readings.time, readings.signal, self.step)
        last_written = np.maximum(self.written.searchsorted(grid + self.step / 2) - 1, 0)  # by the middle of each step
        return bin_means(signal, size), bin_means(self.force[last_written], size)


def bin_means(values: Array, size: int) -> Array:
    """The mean of every `size` successive rows. An incomplete last bin is dropped."""
    whole_bins = values[: len(values) // size * size]
    return np.asarray(whole_bins.reshape(-1, size, *values.shape[1:]).mean(axis=1))


def integrate(pole: complex, edges: Array, levels: Array, at: Array) -> Array:
    """A solution of dx/dt = p x + u(t) at the times `at`, where p is the `pole`.

    The input u is levels[j] from the time edges[j] until the next. Each column of `levels` is a separate input, and
    gives a column of the result. While u is constant, the exact solution is

        x(t + h) = exp(p h) x(t) + u (exp(p h) - 1) / p.

    Solutions differ by a multiple of exp(p t), which callers fit separately. The one returned stays bounded: it is zero
    at the last edge if the pole is unstable, and otherwise at the first. Before the first edge it is constant.
    """
    pole = complex(pole)
    # The recursion from edge to edge is a linear system with ones on its diagonal and one band beside that. LAPACK's
    # solver for banded triangular systems runs through it far faster than a loop in Python would.
    bands = np.ones((2, len(edges)), complex)
    driven = np.zeros(levels.shape, complex)
    if pole.real > 0:  # backwards in time, in which direction an unstable mode decays
        free, forced = _propagators(pole, -np.diff(edges))
        bands[0, 1:] = -free
        driven[:-1] = forced[:, None] * levels[:-1]
        triangle = "U"
    else:
        free, forced = _propagators(pole, np.diff(edges))
        bands[1, :-1] = -free
        driven[1:] = forced[:, None] * levels[:-1]
        triangle = "L"
    at_edges = np.asarray(scipy.linalg.lapack.ztbtrs(bands, driven, uplo=triangle, diag="U")[0])
    if at is edges:
        return at_edges
    previous = np.maximum(edges.searchsorted(at) - 1, 0)
    free, forced = _propagators(pole, np.maximum(at - edges[previous], 0))
    return np.asarray(free[:, None] * at_edges[previous] + forced[:, None] * levels[previous])


def _propagators(pole: complex, durations: Array) -> tuple[Array, Array]:
    """The factors exp(p h) and (exp(p h) - 1) / p of x and of u, for each duration h. For p = 0 they are 1 and h."""
    change = np.expm1(pole * durations)
    return 1 + change, change / pole if pole else durations
