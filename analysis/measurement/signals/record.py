"""One channel's readings together with the force that was written after each."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.signals.disturbances import spikes
from tdas.base.arrays import Array, on_even_grid
from tdas.records.timing import stalled


class Record(NamedTuple):
    """An unbroken stretch: the signal at each time, and the force that was written `latency` later and held.

    The signal is NaN where a reading is of no use; its force still counts.
    """

    time: Array
    signal: Array
    force: Array
    latency: Array

    @classmethod
    def joined(cls, records: Iterable["Record"]) -> "Record":
        """One after the other. There may be none."""
        return cls(*map(np.concatenate, zip(np.empty((4, 0)), *records, strict=True)))

    def part(self, rows: slice | Array) -> "Record":
        """Some of the ticks."""
        return Record(*(column[rows] for column in self))

    @property
    def step(self) -> float:
        """The usual time between ticks."""
        return float(np.median(np.diff(self.time)))

    @property
    def written(self) -> Array:
        """When each force was written, less the usual latency."""
        return np.asarray(np.maximum.accumulate(self.time + self.latency - np.median(self.latency)))

    def cleaned(self) -> "Record":
        """With NaN for spikes, and for readings whose time is not known because the computer stalled."""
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
        """With the readings averaged over up to `step`, each mean at its middle tick. Every force stays."""
        half = (int(step / self.step) - 1) // 2
        if half < 1:
            return self
        middles = np.arange(half, len(self.time) - half, 2 * half + 1)
        means = self.signal[middles[:, None] + np.arange(-half, half + 1)].mean(axis=1)
        unbroken = np.isfinite(means) & (
            self.time[middles + half] - self.time[middles - half] < (2 * half + 0.5) * self.step
        )
        signal = np.full(len(self.time), np.nan)
        signal[middles] = np.where(unbroken, means, self.signal[middles])
        return self._replace(signal=signal)

    def binned(self, size: int) -> tuple[Array, Array]:
        """Signal and force on even ticks, with the gaps filled in, averaged over so many."""
        grid, signal = on_even_grid(*self.with_readings()[:2], self.step)
        force = self.force[np.maximum(self.written.searchsorted(grid + self.step / 2) - 1, 0)]
        signal, force = (x[: len(grid) // size * size].reshape(-1, size).mean(axis=1) for x in (signal, force))
        return signal, force


def integrate(pole: complex, edges: Array, levels: Array, at: Array) -> Array:
    """A solution of x' = pole x + u at the times `at`, for each column of u, which is levels[j] from edges[j] on.

    It starts from rest if the pole is stable, and otherwise ends at rest, so that it stays bounded.
    """
    pole, backwards = complex(pole) or 1e-12, pole.real > 0
    change = np.expm1(pole * np.diff(edges) * (-1 if backwards else 1))
    bands, driven = np.ones((2, len(edges)), complex), np.zeros(levels.shape, complex)
    if backwards:
        bands[0, 1:], driven[:-1] = -1 - change, (change / pole)[:, None] * levels[:-1]
    else:
        bands[1, :-1], driven[1:] = -1 - change, (change / pole)[:, None] * levels[:-1]
    state = scipy.linalg.lapack.ztbtrs(bands, driven, uplo="U" if backwards else "L", diag="U")[0]
    if at is edges:
        return np.asarray(state)
    last = np.maximum(edges.searchsorted(at) - 1, 0)
    since = np.expm1(pole * np.maximum(at - edges[last], 0))[:, None]
    return np.asarray(state[last] * (1 + since) + levels[last] * since / pole)
