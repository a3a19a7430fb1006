"""Timing statistics in constant memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdas.records.recording import Recording

# Bins 1 % wide from 10 ns to 100 s.
_SMALLEST, _PER_DECADE, _BINS = 1e-8, 230, 2300


def missed_share(ticks: int, missed: int) -> float:
    """The share of the ticks that were due which did not run. `ticks` counts those that did."""
    return missed / (ticks + missed) if missed else 0.0


def stalled(latency: NDArray[Any], rate: float) -> NDArray[np.bool_]:
    """The ticks whose exchange took so much longer than usual that the time of their reading is not known."""
    return np.asarray(latency > 2 * (np.median(latency) if len(latency) else 0.0) + 0.02 / rate)


class Histogram:
    """Durations in logarithmic bins."""

    def __init__(self) -> None:
        self.edges = _SMALLEST * 10 ** (np.arange(_BINS + 1) / _PER_DECADE)
        self.counts = np.zeros(_BINS, np.int64)
        self.largest = 0.0

    def add(self, seconds: NDArray[Any]) -> None:
        """Count more durations."""
        bins = np.log10(np.maximum(seconds / _SMALLEST, 1)) * _PER_DECADE
        self.counts += np.bincount(np.minimum(bins.astype(int), _BINS - 1), minlength=_BINS)
        self.largest = float(seconds.max(initial=self.largest))

    def percentile(self, percent: float) -> float:
        """A percentile, good to 1 %. Anything under 10 ns counts as zero."""
        index = int(np.searchsorted(self.counts.cumsum(), self.counts.sum() * percent / 100))
        return min(float(self.edges[index]) * 1.005, self.largest) if index else 0.0


class Timing:
    """How well a loop kept time."""

    def __init__(self) -> None:
        self.lateness, self.latency = Histogram(), Histogram()
        self.ticks = self.missed = 0

    @classmethod
    def of(cls, recording: Recording) -> "Timing":
        """The timing of a whole log."""
        timing = cls()
        for block in recording.blocks("lateness", "latency", "missed"):
            timing.add(block)
        return timing

    def add(self, columns: Mapping[str, NDArray[Any]]) -> None:
        """Count more rows."""
        self.lateness.add(columns["lateness"])
        self.latency.add(columns["latency"])
        self.ticks += len(columns["missed"])
        self.missed += int(columns["missed"].sum())

    @property
    def io_latency(self) -> float:
        """The median time from reading to writing, in s."""
        return self.latency.percentile(50)

    @property
    def jitter(self) -> dict[str, float]:
        """Percentiles of how late the ticks began, in s."""
        percentiles = {f"p{p:g}": self.lateness.percentile(p) for p in (50, 90, 99, 99.9)}
        return {**percentiles, "max": self.lateness.largest}
