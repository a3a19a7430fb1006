"""The subject of a fit: some channels of a record, from which windows are cut, averaged down and fitted.

Averaging over equal bins changes the amplitude and phase of each mode but not its exponent, and makes the fit quick.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.free_modes.mode_fit import ModeFit, fit_modes
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES, Trace

SAMPLES_PER_PERIOD = 16
"""Finer data are averaged down to this, which still resolves the fifth harmonic."""
_SAMPLES_PER_WINDOW = 120  # but so many are kept of a window, so that a quick decay is not averaged away


class Subject(NamedTuple):
    """What is to be fitted."""

    trace: Trace
    channels: Sequence[int]
    """The main one first."""
    period: float
    """Of the oscillation, roughly, in s."""
    lines: Sequence[float]
    """The frequencies of steady lines such as hum, in Hz."""

    def bin_width(self, span: float) -> float:
        """The time over which the samples of a window of that span are averaged, in s."""
        return min(self.period / SAMPLES_PER_PERIOD, span / _SAMPLES_PER_WINDOW)

    def samples(self, start: float, stop: float) -> Trace | None:
        """The averaged samples between two times, in either order. None if too few, or if a channel is constant."""
        part = self.trace.between(start, stop)
        part = part._replace(values=part.values[:, self.channels])
        if len(part.time) < FEWEST_SAMPLES or not np.ptp(part.values, axis=0).all():
            return None
        part = part.averaged(self.bin_width(abs(stop - start)))
        return part if len(part.time) >= FEWEST_SAMPLES else None

    def fit(self, start: float, stop: float, *, max_modes: int, modes_only: bool = False) -> ModeFit | None:
        """The fit between two times. None if it shows only noise. With `modes_only`, it has no other kind of term."""
        part = self.samples(start, stop)
        if part is None:
            return None
        found = fit_modes(part, self.lines, max_modes=max_modes, modes_only=modes_only)
        return found if found and found.is_signal else None
