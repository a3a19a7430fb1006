"""Catching a periodic orbit, keeping it, and matching the delay to its period.

A setting is switched on at a close return, where its force is small, and off again if the signal goes beyond the free
motion's reach. Through a board both happen some periods late. A start is then no better than any other, so every
search here allows for many of them.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tdas.analysis.measurement.orbits.floquet import NEAR
from tdas.analysis.measurement.orbits.stroboscopic_map import StroboscopicMap
from tdas.controller.settings import Control
from tdas.experiment.orbit.conditions import (
    DRIFT,
    STEADY,
    CloseReturn,
    Strayed,
    Target,
    has_escaped,
    is_on_orbit,
    stroboscopic,
)
from tdas.experiment.orbit.learning import OrbitModel, require_chaos
from tdas.experiment.steps.circuit import Circuit
from tdas.experiment.steps.players import Outcome
from tdas.experiment.steps.steps import Band, Hold, Release, Step

_MARGIN = 0.12  # of the free motion's half range, on either side of it
_LONGEST_WAIT = 30  # periods, for a close return
_LONGEST_ATTEMPT = 120  # periods
_PROGRESS = 0.8  # of the least mismatch so far
_SETTLING = 14  # periods, after a change of the setting
_MATCHED = 2e-4  # of the period: a smaller correction of the delay is the last
_FOLLOWING = (0.08, 0.6, 6.0)  # how much of a change of the delay the period fails to follow: least, usual and most
_LARGEST_MOVE = DRIFT / 6  # of the delay, at once; a larger one may lose the orbit
_MOST_DELAYS, _MOST_CATCHES = 8, 16
_PATIENCE = 14  # periods without progress, for a setting that has held the orbit before


def next_delay(tries: Sequence[tuple[float, float]]) -> float:
    """From delays, each with how much longer the circuit's period was under it: the delay at which both agree.

    The period follows the delay part of the way, or moves against it. The last three tries show how far.
    """
    least, usual, most = _FOLLOWING
    delays, gaps = (np.array(tries[-3:]) - np.mean(tries[-3:], axis=0)).T
    slope = min(max(-float(delays @ gaps / (delays @ delays)), least), most) if delays.any() else usual
    delay, gap = tries[-1]
    return delay + float(np.clip(gap / slope, -_LARGEST_MOVE * delay, _LARGEST_MOVE * delay))


def _reach(signal: np.ndarray) -> Band:
    margin = _MARGIN * float(np.ptp(signal)) / 2
    return Band(float(signal.min()) - margin, float(signal.max()) + margin)


class OrbitHolder:
    """Works on the orbit that a model describes. A setting's delay is taken as the orbit's period.

    The caller keeps it `running` around each other method.
    """

    def __init__(self, circuit: Circuit, model: OrbitModel) -> None:
        shape = model.plants[0].signal
        size = float(shape.std())
        self._circuit, self._period = circuit, model.period
        floor = math.sqrt(2) * circuit.free.noise / size
        self._target = Target(model.turns, shape, size, floor, _reach(model.readings.signal))

    @property
    def target(self) -> Target:
        """What is known of the orbit. Holding it improves that."""
        return self._target

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Keep the loop going. A real circuit ran free in the pause before, so the law's history must fill again."""
        with self._circuit.running():
            if not self._circuit.player.session.engine.virtual:
                self.release(STEADY)
            yield

    def run(self, period: float, *steps: Step) -> Outcome:
        """Carry out steps that are counted in periods of the orbit."""
        return self._circuit.knowing(period=period).run(*steps)

    def release(self, periods: float) -> None:
        """Let the circuit run free."""
        self.run(self._period, Release(periods))

    def hold(self, setting: Control, periods: float, most_mismatch: float = math.inf) -> bool:
        """Run a setting. Return False, with control off, if the signal strays."""
        strayed = Strayed(self._target, setting.delay, most_mismatch)
        if self.run(setting.delay, Hold(setting, periods, until=strayed)).was_met:
            self.release(0)
            return False
        return True

    def is_holding(self, setting: Control, periods: int = STEADY) -> bool:
        """Whether the last so many periods were on the orbit."""
        return is_on_orbit(self._last(periods + 1, setting), self._target, setting.delay, periods)

    def attempt(self, setting: Control, patience: int, *, follow: bool = False, wait: bool = True) -> Control | None:
        """Run a setting, and return it once it has caught the orbit. None if it comes no nearer for `patience` periods.

        With `follow`, the delay moves after the signal's period once that is nearly steady. With `wait`, the setting is
        switched on at a close return.
        """
        if wait and not self.is_holding(setting, 2):
            self._await_return(setting.delay)
        levels, least, last_progress = list[float](), math.inf, 0
        while len(levels) < min(_LONGEST_ATTEMPT, last_progress + patience) and self.hold(setting, 1):
            seen = self._last(STEADY + 1, setting)
            if len(levels) >= STEADY and is_on_orbit(seen, self._target, setting.delay):
                return setting
            levels.append(float(seen.mismatch[-1]) if seen else 1.0)
            if len(levels) >= STEADY and (level := float(np.mean(levels[-STEADY:]))) < _PROGRESS * least:
                least, last_progress = level, len(levels) if level < NEAR else 0
            if follow and seen and len(levels) % STEADY == 0 and seen.mismatch[-3:].max() < NEAR / 3:
                setting = setting.changed({"delay": seen.own_period(2)})  # the model gives it only roughly
        return None

    def match_delay(self, setting: Control) -> Control | None:
        """Move the delay to the period that the circuit then has (Kittel, Parisi and Pyragas 1995). None if lost."""
        tries, settling = list[tuple[float, float]](), _SETTLING / (1 - setting.memory / 2)
        for _ in range(_MOST_DELAYS):
            if not (self.hold(setting, settling) and (self.is_holding(setting) or self.attempt(setting, 20))):
                return None
            seen = self._last(9, setting)
            assert seen
            tries.append((setting.delay, seen.own_period(6) - setting.delay))
            setting = setting.changed({"delay": next_delay(tries)})
            if len(tries) > 1 and abs(setting.delay / tries[-1][0] - 1) < _MATCHED:
                break
        self.hold(setting, 0)
        if seen := self._last(9, setting):
            floor = min(self._target.floor, float(np.median(seen.mismatch)))
            self._target = dataclasses.replace(self._target, size=float(seen.sizes[-1]), floor=floor)
        return setting

    def recover(self, hold: Control) -> bool:
        """Catch the orbit again, with a setting that has held it before."""
        for periods in range(_SETTLING):  # from nearby, it needs no close return
            # For one period the mismatch still shows what came before.
            if not self.hold(hold, 1, most_mismatch=3 * NEAR if periods else math.inf):
                break
            if periods > 1 and self.is_holding(hold, 2):
                return True
        return any(self.attempt(hold, _PATIENCE) for _ in range(_MOST_CATCHES))

    def _last(self, periods: float, setting: Control) -> StroboscopicMap | None:
        return stroboscopic(self._circuit.recent, setting.delay, periods)

    def _await_return(self, period: float) -> None:
        """Let the circuit run free until it passes near the orbit. If it never does, it may have left its attractor."""
        target = self._target
        outcome = self.run(period, Release(_LONGEST_WAIT, until=CloseReturn(target, period)))
        recent = self._circuit.recent
        if not outcome.was_met:
            require_chaos(recent.signal[len(recent.signal) // 2 :], target.size)
        elif has_escaped(recent, target.reach, since := recent.time[-1] - period):
            # It runs free on a twin of the attractor, as Chua's circuit can, and the twin has such an orbit too.
            twin = _reach(recent.signal[recent.time > since])
            reach = Band(min(target.reach.low, twin.low), max(target.reach.high, twin.high))
            self._target = dataclasses.replace(target, reach=reach)
