"""Handling a circuit on a periodic orbit: catching it, and matching the delay.

The caller keeps `running` around each other method.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import scipy

from tdas.analysis.measurement.orbits.floquet import NEAR, ON_ORBIT
from tdas.analysis.measurement.orbits.stroboscopic_map import StroboscopicMap
from tdas.analysis.measurement.signals.record import Record
from tdas.base.arrays import Array, delayed_difference
from tdas.base.errors import NoSolutionError
from tdas.base.tables import Table
from tdas.controller.settings import Control
from tdas.experiment.steps.handling import Handler

_ESCAPING = 1.12  # times the free motion's reach: further out, a chaotic circuit may never come back
_LEFT = (0.05, 6.0)  # times the rms that it had: no chaotic signal stays outside this for ten turns
_REMEMBERED = 28  # periods of the signal; more than the longest piece
_LOOKS = 6  # in a turn
_PHASES = 96  # in a turn, at which the signal is compared with the orbit
_LONGEST_WAIT = 30  # periods, for a close return
_CLOSE = 0.08  # of the orbit's rms
_RELENTING = 1.06  # on the closeness that is asked for, with each period of that wait
_STEADY = 4  # periods for which an orbit must repeat
_DRIFT = 0.04  # of the delay: a cycle whose own period is further off is of the loop's making
_MATCHED = 2e-4  # of the period
_SIZES = (0.6, 1.6)  # times the orbit's rms: a cycle outside this is another one
_PROGRESS = 0.8  # of the least mismatch so far
_FOLLOWING = (0.08, 0.6, 6.0)  # how much of a change of the delay the period fails to follow: least, usual and most
_SETTLING = 14  # periods, after a change of the setting
_MOST_TRIES = 8  # of a delay, or of catching the orbit again
_LONGEST_ATTEMPT = 120  # periods
_FEWEST_READINGS = 16


def require_chaos(signal: Array, rms: float) -> None:
    """Give up if a signal without control is nothing like as large as it was."""
    if len(signal) < 2 or not _LEFT[0] < signal.std() / rms < _LEFT[1]:
        raise NoSolutionError(
            "The signal no longer moves as it did, although control is off: the circuit may have been thrown off its "
            "attractor. Reset it, and tune again with narrower limits on the output, or with the circuit less chaotic.",
            "not caught",
        )


class OrbitHandler:
    """`shape` is the orbit's signal at even steps, as far as it is known; `free` a record without control.

    A setting is switched on at a close return, where its force is small, and off again if the signal goes beyond the
    free motion's reach. Through the board there is no time to wait for a return.
    """

    def __init__(self, circuit: Handler, period: float, order: int, shape: Array, free: Record) -> None:
        size = float(shape.std())
        self.circuit, self.period, self.order, self.size = circuit, period, order, size
        self._shapes = scipy.linalg.circulant(scipy.signal.resample(shape, _PHASES * order)).T  # at each phase
        middle, half = (free.signal.min() + free.signal.max()) / 2, np.ptp(free.signal) / 2
        self._bounds = middle - _ESCAPING * half, middle + _ESCAPING * half
        self._time, self._signal = np.empty(0), np.empty(0)
        self.waits = not circuit.session.board
        """Whether `attempt` waits for a close return."""
        self.floor = math.sqrt(2) * circuit.noise / size
        """The mismatch that noise leaves."""

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Keep the loop going. A real circuit ran free in the pause before, so the law's history must fill again."""
        session = self.circuit.session
        with session.continuous():
            if not session.engine.virtual:
                self.release(_STEADY)
            yield

    def apply(self, control: Control) -> None:
        """Switch a setting on."""
        self.circuit.session.retune(**settings_of(control))

    def run(self, periods: float, within: float = math.inf) -> bool:
        """Run on. Return False, with control off, once the signal is too far out or its difference not `within`."""
        step = self.period / self.order / (_LOOKS if self.waits else 1)
        end = self.circuit.session.time + periods * self.period
        while self.circuit.session.time < end - step / 2:  # steps are whole ticks, so they cannot be counted
            self.circuit.step(step)
            if not self.gather() or (within < math.inf and self._difference() > within):
                self.circuit.session.retune(enabled=False)
                return False
        return True

    @property
    def _window(self) -> int:
        return max(round(self.period / self.order * self.circuit.rate), 3)

    def _difference(self) -> float:
        """The rms of y(t) - y(t - period) just now, over the orbit's."""
        time, signal, late = self._time, self._signal, slice(-self._window, None)
        if not len(time) or time[-1] - time[0] < 2 * self.period:
            return 1.0
        return math.sqrt((delayed_difference(time, signal, self.period, late) ** 2).mean()) / self.size

    def _distance(self) -> float:
        """The rms of the last period less the orbit, at the best phase, over the orbit's."""
        times = self._time[-1] + self.period * np.linspace(-1, 0, len(self._shapes), endpoint=False)
        squares = (self._shapes - np.interp(times, self._time, self._signal)) ** 2
        return math.sqrt(squares.mean(axis=1).min()) / self.size

    def _await_return(self) -> None:
        self.circuit.session.retune(enabled=False)
        looks = _LOOKS * self.order
        for look in range(_LONGEST_WAIT * looks):
            inside = self.run(1 / looks)
            last = self._signal[self._time > self._time[-1] - self.period]
            if look > looks / 2 and 0.75 < last.std() / self.size < 1.3:
                if not inside and look > 3 * looks:  # it runs free on a twin of the attractor, as Chua's circuit can
                    margin = (_ESCAPING - 1) * np.ptp(last)
                    self._bounds = min(self._bounds[0], last.min() - margin), max(self._bounds[1], last.max() + margin)
                if inside and min(2 * self._difference(), self._distance()) < _CLOSE * _RELENTING ** (look / looks):
                    return
        require_chaos(self._signal[len(self._signal) // 2 :], self.size)

    def strobe(self, periods: float) -> StroboscopicMap | None:
        """Of the last so many periods, if that many have run."""
        return (
            self.strobe_between(self._time[-1] - (periods + 0.3) * self.period, math.inf) if len(self._time) else None
        )

    def strobe_between(self, start: float, stop: float) -> StroboscopicMap | None:
        """Of a span of time, if it holds two whole periods."""
        rows = (self._time >= start) & (self._time < stop)
        if rows.sum() < _FEWEST_READINGS or np.ptp(self._time[rows]) < 2.02 * self.period:
            return None
        return StroboscopicMap(self._time[rows], self._signal[rows], self.period)

    def is_on_orbit(self, seen: StroboscopicMap | None, periods: int = _STEADY) -> bool:
        """Whether it repeats, is about as large as the orbit that is wanted, and is no shorter one."""
        return bool(
            seen
            and len(seen.mismatch) >= periods
            and seen.mismatch[-periods:].max() < ON_ORBIT + 2 * self.floor
            and abs(seen.own_period(periods) / self.period - 1) < _DRIFT
            and _SIZES[0] < seen.sizes[-1] / self.size < _SIZES[1]
            and not any(seen.repeats_within(parts) for parts in range(2, self.order + 1) if self.order % parts == 0)
        )

    def attempt(self, control: Control, patience: int, *, follow: bool = False, wait: bool = True) -> Control | None:
        """Run a setting, and return it once it has caught the orbit. None if it comes no nearer for `patience` periods.

        With `follow`, the delay moves after the signal's period once that is nearly steady. With `wait`, it is
        switched on at a close return.
        """
        if wait and self.waits and not self.is_on_orbit(self.strobe(3), 2):
            self._await_return()
        self.apply(control)
        levels, best, since = list[float](), math.inf, 0
        while len(levels) < _LONGEST_ATTEMPT and len(levels) - since < patience and self.run(1):
            seen = self.strobe(_STEADY + 1)
            if len(levels) >= _STEADY and self.is_on_orbit(seen):
                return control
            levels.append(float(seen.mismatch[-1]) if seen else 1.0)
            if len(levels) >= _STEADY and (level := float(np.mean(levels[-_STEADY:]))) < _PROGRESS * best:
                best, since = level, len(levels) * (level < NEAR)
            if follow and seen and len(levels) % _STEADY == 0 and seen.mismatch[-3:].max() < NEAR / 3:
                self.period = seen.own_period(2)  # the model gives it only roughly
                self.apply(control := control.changed({"delay": self.period}))
        if not self.waits and not self._bounds[0] <= self._signal[-1] <= self._bounds[1]:
            self.release(_REMEMBERED)  # the next setting must not start from out there
            require_chaos(self._signal[len(self._signal) // 2 :], self.size)
        return None

    def release(self, periods: float) -> None:
        """Let the circuit run free."""
        self.circuit.session.retune(enabled=False)
        self.circuit.step(periods * self.period)
        self.gather()

    def match_delay(self, control: Control) -> Control | None:
        """Move the delay to the period that the circuit then has (Kittel, Parisi and Pyragas 1995). None if lost."""
        tries, settling = list[tuple[float, float]](), _SETTLING / (1 - control.memory / 2)
        for _ in range(_MOST_TRIES):
            self.apply(control)
            if not (self.run(settling) and (self.is_on_orbit(self.strobe(5)) or self.attempt(control, 20))):
                return None
            seen = self.strobe(9)
            assert seen
            tries.append((control.delay, seen.own_period(6) - control.delay))
            # The circuit's period follows the delay part of the way, or moves against it; the tries show how far.
            least, usual, most = _FOLLOWING
            slope = min(max(-_slope(tries[-3:]), least), most) if len(tries) > 1 else usual
            move = float(np.clip(tries[-1][1] / slope, -_DRIFT / 6 * self.period, _DRIFT / 6 * self.period))
            self.period = control.delay + move
            control = control.changed({"delay": self.period})
            if len(tries) > 1 and abs(move) < _MATCHED * self.period:
                break
        self.apply(control)
        if seen := self.strobe(9):
            self.size, self.floor = float(seen.sizes[-1]), min(self.floor, float(np.median(seen.mismatch)))
        self.period = control.delay
        return control

    def recover(self, hold: Control) -> bool:
        """Catch the orbit again."""
        self.apply(hold)
        for periods in range(_SETTLING):  # from nearby, it needs no close return
            if not self.run(1, 3 * NEAR if self.waits and periods else math.inf):
                break
            if periods > 1 and self.is_on_orbit(self.strobe(3), 2):
                return True
        for count in range(_MOST_TRIES if self.waits else 20):
            if self.attempt(hold, 12 if self.waits else 15):
                return True
            if not self.waits:  # the setting may hold another cycle too, so start afresh
                self.release(8 + count)
        return False

    def gather(self) -> bool:
        """Take in the new readings. Return whether they stayed within the free motion's reach."""
        time, signal, _, _ = self.circuit.take().with_readings()
        recent = self._time > (time[-1] if len(time) else 0) - _REMEMBERED * self.period
        if len(time) and len(self._time) and time[0] - self._time[-1] > self.period / 2:  # the loop has paused
            recent[:] = False
        self._time, self._signal = np.append(self._time[recent], time), np.append(self._signal[recent], signal)
        return bool(((signal < self._bounds[0]) | (signal > self._bounds[1])).sum() < 2)


def _slope(points: list[tuple[float, float]]) -> float:
    x, y = (np.array(points) - np.mean(points, axis=0)).T
    return float(x @ y / (x @ x + 1e-300))


def settings_of(control: Control) -> Table:
    """The changes that switch a session over to it."""
    return {key: getattr(control, key) for key in ("gain", "delay", "latency", "memory", "cutoff", "enabled")}
