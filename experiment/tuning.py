"""From an unknown oscillating circuit to a stabilised one. docs/tune-and-sweep.md describes the steps."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdas.analysis.comparison.verdict import TOLERANCE, Assumptions, Verdict, judge
from tdas.analysis.measurement.closed_loop import fit_under_control
from tdas.analysis.measurement.disturbances import set_aside
from tdas.analysis.measurement.fitting import Fit
from tdas.analysis.measurement.identification import Identified, identify
from tdas.analysis.measurement.modes import Mode
from tdas.analysis.measurement.probing import Resonance
from tdas.analysis.measurement.record import Record
from tdas.analysis.plant import StatedPlant
from tdas.analysis.prediction.design import Design, design, design_at
from tdas.base.errors import InputError, NoSolutionError
from tdas.base.files import PathLike
from tdas.base.units import show
from tdas.controller.settings import Control
from tdas.experiment.handling import Handler, require_headroom
from tdas.experiment.model import Experiment
from tdas.experiment.quenching import NEARLY_HELD, Quencher, max_gain, probe
from tdas.experiment.session import Session, SessionOptions
from tdas.records.timing import missed_share

_FEWEST_TICKS = 7  # in a period
_ABOVE_FLOOR = 70.0  # the amplitude for identification, over that at rest: it gives the growth rate to about 1 %
_LINEAR = 0.25  # of the free amplitude at most; a cubic loss is 6 % of the growth there, and is fitted too
_FAINTEST = 0.05  # and at least
_MOST_ROUNDS = 9
_SETTLED = 0.01  # of the growth rate: two rounds that differ by less agree, whatever their errors
_TAP = 0.35  # periods of the dither's force, given as one short pulse
_KICKS = 5
_STRONGER = (1.6, 2.5)  # factors on the gain, for a cycle that the designed setting leaves
_MANY_MISSED = 0.05


@dataclass(frozen=True)
class Tuning:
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

    def __str__(self) -> str:
        measured = f"{self.measured}: {self.verdict}" if self.measured else "too quick or quiet to fit"
        return "\n".join([_describe(self.plant), str(self.design), f"measured     {measured}", *self.notes])


def tune(
    experiment: Experiment, log: PathLike | None = None, *, say: Callable[[str], object] = lambda _: None
) -> Tuning:
    """Find a circuit's plant and a setting that stabilises it, knowing only the instruments and the limits.

    `say` hears each step explained. Raises `NoSolutionError` with the reason when it cannot succeed.
    """
    if len(experiment.inputs) != 1:
        raise InputError("tune works with one input and one output. Remove the others, or use `tdas design`.")
    require_headroom(experiment)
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
    tuned = dataclasses.replace(experiment, loop=loop, control=control, plant=plant.to_table(), changes=())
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
        self._session, self._listener, self.circuit = session, say, Handler(session)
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
        plant = self._identify(quencher.resonance, hold or (0.0, circuit.period / 2))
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
        with self._session.continuous():
            self._session.retune(enabled=False)
            circuit.excite(10 * circuit.free, circuit.free * rough.pole.imag / abs(rough.residue))
            levels = [circuit.usual_amplitude(1) for _ in range(6)]
        # A limit cycle pulls a large amplitude back far faster than a small one.
        early, late = np.log(np.divide(levels[:-1], np.add(levels[1:], 1e-300)))[[1, -1]]
        return bool(levels[1] > 4 * circuit.free and 0 < early < 2 * late)

    def _floor(self) -> tuple[float, float]:
        """The rms of what still moves the held circuit, without steady lines and with them."""
        circuit = self.circuit
        circuit.take()
        circuit.step(max(8 * circuit.period, 100 / circuit.rate))
        time, signal, _, _ = circuit.take().cleaned().sound()
        if len(time) < 16:
            return circuit.amplitude, circuit.amplitude
        circuit.centre = float(np.median(signal))
        both = set_aside(time, signal, 1 / circuit.rate, False)[0], signal
        # Of the quieter periods, as a spike makes the circuit ring for a few.
        without, with_lines = (np.percentile([part.std() for part in np.array_split(x, 8)], 35) for x in both)
        return float(without), float(with_lines)

    def _identify(self, rough: Resonance, hold: tuple[float, float]) -> Identified:
        """Dither and release the circuit near its fixed point, in rounds, until two of them agree."""
        circuit = self.circuit
        self._say("It is at its fixed point. Shaking and releasing it there.")
        with self._session.continuous():
            circuit.hold(*hold, NEARLY_HELD * circuit.free, 70)
            circuit.hold(*hold, 1.5 * circuit.noise, 30, patience=3)
            floor, with_lines = self._floor()
        full = max(circuit.free, 1000 * floor) if circuit.stable else circuit.free
        self._level = (
            max(min(max(_ABOVE_FLOOR * floor, _FAINTEST * full), _LINEAR * full), 2 * floor) + 1.5 * with_lines
        )
        size = 0.15 * self._level * rough.pole.imag / abs(rough.residue)
        pole, latest = rough.pole, rough.lag + 0.7 * circuit.period
        records, rounds, settling = list[Record](), list[Identified](), False
        for _ in range(_MOST_ROUNDS):
            size = self._round(size, hold, records)
            rounds.append(identify(records[-1:], pole, latest, full, quick=True))
            pole = complex(rounds[-1].growth_rate, rounds[-1].omega)
            if (
                rounds[-1].distortion > 2 * floor and self._level > 20 * floor
            ):  # it goes as the level squared, or faster
                self._level, size, rounds = self._level / 2, size / 2, []
            elif len(rounds) > 1 and _agree(*rounds[-2:]):
                break
            elif len(rounds) == 2:
                settling = True
                self._say("Its growth rate is still changing, as with a lamp or a JFET. Waiting for it to settle.")
        else:
            last = ", ".join(f"{found.growth_rate:.4g}" for found in rounds[-3:])
            self._warn(f"The growth rate did not settle: the last rounds gave {last}/s.")
        if settling:  # a gain control answers to the shaking too, and two rounds agree before it has quite recovered
            self._level, size = self._level / 2, size / 2
        for _ in range(1 + 2 * settling):
            size = self._round(size, hold, records)
        return identify(records[-3 + settling :], pole, latest, full)

    def _round(self, size: float, hold: tuple[float, float], records: list[Record]) -> float:
        """Record one round, and return the size of dither that would have reached the level."""
        circuit, level = self.circuit, self._level
        width = max(round(circuit.period * circuit.rate / 24), 1) / circuit.rate
        with self._session.continuous():
            circuit.hold(*hold, level / 3, 70, patience=4)
            circuit.take()
            for sign in (1, -1):
                for _ in range(2):
                    circuit.dither(min(size, 0.6 * circuit.headroom), 3.5, level)
                    size *= min(max(0.5 * level / (circuit.amplitude + 1e-300), 0.5), 2) ** 0.5
                circuit.until(lambda: circuit.amplitude < level / 3, 2)
                circuit.tap(sign * size * _TAP * circuit.period / width, width)  # strong, to pass any dead zone
                circuit.step(circuit.period / 2)
                self._session.retune(enabled=False)
                circuit.until(lambda: circuit.peak > 0.8 * level, 4, 1 / 8)
                self._session.retune(enabled=True)
                circuit.step(circuit.period)
            circuit.until(lambda: circuit.amplitude < level / 10, 3)
        records.append(circuit.take())
        return min(size, circuit.headroom)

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
            return math.sqrt(2) * self._floor()[0]


def _agree(before: Identified, after: Identified) -> bool:
    error = math.hypot(before.growth_rate_error, after.growth_rate_error)
    return abs(after.growth_rate - before.growth_rate) < max(2.5 * error, _SETTLED * abs(after.growth_rate))
