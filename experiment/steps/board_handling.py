"""Handling a circuit through the board. The host hears of a tick some periods late, so whatever must happen within
a period is sent ahead as a sequence, which the board times and ends by itself.
"""

import math
from collections.abc import Callable

from tdas.analysis.measurement.identification.probing import CHIPS_PER_PERIOD
from tdas.base.tables import Table
from tdas.controller.board.units import Probe
from tdas.experiment.running.session import Session
from tdas.experiment.running.settings_in_force import Cue
from tdas.experiment.steps.handling import STRONGEST_KICK, Handler, Trial

_LONGEST_SHAKE, _LONGEST_RELEASE = 6, 20  # periods, which cost next to nothing here


def handler_for(session: Session) -> Handler:
    """The kind that suits the session's engine."""
    return BoardHandler(session) if session.board else Handler(session)


class BoardHandler(Handler):
    """`Handler` documents the methods."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        assert session.board
        self.max_gain = session.board.units.max_gain

    def hold(self, gain: float, delay: float, level: float, limit: float, patience: float = 10) -> bool:
        self._play(Cue({"gain": gain, "delay": delay, "enabled": True, "bias": 0.0}))  # patience counts from here
        return super().hold(gain, delay, level, limit, patience)

    def dither(self, size: float, limit: float, ceiling: float = math.inf) -> None:
        chip = max(1, round(self.period * self.rate / CHIPS_PER_PERIOD))
        self._play(Cue({}, probe=Probe(size, chip, window=self._window(ceiling))), Cue({}, self._ticks(limit)))

    def tap(self, size: float, width: float) -> None:
        self._play(*self._tap(size, width))

    def release(self, size: float, width: float, ceiling: float) -> None:
        free = Cue({"enabled": False}, self._ticks(0.5), Probe(window=self._window(ceiling), ends=True))
        self._play(*self._tap(size, width), free, Cue({"enabled": True}, self._ticks(_LONGEST_RELEASE)))

    def interlude(self, size: float, width: float, settings: Table, seconds: float) -> tuple[float, float]:
        """Tap, run other settings for so long, and switch back. Return when they began and ended."""
        back = {key: getattr(self.session.control, key) for key in settings}
        *_, start, stop = self._play(*self._tap(size, width), Cue(settings), Cue(back, round(seconds * self.rate)))
        return start, stop

    def shake(self, size: float, limit: float, level: float) -> float:
        start, stop = self._play(self._shaking(size, level), Cue({}, self._ticks(limit)))
        return (stop - start) / self.period

    def try_setting(self, gain: float, delay: float, level: float, cap: float, size: float) -> Trial:
        back = {"gain": self.session.control.gain, "delay": self.session.control.delay}
        length = math.ceil(24 + 4 * delay / self.period)
        for _ in range(8):
            self.take()
            shaken, start, stop = self._play(
                self._shaking(size, level),
                Cue(
                    {"gain": gain, "delay": delay},
                    self._ticks(_LONGEST_SHAKE),
                    Probe(window=self._window(cap), ends=True),
                ),
                Cue(back, self._ticks(length)),
            )
            record = self.gathered
            reached = abs(record.signal[record.time < start][-self._ticks(1) :] - self.centre).max(initial=0.0)
            if reached > 0.6 * level or size >= self.headroom:
                size /= 1.5 if start - shaken < 1.2 * self.period else 1
                break
            size = min(size * min(max(level / (reached + 1e-300), 1.3), 4), self.headroom)
            self.hold(back["gain"], back["delay"], level / 2, 70)
        record = record.part(record.time >= start)
        loud = record.time[abs(record.signal - self.centre) > max(level / 30, 5 * self.noise)]
        quick = len(loud) > 0 and loud[-1] - start < 4 * delay + 8 * self.period < stop - start
        return Trial(start, size, bool(quick))

    def kick_setting(self, gain: float, delay: float, start: float, kicks: Callable[[], None]) -> float:
        (start,) = self._play(Cue({"gain": gain, "delay": delay}))
        kicks()
        return start

    def _play(self, *cues: Cue) -> list[float]:
        """Run until the last has begun. Return when each did."""
        begun = self.session.play(cues)
        self.step(0.0)
        return begun

    def _ticks(self, periods: float) -> int:
        return max(round(periods * self.period * self.rate), 1)

    def _window(self, ceiling: float) -> tuple[float, float] | None:
        return None if math.isinf(ceiling) else (self.centre - ceiling, self.centre + ceiling)

    def _tap(self, size: float, width: float) -> tuple[Cue, Cue]:
        size = math.copysign(min(abs(size), STRONGEST_KICK * self.headroom), size)
        return Cue({"kick": size}), Cue({"kick": 0.0}, max(round(width * self.rate), 1))

    def _shaking(self, size: float, level: float) -> Cue:
        return Cue({}, probe=Probe(size, self.period * self.rate / 2, True, self._window(level), ends=True))
