"""From an unknown chaotic circuit to a held periodic orbit. docs/orbits.md describes the steps."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.orbits.floquet import allow_for_memory, exponent_of
from tdas.analysis.measurement.orbits.local_maps import has_orbit
from tdas.analysis.measurement.orbits.stroboscopic_map import Return, close_returns
from tdas.analysis.measurement.signals.period_and_noise import reading_noise
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.periodic_plant import PeriodicPlant
from tdas.analysis.prediction.orbits import ApproximateOrbit
from tdas.analysis.prediction.periodic_design import Candidate, rate_of
from tdas.base.errors import NoSolutionError
from tdas.base.files import PathLike
from tdas.base.units import show
from tdas.controller.catching import Catching
from tdas.controller.settings import Control
from tdas.experiment.description.model import Experiment
from tdas.experiment.orbit.handling import OrbitHandler
from tdas.experiment.orbit.kicking import Tapper
from tdas.experiment.orbit.learning import Learner
from tdas.experiment.orbit.result import OrbitTuning
from tdas.experiment.orbit.search import alike, best_settings, catch, describe
from tdas.experiment.running.session import Session, SessionOptions
from tdas.experiment.steps.board_handling import handler_for

_WATCHES = (60, 100, 100)  # turns of free motion, until there is a close return
_FEWEST_TICKS = 12  # in a turn
_NONINVASIVE = 0.005  # of gain × signal: if more force is left, the delay is matched once more
_HELD_PROBE = 100  # turns
_TAPS = 4
_SAME_DELAY = 3e-4  # of the period
_CLEARLY_LESS = 0.8  # of a remaining force; noise alone may account for a smaller change
_SETTLING = 20  # periods
_RUN = 200  # periods that the tuned file runs for, unless it has a duration
_STARTS = 3  # from arbitrary states, all of which must catch the orbit
_RELEASES = 6
_LOST = 15  # periods without control, after which the circuit is anywhere on its attractor
_OTHER_GAINS = (0.8, 0.6, 1.25)  # times the chosen one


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
        self._tapper: Tapper  # once the orbit is held

    def run(self, experiment: Experiment) -> OrbitTuning:
        """All the steps. `experiment` is the one to complete."""
        learner = self._watch()
        orbit, hold = catch(learner, self._say)
        self._say(f"Holding an orbit of {show(hold.delay, 's', 4)}. Probing it, releasing it, and trying other gains.")
        hold = self._probe_held(orbit, learner, hold)
        control, measured = self._choose(orbit, learner, hold)
        if control != hold and self._catches(orbit, control):
            hold = control
        free = self._exponent(orbit, hold, hold.changed({"enabled": False}), _RELEASES)
        rates = self._other_gains(orbit, hold, control) | ({control.gain: measured.rate} if measured else {})
        control, remaining = self._least_force(orbit, hold, control)
        catching = self._catching(orbit, control) or experiment.catching
        table = _orbit_table(control, free, rates) if free and rates else None
        if table:
            self._session.log_event("orbit", **table)
        duration = experiment.loop.duration or float(f"{_RUN * control.delay:.2g}")
        loop = dataclasses.replace(experiment.loop, duration=duration)
        tuned = dataclasses.replace(
            experiment, loop=loop, control=control, plant=None, orbit=table, changes=(), catching=catching
        )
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
            record = circuit.gathered.cleaned().with_readings()
            returns = _returns(record)
            wanted = next((r for r in returns if r.order == self._order), None)
            if wanted or self._order == 1:
                break
        if wanted:
            period = wanted.period
        elif longer := next((r for r in returns if r.order % self._order == 0), None):
            # A circuit on a doubled cycle never comes near the orbit that it has doubled from.
            period = longer.period * self._order / longer.order
        elif self._order == 1:
            period = circuit.period
        else:
            seen = ", ".join(f"period {r.order} of {show(r.period, 's')}" for r in returns) or "none"
            raise NoSolutionError(
                f"In {sum(_WATCHES)} turns the free signal never nearly repeated after {self._order}. Its close "
                f"returns: {seen}. Ask for one of those, or try another probe.",
                "no orbit",
            )
        circuit.period = period / self._order
        circuit.noise = min(circuit.noise, reading_noise(record, circuit.period))
        if circuit.period * circuit.rate < _FEWEST_TICKS:
            raise NoSolutionError(
                f"There are too few readings in a turn to hold an orbit. Set loop.rate to "
                f"{show(30 / circuit.period, 'Hz')} or more if the loop can keep that, or slow the circuit.",
                "too few readings",
            )
        self._say(f"It nearly repeats after {show(period, 's', 4)}.")
        return Learner(circuit, record, period, self._order)

    def _probe_held(self, orbit: OrbitHandler, learner: Learner, hold: Control) -> Control:
        """Passes so near the orbit make the model precise. Return the setting with the better of two delays.

        Under a high gain the circuit's period follows the delay and says little, while the model's stays right.
        """
        with orbit.running():
            orbit.recover(hold)
            learner.probe(_HELD_PROBE)
        learner.period = hold.delay
        learner.fit()
        self._tapper = Tapper(orbit, learner.tap_size)
        if abs(learner.period / hold.delay - 1) > _SAME_DELAY:
            other = hold.changed({"delay": learner.period})
            if _CLEARLY_LESS * self._force(orbit, other, other) < self._force(orbit, hold, hold):
                hold = other
        orbit.period = hold.delay
        return hold

    def _choose(self, orbit: OrbitHandler, learner: Learner, hold: Control) -> tuple[Control, Mode | None]:
        """Measure the setting that caught the orbit and the one that the model now prefers, and return the better."""
        best = best_settings(learner)[0].control.changed({"delay": hold.delay})
        modes = {
            control: _checked(self._exponent(orbit, hold, control, _TAPS), learner.plants[0], control)
            for control in ([hold] if alike(best, hold) else [hold, best])
        }

        def at_worst(control: Control) -> float:
            mode = modes[control]
            rate = mode.rate + mode.rate_error if mode else rate_of(learner.plants[0], control) / 2
            return Candidate(rate * control.delay, control).merit

        return (chosen := min(modes, key=at_worst)), modes[chosen]

    def _exponent(self, orbit: OrbitHandler, hold: Control, trial: Control, count: int) -> Mode | None:
        with orbit.running():
            pieces = self._tapper.pieces(hold, trial, count) if orbit.recover(hold) else None
        found = exponent_of(pieces, orbit.period, orbit.floor * orbit.size) if pieces else None
        return allow_for_memory(found, trial.memory * trial.active, orbit.period)

    def _other_gains(self, orbit: OrbitHandler, hold: Control, chosen: Control) -> dict[float, float]:
        """The rates at gains on either side of the chosen one."""
        gains = (float(f"{chosen.gain * factor:.4g}") for factor in _OTHER_GAINS)
        modes = {gain: self._exponent(orbit, hold, chosen.changed({"gain": gain}), 2) for gain in gains}
        return {gain: mode.rate for gain, mode in modes.items() if mode}

    def _catches(self, orbit: OrbitHandler, control: Control) -> bool:
        """Whether the setting finds the orbit when it is switched on at an arbitrary moment, as in a run."""
        with orbit.running():
            orbit.release(_LOST)
            return bool(orbit.attempt(control, _LOST, wait=False))

    def _catching(self, orbit: OrbitHandler, control: Control) -> Catching | None:
        """The `[catching]` table, if a run needs it."""
        try:
            if all(self._catches(orbit, control) for _ in range(_STARTS)):
                return None
        except NoSolutionError as failure:
            self._notes.append(f"The setting was switched on at an arbitrary moment, as in a run. {failure}")
        self._notes.append(
            "The setting can miss the orbit from afar, so [catching] has a run try again at close returns."
        )
        return Catching()

    def _least_force(self, orbit: OrbitHandler, hold: Control, control: Control) -> tuple[Control, float]:
        """The setting, with its delay matched once more if that helps, and the force that it leaves."""
        force = self._force(orbit, hold, control)
        if math.isinf(force):
            raise NoSolutionError(
                f"The orbit was caught with {describe(control)} and delay {show(control.delay, 's', 6)}, but did not "
                "stay. Try less noise, less latency, or another probe.",
                "not held",
            )
        if force > _NONINVASIVE:
            with orbit.running():
                matched = orbit.match_delay(control)
            if matched and (less := self._force(orbit, matched, matched)) < _CLEARLY_LESS * force:
                control, force = matched, less
            orbit.period = control.delay
        if force > 2 * _NONINVASIVE:
            self._notes.append(f"A force of {force:.1%} of gain × signal remains: noise, or a deformed orbit.")
        return control, force

    def _force(self, orbit: OrbitHandler, hold: Control, control: Control) -> float:
        """Its rms under `control`, over gain × signal; infinite if the orbit does not stay. `hold` catches it."""
        orbit.period = control.delay
        with orbit.running():
            if not orbit.recover(hold):
                return math.inf
            orbit.apply(control)
            if not (orbit.run(_SETTLING) and orbit.is_on_orbit(orbit.strobe(6))):
                return math.inf
            self.circuit.step(10 * orbit.period)
        record = self.circuit.take().with_readings()
        return float(np.sqrt((record.force**2).mean()) / (abs(control.gain) * record.signal.std()))


def _returns(record: Record) -> list[Return]:
    """The close returns. Where a harmonic has passed for the turn, their orders are counted in true turns."""
    returns = close_returns(record.time, record.signal)
    if not returns or (swings := returns[0].order) == 1 or has_orbit(record, returns[0].period / swings):
        return returns
    return [one._replace(order=one.order // swings) for one in returns if one.order % swings == 0]


def _orbit_table(control: Control, free: Mode, rates: dict[float, float]) -> dict[str, float]:
    """The `[orbit]` table: the one-parameter approximation, fitted to the rates at several gains."""
    trials = [(control.changed({"gain": gain}), rate) for gain, rate in rates.items()]
    fitted = ApproximateOrbit.fitted(control.delay, free.exponent, trials)
    values = {
        "growth_rate": free.rate,
        "growth_rate_error": free.rate_error,
        "omega": free.omega,
        "chi": fitted.chi,
        "rate_error": fitted.error,
    }
    return {"period": control.delay} | {key: float(f"{value:.6g}") for key, value in values.items()}


def _checked(tapped: Mode | None, plant: PeriodicPlant, control: Control) -> Mode | None:
    """A tap may hardly stir the slowest mode, which the probe does. So the error allows for the difference."""
    if tapped is None:
        return None
    difference = tapped.rate - rate_of(plant, control)
    return dataclasses.replace(tapped, rate_error=math.hypot(tapped.rate_error, difference / 2))
