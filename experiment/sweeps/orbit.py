"""Measuring settings on a periodic orbit, for a sweep: hold it, tap it, switch over, and catch it again."""

from tdas.base.errors import NoSolutionError
from tdas.controller.settings import Control
from tdas.experiment.orbit.handling import OrbitHandler
from tdas.experiment.orbit.kicking import Tapper
from tdas.experiment.orbit.learning import Learner
from tdas.experiment.running.session import Session
from tdas.experiment.steps.board_handling import handler_for

_RUN = 16  # periods of each setting


class OrbitMeter:
    """The caller keeps `running` around `measure`. `hold` is a setting that catches the orbit."""

    def __init__(self, session: Session, hold: Control) -> None:
        self._hold, circuit = hold, handler_for(session)
        with session.continuous():
            circuit.watch_chaos()
        free = circuit.take().with_readings()
        order = max(round(hold.delay / circuit.period), 1)
        learner = Learner(circuit, free, hold.delay, order)
        learner.find_answer(session.note)
        self._orbit = OrbitHandler(circuit, hold.delay, order, learner.plants[0].signal, learner.seen)
        self._tapper, self.running = Tapper(self._orbit, learner.tap_size), self._orbit.running

    def measure(self, gain: float, delay: float) -> tuple[int, int]:
        """Try a setting, and return the ticks at which it began and ended."""
        orbit, hold = self._orbit, self._hold
        piece = (
            orbit.recover(hold)
            and orbit.run(8)
            and self._tapper.piece(hold, hold.changed({"gain": gain, "delay": delay}), _RUN, self._tapper.size)
        )
        if not piece:
            raise NoSolutionError(
                f"The setting gain {hold.gain:.4g}, delay {hold.delay:.6g} s does not catch the orbit. Put one that "
                "does in [control]; `tdas tune --orbit N` finds it.",
                "not held",
            )
        return round(piece.start * orbit.circuit.rate), round(piece.stop * orbit.circuit.rate)
