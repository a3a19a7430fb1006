"""Handling a circuit on a periodic orbit: catching it, matching the delay, and sending it briefly away.

The caller keeps the session `continuous` around each method.
"""

import math
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.floquet import NEAR, ON_ORBIT
from tdas.analysis.measurement.strobe import Strobe
from tdas.base.arrays import Array
from tdas.base.tables import Table
from tdas.controller.settings import Control
from tdas.experiment.handling import Handler

_ESCAPING = 1.5  # times the free motion's reach: further out, a chaotic circuit may never come back
_STEADY = 4  # periods for which an orbit must repeat
_DRIFT = 0.04  # of the delay: a cycle whose own period is further off is of the loop's making
_MATCHED = 2e-5  # of the period
_EXCURSION = 0.12  # the mismatch that a piece should reach: clear of the noise, and still linear


class Attempt(NamedTuple):
    """How a setting did."""

    control: Control
    mismatch: float
    """Typical of its later periods; infinite if the signal was driven too far out."""
    caught: bool


class OrbitHandler:
    """`size` is the orbit's rms, as far as it is known; `reach` the lowest and highest value of the free signal."""

    def __init__(self, circuit: Handler, period: float, order: int, size: float, reach: tuple[float, float]) -> None:
        self.circuit, self.period, self._order, self.size = circuit, period, order, size
        middle, half = (reach[0] + reach[1]) / 2, (reach[1] - reach[0]) / 2
        self._bounds = middle - _ESCAPING * half, middle + _ESCAPING * half
        self._time, self._signal = np.empty(0), np.empty(0)
        self._sign, self._nudge = 1.0, 0.0
        self.floor = math.sqrt(2) * circuit.noise / size
        """The mismatch that noise leaves."""

    def apply(self, control: Control) -> None:
        """Switch a setting on."""
        self.circuit.session.retune(**_settings(control))

    def run(self, periods: float) -> bool:
        """Run on. Return False, with control switched off, as soon as the signal is too far out."""
        for _ in range(math.ceil(3 * periods * self._order)):
            self.circuit.step(self.period / self._order / 3)
            if not self._gather():
                self.circuit.session.retune(enabled=False)
                return False
        return True

    def strobe(self, periods: float) -> Strobe | None:
        """Of the last so many periods, if that many have run."""
        rows = self._time > self._time[-1] - (periods + 0.3) * self.period if len(self._time) else []
        if np.sum(rows) < 16 or np.ptp(self._time[rows]) < 2.1 * self.period:
            return None
        return Strobe(self._time[rows], self._signal[rows], self.period)

    def is_on_orbit(self, seen: Strobe | None, periods: int = _STEADY) -> bool:
        """Whether it repeats, is about as large as the orbit that is wanted, and is no shorter one."""
        return bool(
            seen
            and len(seen.mismatch) >= periods
            and seen.mismatch[-periods:].max() < ON_ORBIT + 2 * self.floor
            and abs(seen.own_period(periods) / self.period - 1) < _DRIFT
            and 0.6 < seen.sizes[-1] / self.size < 1.6
            and not any(seen.repeats_within(parts) for parts in range(2, self._order + 1) if self._order % parts == 0)
        )

    def attempt(self, control: Control, patience: int, limit: int = 120, *, follow: bool = False) -> Attempt:
        """Run a setting until it has caught the orbit, or has come no nearer for `patience` periods.

        With `follow`, the delay moves after the signal's period once that is nearly steady.
        """
        self.apply(control)
        levels, best, since = list[float](), math.inf, 0
        while len(levels) < limit and len(levels) - since < patience:
            if not self.run(1):
                return Attempt(control, math.inf, False)
            seen = self.strobe(_STEADY + 1)
            if len(levels) >= _STEADY and self.is_on_orbit(seen):
                return Attempt(control, 0.0, True)
            # Against the orbit's size, or a loop that merely quenches the circuit would score well.
            levels.append(
                float(seen.mismatch[-1] + abs(math.log(seen.sizes[-1] / self.size + 1e-9)) / 2) if seen else 1.0
            )
            if len(levels) >= _STEADY and (level := float(np.mean(levels[-_STEADY:]))) < 0.8 * best:
                best, since = level, len(levels) * (level < NEAR)
            if seen and len(levels) % (_STEADY + 2) == 0 and seen.mismatch.max() < NEAR / 2 and follow:
                control = control.changed({"delay": seen.own_period(_STEADY)})  # a close return gives it only roughly
                self.apply(control)
                self.period = control.delay
        return Attempt(control, float(np.mean(levels[len(levels) // 3 :])), False)

    def match_delay(self, control: Control) -> Control | None:
        """Move the delay to the period that the circuit then has (Kittel, Parisi and Pyragas 1995). None if it is lost."""
        last: tuple[float, float] | None = None
        for _ in range(7):
            self.apply(control)
            if not (self.run(14) and (self.is_on_orbit(self.strobe(6)) or self.attempt(control, 12).caught)):
                return None
            seen = self.strobe(9)
            assert seen
            miss = seen.own_period(8) - control.delay
            if abs(miss) < max(_MATCHED * self.period, 2 * float(seen.shifts[-8:].std()) / 8):
                break
            # The circuit's period follows the delay part of the way; two tries show how far.
            slope = (last[1] - miss) / (control.delay - last[0]) if last else 1.0
            last, self.period = (control.delay, miss), control.delay + miss / min(max(slope, 0.25), 1.0)
            control = control.changed({"delay": self.period})
        if seen := self.strobe(9):
            self.size, self.floor = float(seen.sizes[-1]), min(self.floor, float(np.median(seen.mismatch)))
        self.period = control.delay
        return control

    def piece(
        self, hold: Control, trial: Control, periods: int, nudge: float
    ) -> tuple[tuple[float, float], Array] | None:
        """Tap the held circuit, run `trial` for so many periods, and catch it again.

        Return when the trial ran, and its deviations while they were small; None if the orbit was lost for good.
        """
        circuit, self._sign = self.circuit, -self._sign
        circuit.take()
        start, stop = circuit.interlude(
            self._sign * nudge, self.period / self._order / 6, _settings(trial), (periods + 0.1) * self.period
        )
        record = circuit.gathered.sound()
        self._gather()
        rows = (record.time >= start) & (record.time < stop)
        deviations = np.empty((0, 0))
        if rows.sum() > 16 and np.ptp(record.time[rows]) > 2 * self.period:
            seen = Strobe(record.time[rows], record.signal[rows], self.period)
            deviations = seen.deviations[: int(np.argmin(np.append(seen.mismatch < NEAR, False)))]
        return ((start, stop), deviations) if self.recover(hold) else None

    def recover(self, hold: Control) -> bool:
        """Catch the orbit again."""
        for _ in range(4):
            self.apply(hold)
            if self.run(2) and any(self.is_on_orbit(self.strobe(3), 2) or not self.run(1) for _ in range(12)):
                if self.circuit.session.control.enabled:
                    return True
            elif self.circuit.session.control.enabled and self.attempt(hold, 40).caught:
                return True
            self.circuit.session.retune(enabled=False)
            self.circuit.step(5 * self.period)
        return False

    def pieces(self, hold: Control, trial: Control, count: int, nudge: float) -> list[Array] | None:
        """The deviations of so many pieces. Their taps and lengths are adjusted until they span the linear range."""
        found, periods = list[Array](), 4 if not trial.active else 6
        self._nudge = self._nudge or nudge
        size = self._nudge * (1 if trial.active else 0.15)
        for _ in range(count + 4):
            if (outcome := self.piece(hold, trial, periods, size)) is None:
                return None
            levels = np.sqrt((outcome[1] ** 2).sum(axis=1) / max(outcome[1].shape[1], 1)) / self.size
            found += [outcome[1]] * bool(len(levels) >= 2 and levels.max() > 4 * self.floor)
            if len(found) >= count:
                break
            if len(levels) < periods - 1:  # it got too far
                size, periods = size / 3, max(len(levels) + 2, 4)
            elif levels[-1] > levels[0]:
                periods += min(periods, 8) // 2 * bool(levels[-1] < _EXCURSION / 3)
                size *= 2 if levels[0] < 2 * self.floor else 1
            else:
                size *= min(max(_EXCURSION / (levels[:2].max() + 1e-9), 0.3), 3)
                periods = min(periods + 5 * bool(levels[-2:].max() > max(levels[0] / 20, 2 * self.floor)), 24)
                self._nudge = size if trial.active else self._nudge
        return found

    def _gather(self) -> bool:
        time, signal, _, _ = self.circuit.take().sound()
        recent = self._time > (time[-1] if len(time) else 0) - 11 * self.period
        if len(time) and len(self._time) and time[0] - self._time[-1] > self.period / 2:  # the loop has paused
            recent[:] = False
        self._time, self._signal = np.append(self._time[recent], time), np.append(self._signal[recent], signal)
        return bool(((signal < self._bounds[0]) | (signal > self._bounds[1])).sum() < 2)


def _settings(control: Control) -> Table:
    return {key: getattr(control, key) for key in ("gain", "delay", "latency", "memory", "cutoff", "enabled")}
