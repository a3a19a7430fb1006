"""Slowly moving the delay after the period of a held orbit, for a circuit that drifts."""

from dataclasses import dataclass

import numpy as np

from tdas.base.arrays import Array, delayed_difference
from tdas.base.errors import InputError
from tdas.base.tables import Table
from tdas.base.units import positive, whole
from tdas.controller.settings import Control, settle

_HELD = 0.1  # of the signal's rms: if a shift in time leaves more of the difference, no orbit is held
_LOOKED_AT = 6  # periods
MOST_TICKS = 1 << 15
"""That are looked at; half of the smallest sample ring."""


@dataclass(frozen=True)
class Tracking:
    """The `[tracking]` table."""

    every: int = 20
    """Periods between two corrections."""
    limit: float = 0.05
    """The largest change in all, as a share of the delay that was set."""

    def __post_init__(self) -> None:
        whole(self.every, "tracking.every", _LOOKED_AT + 2, 10**6)
        settle(self, limit=positive(self.limit, "share", "tracking.limit"))
        if self.limit > 0.3:
            raise InputError("tracking.limit is a share of the delay, at most 0.3. Write 5% or 0.05.")


class Tracker:
    """`due` is the tick of its next look."""

    def __init__(self, settings: Tracking, rate: float) -> None:
        self._settings, self._rate = settings, rate
        self._anchor = self._latest = 0.0
        self.due = 0

    def rows_wanted(self, control: Control) -> int:
        """How many of the latest ticks `look` needs."""
        return min(round((_LOOKED_AT + 1) * control.delay * self._rate), MOST_TICKS)

    def look(self, tick: int, control: Control, time: Array, signal: Array) -> Table | None:
        """The period that the signal has, as a change of the settings, if an orbit is held."""
        self.due = tick + round(self._settings.every * control.delay * self._rate)
        if control.delay != self._latest:  # set by hand
            self._anchor = self._latest = control.delay
        time, signal = time[np.isfinite(signal)], signal[np.isfinite(signal)]
        late = time > time[0] + control.delay if len(time) else np.empty(0, bool)
        if not control.active or late.sum() < 16:
            return None
        slope = np.gradient(signal, time)
        change = delayed_difference(time, signal, control.delay, late)
        slope = (slope[late] + np.interp(time[late] - control.delay, time, slope)) / 2
        shift = -float(change @ slope / (slope @ slope + 1e-300))
        if not (change + shift * slope).std() < _HELD * signal.std():
            return None
        room = self._settings.limit * self._anchor
        self._latest = min(max(control.delay + shift, self._anchor - room), self._anchor + room)
        return {"tracking": self._latest}
