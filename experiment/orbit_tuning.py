"""From an unknown chaotic circuit to a held periodic orbit. docs/orbits.md describes the steps."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdas.analysis.measurement.floquet import allow_for_memory, exponent_of
from tdas.analysis.measurement.glance import noise_of
from tdas.analysis.measurement.modes import Mode
from tdas.analysis.measurement.strobe import Return, close_returns
from tdas.analysis.prediction.orbits import ApproximateOrbit
from tdas.base.display import Rows, Shown, flat
from tdas.base.errors import NoSolutionError
from tdas.base.files import PathLike
from tdas.base.units import show
from tdas.controller.settings import Control
from tdas.experiment.board_handling import handler_for
from tdas.experiment.model import Experiment
from tdas.experiment.orbit_handling import OrbitHandler
from tdas.experiment.orbit_learning import Learner
from tdas.experiment.orbit_search import alike, best_settings, catch, describe
from tdas.experiment.session import Session, SessionOptions

_WATCHES = (60, 100, 100)  # turns of free motion, until there is a close return
_FEWEST_TICKS = 12  # in a turn
_NONINVASIVE = 0.005  # of gain × signal: if more force is left, the delay is matched once more
_HELD_PROBE = 100  # turns
_TAPS = 4
_RELEASES = 6
_OTHER_GAINS = (0.8, 0.6, 1.25)  # times the chosen one


@dataclass(frozen=True, repr=False)
class OrbitTuning(Shown):
    """What `tune` found of an orbit. The exponents are Floquet exponents."""

    order: int
    control: Control
    free: Mode | None
    """Of the orbit without control."""
    measured: Mode | None
    """Under the setting."""
    remaining_force: float
    """Its rms, over the gain times the signal's."""
    trials: tuple[tuple[float, float], ...]
    """Each gain that was measured, with its rate."""
    periods: float
    """How long it all took, in periods of the orbit."""
    experiment: Experiment = dataclasses.field(repr=False)
    """The experiment with its `[control]` and `[orbit]` filled in."""
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """As `tdas tune --orbit N --json` prints it."""
        control, free = self.control, self.free
        return {
            "orbit": self.order,
            "period": control.delay,
            **{key: getattr(control, key) for key in ("gain", "delay", "memory", "latency")},
            "plant": free and {"growth_rate": free.rate, "growth_rate_error": free.rate_error, "omega": free.omega},
            "floquet": free and vars(free),
            "measured": self.measured and vars(self.measured),
            "remaining_force": self.remaining_force,
            "trials": [{"gain": gain, "rate": rate} for gain, rate in self.trials],
            "periods": self.periods,
            "notes": list(self.notes),
        }

    def _rows(self) -> Rows:
        return [flat(self.summary())]

    def __str__(self) -> str:
        control = self.control
        lines = [
            f"orbit        period {self.order}, {show(control.delay, 's', 6)}",
            f"free         {self.free or 'not measured'}",
            f"recommended  {describe(control)}",
            f"measured     {self.measured or 'too quick or quiet to fit'}",
            "other gains  " + ", ".join(f"{gain:.3g}: {rate:+.3g}/s" for gain, rate in self.trials),
            f"force left   {self.remaining_force:.2%} of gain × signal",
        ]
        return "\n".join([*lines, *self.notes])


def tune_orbit(experiment: Experiment, log: PathLike | None, order: int, say: Callable[[str], object]) -> OrbitTuning:
    """`tune`, for the orbit of so many turns."""
    with Session(experiment.without_control(), log, options=SessionOptions("tune")) as session:
        try:
            return _Tuner(session, order, say).run(experiment)
        except NoSolutionError as failure:
            session.note(str(failure))
            session.close()
            raise


