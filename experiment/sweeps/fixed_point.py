"""Measuring one setting on the circuit itself, stable or not: hold, shake, switch over, stop in time."""

from typing import NamedTuple

from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.model import Model
from tdas.analysis.prediction.design import design
from tdas.base.errors import InputError, NoSolutionError
from tdas.controller.settings import Control
from tdas.experiment.description.model import Experiment
from tdas.experiment.running.session import Session
from tdas.experiment.steps.board_handling import handler_for
from tdas.experiment.steps.handling import Trial, require_headroom

_KICKS = 4
_LINEAR = 0.2  # of the limit cycle; a cubic loss is 4 % of the growth there


def holding_setting(experiment: Experiment) -> Control:
    """What holds the circuit between points: the experiment's own setting, or one designed for its plant."""
    require_headroom(experiment)
    stated, control = experiment.stated_plant(), experiment.control
    if control and control.gain:
        return control.changed({"enabled": True})
    if stated is None:
        raise InputError("A setting must hold the circuit between points. Add [control], or run `tdas tune` first.")
    control = control or Control(0.0, 1.0)
    found = design(Model.of(stated.plant, control, experiment.loop.rate, stated.io_latency or 0.0))
    return control.changed({"gain": found.gain, "delay": found.delay, "enabled": True})


class Point(NamedTuple):
    """One measured setting."""

    tick: int
    """At which it was switched on."""
    record: Record
    kicked: bool


class PointMeter:
    """Measures settings one after another. The caller keeps the session `continuous` around each."""

    def __init__(self, session: Session, hold: Control) -> None:
        self._session, self._hold, self._circuit = session, hold, handler_for(session)
        self._size = 0.0  # of the shaking, for unit amplitude

    def _largest(self, gain: float) -> float:
        """The amplitude up to which both the circuit and the output stay linear."""
        circuit = self._circuit
        linear = max(circuit.free, 300 * circuit.noise) if circuit.stable else _LINEAR * circuit.free
        return min(linear, 0.4 * circuit.headroom * (1 - abs(self._hold.memory)) / (abs(gain) or 1e-300))

    def measure(self, gain: float, delay: float) -> Point:
        """Try a setting."""
        circuit, hold = self._circuit, self._hold
        if not circuit.period:
            self._session.retune(**{key: getattr(hold, key) for key in ("latency", "cutoff", "memory", "phase")})
            circuit.watch(ceiling=2 * circuit.headroom / abs(hold.gain))
            self._size = 0.5 * abs(hold.gain)
            self._settle(0.0)
            circuit.take()
            circuit.step(2 * circuit.period)
            circuit.centre = float(circuit.take().with_readings().signal.mean())
        cap = min(self._largest(gain), 3 * self._largest(hold.gain))
        trial, level = self._try(gain, delay, cap, 0.3)
        if circuit.amplitude < level / 5 and level < 200 * circuit.noise:  # it decays: start louder, to see more of it
            trial, level = self._try(gain, delay, cap, 0.7)
        for share in (0.3, 0.01):  # a growth so quick that it was over too soon needs a fainter start
            if self._session.time - trial.start < delay + 3 * circuit.period and level > 1.01 * share * cap:
                trial, level = self._try(gain, delay, cap, share)
        start, ceiling = trial.start, cap + 3 * circuit.noise
        if trial.quick:  # one decay is too short to show its exponents well
            start = circuit.kick_setting(gain, delay, start, lambda: circuit.kick(trial.size, _KICKS, level, ceiling))
        record = circuit.take()
        return Point(round(start * circuit.rate), record.part(record.time > start - 0.5 / circuit.rate), trial.quick)

    def _try(self, gain: float, delay: float, cap: float, share: float) -> tuple[Trial, float]:
        """Run the setting from `share` of the amplitude `cap`. Return how that went, and from which amplitude."""
        circuit = self._circuit
        level = max(share * cap, min(3 * circuit.noise, 0.3 * cap))
        self._settle(level / 2)
        trial = circuit.try_setting(gain, delay, level, cap + 3 * circuit.noise, self._size * level)
        self._size = trial.size / level
        return trial, level

    def _settle(self, level: float) -> None:
        circuit, hold = self._circuit, self._hold
        level = max(level or self._largest(hold.gain) / 20, 1.5 * circuit.noise)
        if (
            not circuit.hold(hold.gain, hold.delay, level, 150)
            and circuit.amplitude > 0.3 * circuit.free
            and not circuit.stable
        ):
            raise NoSolutionError(
                f"The setting gain {hold.gain:.4g}, delay {hold.delay:.4g} s does not bring the circuit back to its "
                "fixed point. Put one that does in [control]; `tdas tune` finds it.",
                "not held",
            )
