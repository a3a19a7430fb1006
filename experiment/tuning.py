"""From an unknown oscillating circuit to a stabilised one. docs/tune-and-sweep.md describes the steps."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from tdas.analysis.comparison.verdict import TOLERANCE, Assumptions, Verdict, judge
from tdas.analysis.measurement.free_modes.fitting import Fit
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.identification.closed_loop import fit_under_control
from tdas.analysis.measurement.identification.identified_plant import Identified
from tdas.analysis.measurement.identification.probing import Resonance
from tdas.analysis.plant import StatedPlant
from tdas.analysis.prediction.design import Design, design, design_at
from tdas.base.display import Rows, Shown, flat
from tdas.base.errors import InputError, NoSolutionError
from tdas.base.files import PathLike
from tdas.base.units import show, whole
from tdas.controller.settings import Control
from tdas.experiment.description.model import Experiment
from tdas.experiment.fixed_point.identifying import Explorer
from tdas.experiment.fixed_point.quenching import NEARLY_HELD, Quencher, max_gain, probe
from tdas.experiment.orbit.procedure import tune_orbit
from tdas.experiment.orbit.result import OrbitTuning
from tdas.experiment.running.session import Session, SessionOptions
from tdas.experiment.steps.board_handling import handler_for
from tdas.experiment.steps.handling import require_headroom
from tdas.records.timing import missed_share

_FEWEST_TICKS = 7  # in a period
_KICKS = 5
_STRONGER = (1.6, 2.5)  # factors on the gain, for a cycle that the designed setting leaves
_MANY_MISSED = 0.05


@dataclass(frozen=True, repr=False)
class Tuning(Shown):
    """What `tune` found."""

    plant: Identified
    design: Design
    measured: Mode | None
    """The decay seen when the setting was tried."""
    periods: float
    """How long it all took, in periods of the circuit."""
    experiment: Experiment = dataclasses.field(repr=False)
    """The experiment with its `[control]` and `[plant]` filled in."""
    verdict: Verdict = "inconclusive"
    """Of the measured decay against the one that the plant predicts."""
    notes: tuple[str, ...] = ()
    """What was odd."""

    def summary(self) -> dict[str, Any]:
        """As `tdas tune --json` prints it."""
        return {
            "plant": self.plant.summary(),
            **{key: getattr(self.design, key) for key in ("gain", "delay", "rate")},
            "measured": self.measured and vars(self.measured),
            "periods": self.periods,
            "verdict": self.verdict,
            "notes": list(self.notes),
        }

    def _rows(self) -> Rows:
        return [flat(self.summary())]

    def __str__(self) -> str:
        measured = f"{self.measured}: {self.verdict}" if self.measured else "too quick or quiet to fit"
        return "\n".join([_describe(self.plant), str(self.design), f"measured     {measured}", *self.notes])


@overload
def tune(
    experiment: Experiment, log: PathLike | None = ..., *, say: Callable[[str], object] = ..., orbit: None = ...
) -> Tuning: ...
@overload
def tune(
    experiment: Experiment, log: PathLike | None = ..., *, say: Callable[[str], object] = ..., orbit: int
) -> OrbitTuning: ...
def tune(
    experiment: Experiment,
    log: PathLike | None = None,
    *,
    say: Callable[[str], object] = lambda _: None,
    orbit: int | None = None,
) -> Tuning | OrbitTuning:
    """Find a circuit's plant and a setting that stabilises it, knowing only the instruments and the limits.

    With `orbit`, hold the periodic orbit of so many turns, not the fixed point. `say` hears each step explained.
    Raises `NoSolutionError` with the reason when it cannot succeed.
    """
    if len(experiment.inputs) != 1:
        raise InputError("tune works with one input and one output. Remove the others, or use `tdas design`.")
    require_headroom(experiment)
    if orbit is not None:
        return tune_orbit(experiment, log, whole(orbit, "orbit", 1, 4), say)
    with Session(experiment.without_control(), log, options=SessionOptions("tune")) as session:
        tuner = _Tuner(session, say)
        try:
            plant, chosen, measured, verdict = tuner.run()
        except NoSolutionError as failure:
            hint = (
                " The free signal is flat at its top or bottom: if the input clips, widen its range."
                * tuner.circuit.clips
            )
            message = f"{failure}{hint} {tuner.timing_doubt}".rstrip()
            session.note(message)
            session.close()
            raise NoSolutionError(message, failure.reason) from None
        periods = session.time * plant.omega / math.tau
    duration = experiment.loop.duration or float(f"{200 * math.pi / plant.omega:.2g}")
    loop = dataclasses.replace(experiment.loop, duration=duration)
    control = Control(chosen.gain, chosen.delay)
    tuned = dataclasses.replace(experiment, loop=loop, control=control, plant=plant.to_table(), orbit=None, changes=())
    return Tuning(plant, chosen, measured, periods, tuned, verdict, tuple(tuner.notes))


def _describe(plant: Identified) -> str:
    lines = [
        f"plant        growth rate {plant.growth_rate:.4g} ± {plant.growth_rate_error:.2g} /s, "
        f"frequency {plant.omega / math.tau:.5g} ± {plant.omega_error / math.tau:.2g} Hz",
        f"coupling     gain {plant.input_gain:.4g} ± {plant.input_gain_error:.2g}, "
        f"phase {plant.input_phase:.3f} ± {plant.input_phase_error:.2g} rad, "
        f"latency {show(plant.io_latency, 's')} ± {show(plant.io_latency_error, 's')}",
    ]
    if plant.matrices:
        others = [p for p in plant.matrices.poles if p.imag >= 0 and not math.isclose(p.imag, plant.omega)]
        parts = [f"a pole at {p.real:.3g}/s" + f" and {show(p.imag / math.tau, 'Hz')}" * bool(p.imag) for p in others]
        parts += [f"a direct term of {plant.matrices.d[0, 0]:.3g}"] * bool(plant.matrices.d.any())
        lines.append(f"besides      {'; '.join(parts)}")
    return "\n".join(lines)


class _Tuner:
    def __init__(self, session: Session, say: Callable[[str], object]) -> None:
        self._session, self._listener, self.circuit = session, say, handler_for(session)
        self.notes: list[str] = []
        self._level = 0.0  # the amplitude at which the circuit is linear and yet clear of the noise

    def _say(self, message: str) -> None:
        self._session.note(message)
        self._listener(message)

    def _warn(self, message: str) -> None:
        self.notes.append(message)
        self._session.note(message)

    @property
    def timing_doubt(self) -> str:
        share = missed_share(self._session.recorder.rows, self._session.engine.missed)
        if share < _MANY_MISSED:
            return ""
        return (
            f"{share:.0%} of the ticks were missed, which may have misled this: close other programs, or lower "
            "loop.rate to what `tdas check` finds."
        )

    def run(self) -> tuple[Identified, Design, Mode | None, Verdict]:
        circuit = self.circuit
        self._watch()
        quencher = Quencher(circuit, probe(circuit, self._say), self._say)
        hold = None if circuit.stable else quencher.quench()
        if hold is None and not circuit.stable:
            if not self._is_only_noise(quencher.resonance):
                raise quencher.failure()
            circuit.stable = True
        self._say("It is at its fixed point. Shaking and releasing it there.")
        explorer = Explorer(circuit, hold or (0.0, circuit.period / 2), self._say, self._warn)
        plant, self._level = explorer.identify(quencher.resonance), explorer.level
        self._session.note(_describe(plant))
        self._session.log_event("plant", **plant.to_table())
        chosen, found = self._choose(plant, hold)
        assumed = Assumptions(StatedPlant.from_table(plant.to_table(), 1), circuit.rate)
        predicted = assumed.predict(Control(chosen.gain, chosen.delay), found.measured)
        verdict, _ = judge(found, predicted, plant.growth_rate, TOLERANCE)
        if verdict == "disagrees":
            self._warn(
                f"The setting holds the circuit, but the trial gave {found.measured}, where the plant predicts "
                f"{predicted}. Trust the trial: the plant does not describe all of this circuit."
            )
        if doubt := self.timing_doubt:
            self._say(doubt)
        return plant, chosen, found.measured, verdict

    def _watch(self) -> None:
        circuit = self.circuit
        self._say("Watching the free circuit.")
        with self._session.continuous():
            circuit.watch()
        self._say(
            f"It {'rings down from' if circuit.stable else 'oscillates with'} an amplitude of {circuit.free:.3g} at "
            f"{show(1 / circuit.period, 'Hz')}; the noise is {circuit.noise:.2g}."
        )
        if circuit.period * circuit.rate < _FEWEST_TICKS:
            raise NoSolutionError(
                "There are too few readings in a period to identify the circuit. It takes about 10: set loop.rate to "
                f"{show(10 / circuit.period, 'Hz')} or more if the loop can keep that, or slow the circuit.",
                "too few readings",
            )

    def _is_only_noise(self, rough: Resonance) -> bool:
        """Whether noise drives a stable circuit: then a push takes it far above its free motion, and it rings down."""
        circuit = self.circuit
        if circuit.free > 100 * circuit.noise:  # too loud for noise, and too loud to be pushed further
            return False
        with self._session.continuous():
            self._session.retune(enabled=False)
            circuit.excite(10 * circuit.free, circuit.free * rough.pole.imag / abs(rough.residue))
            levels = [circuit.usual_amplitude(1) for _ in range(6)]
        # A limit cycle pulls a large amplitude back far faster than a small one.
        early, late = np.log(np.divide(levels[:-1], np.add(levels[1:], 1e-300)))[[1, -1]]
        return bool(levels[1] > 4 * circuit.free and 0 < early < 2 * late)

    def _choose(self, plant: Identified, hold: tuple[float, float] | None) -> tuple[Design, Fit]:
        """The designed setting if it catches the free oscillation and leaves it quiet; otherwise the best other."""
        circuit, model = self.circuit, plant.model(self.circuit.rate)
        try:
            best = design(model, max_gain(circuit))
        except NoSolutionError:
            if hold is None:
                raise
            self._warn("By the plant that was found no setting should work, yet one did. That one is kept.")
            best = design_at(model, *hold)
        gain, delay = float(f"{best.gain:.5g}"), max(float(f"{best.delay:.5g}"), 1 / circuit.rate)
        best = dataclasses.replace(best, gain=gain, delay=delay)
        self._say(f"Trying gain {gain:.4g} and delay {show(delay, 's')}, predicted to decay at {best.rate:.4g}/s.")
        found = self._measure(plant, gain, delay, hold)
        if hold is None:
            return best, found
        left = {(gain, delay): self._catch(plant, gain, delay)}
        strongest = max(map(abs, best.gain_range))
        for other in [(float(f"{gain * x:.5g}"), delay) for x in _STRONGER if abs(gain) * x < 0.8 * strongest] + [hold]:
            if min(left.values()) < circuit.quiet:
                break
            self._say(
                f"An amplitude of {min(left.values()):.2g} is left. "
                f"Trying gain {other[0]:.4g} and delay {show(other[1], 's')}."
            )
            left[other] = self._catch(plant, *other)
        setting = min(left, key=left.__getitem__)
        if left[setting] > NEARLY_HELD * circuit.free:
            raise NoSolutionError(
                f"The circuit was held and identified, but none of {len(left)} settings caught it again from its free "
                f"motion: the best left an amplitude of {left[setting]:.3g}, of {circuit.free:.3g}. Try wider limits.",
                "not quenched",
            )
        if left[setting] > circuit.quiet:
            self._warn(f"An amplitude of {left[setting]:.2g} remains under control, of {circuit.free:.3g} without it.")
        if setting == (gain, delay):
            return best, found
        self._warn(
            f"The designed gain {gain:.4g} left an amplitude of {left[gain, delay]:.2g}, so another setting was chosen."
        )
        return design_at(model, *setting, best.fastest), self._measure(plant, *setting, setting)

    def _measure(self, plant: Identified, gain: float, delay: float, hold: tuple[float, float] | None) -> Fit:
        """Kick the held circuit under a setting, and fit the answers together."""
        circuit, level = self.circuit, self._level
        with self._session.continuous():
            if hold:
                circuit.hold(*hold, level / 3, 70, patience=4)
            circuit.hold(gain, delay, level / 20, 10, patience=2)
            circuit.take()
            circuit.kick(level * plant.omega / plant.input_gain, _KICKS, level, 4 * level)
        return fit_under_control(
            circuit.take(), Control(gain, delay), circuit.rate, kicked=True, whole=True, omega=plant.omega
        )

    def _catch(self, plant: Identified, gain: float, delay: float) -> float:
        """Let the oscillation come back, switch a setting on, and return the amplitude that it leaves."""
        circuit = self.circuit
        with self._session.continuous():
            self._session.retune(enabled=False)
            circuit.step(circuit.period)
            # A bistable circuit needs a push all the way.
            goal = circuit.free * (0.2 if plant.growth_rate > 0 else 0.8)
            if circuit.amplitude < goal:
                circuit.excite(goal, 0.1 * goal * plant.omega / plant.input_gain)
            circuit.until(lambda: circuit.amplitude > 0.8 * circuit.free, 20)
            circuit.step(2 * circuit.period)
            if circuit.hold(gain, delay, circuit.quiet, 66, patience=25) and circuit.usual_amplitude(3) < circuit.quiet:
                return circuit.amplitude
            return math.sqrt(2) * circuit.floor()[0]