class _Tuner:
    """`say` hears of progress."""

    def __init__(self, session: Session, order: int, say: Callable[[str], object]) -> None:
        self._session, self._order, self._listener, self.circuit = session, order, say, handler_for(session)
        self._notes: list[str] = []
        self._nudge = 0.0

    def run(self, experiment: Experiment) -> OrbitTuning:
        """All the steps. `experiment` is the one to complete."""
        learner = self._watch()
        orbit, hold = catch(learner, self._say)
        self._say(f"Holding an orbit of {show(hold.delay, 's', 6)}. Releasing it, and trying other gains.")
        control, measured = self._refine(orbit, learner, hold)
        free = self._exponent(orbit, hold, hold.changed({"enabled": False}), _RELEASES)
        rates = self._other_gains(orbit, hold, control)
        if (remaining := self._remaining_force(orbit, control)) > _NONINVASIVE:
            with self._session.continuous():
                control = orbit.match_delay(control) or control
            orbit.period, hold = control.delay, hold.changed({"delay": control.delay})
            remaining = self._remaining_force(orbit, control)
        if remaining > 2 * _NONINVASIVE:
            self._notes.append(f"A force of {remaining:.1%} of gain × signal remains: noise, or a deformed orbit.")
        if not self._catches(orbit, control):
            self._notes.append(
                "Switched on at an arbitrary moment, this setting did not catch the orbit within 100 periods. "
                "A run may take long to catch it, or need another start; narrower limits on the output can help."
            )
        table = None
        if measured:
            rates[control.gain] = measured.rate
        if free and rates:
            trials = [(control.changed({"gain": gain}), rate) for gain, rate in rates.items()]
            fitted = ApproximateOrbit.fitted(control.delay, free.exponent, trials)
            values = (free.rate, free.rate_error, free.omega, fitted.chi, fitted.error)
            keys = ("growth_rate", "growth_rate_error", "omega", "chi", "rate_error")
            table = {"period": control.delay, **{key: float(f"{x:.6g}") for key, x in zip(keys, values, strict=True)}}
            self._session.log_event("orbit", **table)
        loop = dataclasses.replace(
            experiment.loop, duration=experiment.loop.duration or float(f"{200 * control.delay:.2g}")
        )
        tuned = dataclasses.replace(experiment, loop=loop, control=control, plant=None, orbit=table, changes=())
        periods, tried = self._session.time / control.delay, tuple(sorted(rates.items()))
        return OrbitTuning(self._order, control, free, measured, remaining, tried, periods, tuned, tuple(self._notes))

    def _say(self, message: str) -> None:
        self._session.note(message)
        self._listener(message)

    def _watch(self) -> Learner:
        circuit = self.circuit
        self._say("Watching the free circuit for close returns.")
        with self._session.continuous():
            circuit.watch_chaos()
        if circuit.stable:
            raise NoSolutionError("The circuit comes to rest by itself, so it has no orbit to hold.", "no orbit")
        for turns in _WATCHES:
            with self._session.continuous():
                for _ in range(turns // 10):
                    circuit.step(10 * circuit.period)
            record = circuit.gathered.cleaned().sound()
            returns = close_returns(record.time, record.signal)
            wanted = next((r for r in returns if r.order == self._order), None)
            if wanted or self._order == 1:
                break
        if wanted is None:  # a circuit on a doubled cycle never comes near the orbit that it has doubled from
            longer = next((r for r in returns if r.order % self._order == 0), None)
            if longer is None and self._order == 1:
                longer = Return(1, circuit.period, 1.0, float(record.signal.std()))
            if longer is None:
                seen = ", ".join(f"period {r.order} of {show(r.period, 's')}" for r in returns) or "none"
                raise NoSolutionError(
                    f"In {sum(_WATCHES)} turns the free signal never nearly repeated after {self._order}. Its close "
                    f"returns: {seen}. Ask for one of those, or try another probe.",
                    "no orbit",
                )
            wanted = Return(self._order, longer.period * self._order / longer.order, longer.mismatch, longer.size)
        circuit.period = wanted.period / self._order
        circuit.noise = min(circuit.noise, noise_of(record, circuit.period))
        if circuit.period * circuit.rate < _FEWEST_TICKS:
            raise NoSolutionError(
                f"There are too few readings in a turn to hold an orbit. Set loop.rate to "
                f"{show(30 / circuit.period, 'Hz')} or more if the loop can keep that, or slow the circuit.",
                "too few readings",
            )
        self._say(f"It nearly repeats after {show(wanted.period, 's', 4)}.")
        return Learner(circuit, record, wanted.period, self._order)

    def _refine(self, orbit: OrbitHandler, learner: Learner, hold: Control) -> tuple[Control, Mode | None]:
        """Probe the held orbit, which makes the model exact. Return the setting that then measures best."""
        with self._session.continuous():
            learner.probe(_HELD_PROBE)
            orbit.recover(hold)
        learner.period = hold.delay
        learner.fit()
        best = best_settings(learner)[0].control.changed({"delay": hold.delay})
        self._nudge = learner.tap_size
        measured = self._exponent(orbit, hold, hold, _TAPS)
        if not alike(best, hold) and (other := self._exponent(orbit, hold, best, _TAPS)):
            if other.rate + other.rate_error < (min(measured.rate, 0) if measured else 0):
                return best, other
        return hold, measured

    def _exponent(self, orbit: OrbitHandler, hold: Control, trial: Control, count: int) -> Mode | None:
        with self._session.continuous():
            pieces = orbit.pieces(hold, trial, count, self._nudge) if orbit.recover(hold) else None
        found = exponent_of(pieces, orbit.period, orbit.floor * orbit.size) if pieces else None
        return allow_for_memory(found, trial.memory * trial.active, orbit.period)

    def _other_gains(self, orbit: OrbitHandler, hold: Control, chosen: Control) -> dict[float, float]:
        """The rates at gains on either side of the chosen one."""
        gains = (float(f"{chosen.gain * factor:.4g}") for factor in _OTHER_GAINS)
        modes = {gain: self._exponent(orbit, hold, chosen.changed({"gain": gain}), 2) for gain in gains}
        return {gain: mode.rate for gain, mode in modes.items() if mode}

    def _catches(self, orbit: OrbitHandler, control: Control) -> bool:
        """Whether the setting finds the orbit when it is switched on at any moment, as in a run."""
        orbit.waits = False
        with self._session.continuous():
            self._session.retune(enabled=False)
            self.circuit.step(15 * orbit.period)
            try:
                return any(orbit.attempt(control, 50) for _ in range(2))
            except NoSolutionError as failure:
                self._notes.append(str(failure))
                return False

    def _remaining_force(self, orbit: OrbitHandler, control: Control) -> float:
        with self._session.continuous():
            if not (orbit.recover(control) and orbit.run(20) and orbit.is_on_orbit(orbit.strobe(6))):
                raise NoSolutionError(
                    f"The orbit was caught with gain {control.gain:.4g} and delay {show(control.delay, 's', 6)}, but "
                    "did not stay. Try less noise, less latency, or another probe.",
                    "not held",
                )
            self.circuit.step(10 * orbit.period)
        record = self.circuit.take().sound()
        return float(np.sqrt((record.force**2).mean()) / (abs(control.gain) * record.signal.std()))
