"""Sending a held circuit briefly away from its orbit, to see how it leaves or returns under some setting."""

from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.orbits.floquet import NEAR
from tdas.base.arrays import Array
from tdas.controller.settings import Control
from tdas.experiment.orbit.handling import OrbitHandler, settings_of
from tdas.experiment.steps.board_handling import BoardHandler

_WIDTH = 1 / 6  # of a turn
_EXCURSION = 0.12  # the mismatch that a piece should reach: clear of the noise, and still linear
_STRAYED = 1.4 * NEAR  # and at which it is ended
_CLEAR = 4.0  # times the noise: a piece that stays below this says nothing
_FADED = 1 / 20  # of its start: a decay has then been followed far enough
_FREE_TAP = 0.15  # of a tap under control, as without control the deviation grows by itself
_SHORTEST, _USUAL, _LONGEST = 4, 6, 24  # periods of a piece
_SPARE = 6  # pieces, for finding the right tap
_RESIZING = 3.0  # from one tap to the next, at most


class Piece(NamedTuple):
    """One run of a setting after a tap."""

    start: float
    stop: float
    deviations: Array
    """As `StroboscopicMap` has them, for as long as they were small."""


class Tapper:
    """`size` is a first guess of a tap's force. The caller keeps the orbit `running`."""

    def __init__(self, orbit: OrbitHandler, size: float) -> None:
        self._orbit, self.size, self._sign = orbit, size, 1.0

    def piece(self, hold: Control, trial: Control, periods: int, size: float) -> Piece | None:
        """Tap the held circuit, run `trial` for so many periods, and catch it again. None if it was lost for good."""
        orbit, circuit, self._sign = self._orbit, self._orbit.circuit, -self._sign
        tap = self._sign * size, _WIDTH * orbit.period / orbit.order
        if isinstance(circuit, BoardHandler):
            start, stop = circuit.interlude(*tap, settings_of(trial), (periods + 0.1) * orbit.period)
            orbit.gather()
        else:
            circuit.tap(*tap)
            start = circuit.session.time
            orbit.apply(trial)
            orbit.run(periods + 0.3, _STRAYED)  # a little more, so that the last period is whole
            stop = circuit.session.time
        deviations = np.empty((0, 0))
        if seen := orbit.strobe_between(start, stop):
            deviations = seen.deviations[: int(np.argmin(np.append(seen.mismatch < NEAR, False)))]
        return Piece(start, stop, deviations) if orbit.recover(hold) else None

    def pieces(self, hold: Control, trial: Control, count: int) -> list[Array] | None:
        """The deviations of so many pieces. Their taps and lengths are adjusted until they span the linear range."""
        found, floor = list[Array](), self._orbit.floor
        size, periods = (self.size, _USUAL) if trial.active else (_FREE_TAP * self.size, _SHORTEST)
        for _ in range(count + _SPARE):
            if (piece := self.piece(hold, trial, periods, size)) is None:
                return None
            levels = np.array([np.sqrt((row**2).mean()) for row in piece.deviations]) / self._orbit.size
            if len(levels) >= 2 and levels.max() > _CLEAR * floor:
                found.append(piece.deviations)
            if len(found) >= count:
                break
            if len(levels) < periods - 1:  # it got too far
                size, periods = size / _RESIZING, max(len(levels) + 2, _SHORTEST)
            elif levels[-1] > levels[0]:  # a growth: from just above the noise, for longer if it stayed small
                if levels[-1] < _EXCURSION / _RESIZING:
                    periods += min(periods // 2, _SHORTEST)
                if levels[0] < 2 * floor:
                    size *= 2
            else:  # a decay: from the edge of the linear range, for longer if it had not faded
                size *= float(np.clip(_EXCURSION / (levels[:2].max() + 1e-9), 1 / _RESIZING, _RESIZING))
                if levels[-2:].max() > max(_FADED * levels[0], 2 * floor):
                    periods = min(periods + _USUAL - 1, _LONGEST)
                if trial.active:
                    self.size = size
        return found
