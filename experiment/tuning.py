"""From an unknown oscillating circuit to a stabilised one. docs/tune-and-sweep.md describes the steps."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdas.analysis.measurement.fitting import fit
from tdas.analysis.measurement.identification import Identified, Record, identify
from tdas.analysis.measurement.modes import Mode
from tdas.analysis.prediction.design import Design, design, rough_setting
from tdas.base.errors import InputError, NoSolutionError
from tdas.base.files import PathLike
from tdas.base.units import show
from tdas.controller.settings import Control
from tdas.experiment.handling import Handler, require_headroom
from tdas.experiment.model import Experiment
from tdas.experiment.session import Session, SessionOptions
from tdas.records.timing import missed_share

_PROBES = (0.004, 0.016, 0.06, 0.25, 0.95)  # of the headroom
_LINEAR = 0.25  # of the limit cycle; a cubic loss is 6 % of the growth there, and is fitted too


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

    def summary(self) -> dict[str, Any]:
        """As `tdas tune --json` prints it."""
        return {
            "plant": vars(self.plant),
            **{key: getattr(self.design, key) for key in ("gain", "delay", "rate")},
            "measured": self.measured and vars(self.measured),
            "periods": self.periods,
        }

    def __str__(self) -> str:
        return f"{_describe(self.plant)}\n{self.design}\nmeasured     {self.measured or 'too quick or quiet to fit'}"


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
            plant, chosen, measured = tuner.run()
        except NoSolutionError as failure:
            hint = " The input is clipping, which may have misled this: widen its range." * tuner.circuit.clips
            message = f"{failure}{hint} {tuner.timing_doubt}".rstrip()
            session.note(message)
            session.close()
            raise NoSolutionError(message, failure.reason) from None
        periods = session.time / tuner.circuit.period
    table = {
        "growth_rate": plant.growth_rate,
        "frequency": f"{plant.omega / math.tau:.6g} Hz",
        "input_gain": plant.input_gain,
        "input_phase": plant.input_phase,
        "io_latency": plant.io_latency,
        "growth_rate_error": plant.growth_rate_error,
        "frequency_error": f"{max(plant.omega_error / math.tau, 1e-6 * plant.omega):.2g} Hz",
        "input_gain_error": plant.input_gain_error,
    }
    table = {key: float(f"{value:.5g}") if isinstance(value, float) else value for key, value in table.items()}
    duration = experiment.loop.duration or float(f"{200 * math.pi / plant.omega:.2g}")
    loop = dataclasses.replace(experiment.loop, duration=duration)
    tuned = dataclasses.replace(
        experiment, loop=loop, control=Control(chosen.gain, chosen.delay), plant=table, changes=()
    )
    return Tuning(plant, chosen, measured, periods, tuned)


def _describe(plant: Identified) -> str:
    return (
        f"plant        growth rate {plant.growth_rate:.4g} ± {plant.growth_rate_error:.2g} /s, "
        f"frequency {plant.omega / math.tau:.5g} ± {plant.omega_error / math.tau:.2g} Hz\n"
        f"coupling     gain {plant.input_gain:.4g} ± {plant.input_gain_error:.2g}, "
        f"phase {plant.input_phase:.3f} ± {plant.input_phase_error:.2g} rad, "
        f"latency {show(plant.io_latency, 's')} ± {show(plant.io_latency_error, 's')}"
    )


class _Tuner:
    def __init__(self, session: Session, say: Callable[[str], object]) -> None:
        self._session, self._listener, self.circuit = session, say, Handler(session)
        self._records: list[Record] = []
        self._shove = 0.0  # the size of square wave that makes a stable circuit ring

    def _say(self, message: str) -> None:
        self._session.note(message)
        self._listener(message)

    @property
    def _quiet(self) -> float:
        return max(0.05 * self.circuit.free, 2.5 * self.circuit.noise)

    @property
    def timing_doubt(self) -> str:
        share = missed_share(self._session.recorder.rows, self._session.engine.missed)
        if share < 0.05:
            return ""
        return (
            f"{share:.0%} of the ticks were missed, which may have misled this: close other programs, or lower "
            "loop.rate to what `tdas check` finds."
        )

    def run(self) -> tuple[Identified, Design, Mode | None]:
        circuit = self.circuit
        self._say("Watching the free circuit.")
        with self._session.continuous():
            circuit.watch()
        state = "rings down from" if circuit.stable else "oscillates with"
        self._say(
            f"It {state} an amplitude of {circuit.free:.3g} at {show(1 / circuit.period, 'Hz')}; "
            f"the noise is {circuit.noise:.2g}."
        )
        plant = self._identify_ringing() if circuit.stable else self._quench_and_identify(self._probe())
        self._session.note(_describe(plant))
        # A gain at which the noise alone would fill the output's range is of no use.
        chosen = design(plant.model(circuit.rate), circuit.headroom / (4 * circuit.noise + 1e-300))
        gain, delay = float(f"{chosen.gain:.5g}"), max(float(f"{chosen.delay:.5g}"), 1 / circuit.rate)
        self._say(f"Trying gain {gain:.4g} and delay {show(delay, 's')}, predicted to decay at {chosen.rate:.4g}/s.")
        measured = self._try(plant, gain, delay)
        if doubt := self.timing_doubt:
            self._say(doubt)
        return plant, dataclasses.replace(chosen, gain=gain, delay=delay), measured

    def _identify(self, omega: float, growth_rate: float, periods: float) -> Identified:
        return identify(self._records, self.circuit.centre, omega, growth_rate, periods)

    def _probe(self) -> Identified:
        """Shake the limit cycle, harder each time, until it plainly answers."""
        circuit, omega = self.circuit, math.tau / self.circuit.period
        for share in _PROBES:
            rough = self._answer(share, omega)
            effect = rough.input_gain * share * circuit.headroom / (omega * circuit.free)
            if rough.input_gain > 6 * rough.input_gain_error and effect > 0.02:
                return rough
        if rough.input_gain < 4 * rough.input_gain_error or effect < 5e-4:
            raise self._not_connected()
        return rough

    def _answer(self, share: float, omega: float, repeats: int = 2) -> Identified:
        """What one probe shows. It is repeated if a stall of the computer swallowed it."""
        circuit = self.circuit
        self._say(f"Probing with {share:.1%} of the output's range.")
        with self._session.continuous():
            circuit.step(circuit.period)
            for detuning in (0.8, 1.3):  # off resonance, so that the probe passes through every phase
                circuit.shake(share * circuit.headroom, 4, detuning)
        if circuit.amplitude > 30 * circuit.free:
            raise NoSolutionError(
                "The oscillation grows without bound, faster than it can be probed. tune needs a circuit that "
                "saturates; for a linear one, give [plant] and use `tdas design`.",
                "too unstable",
            )
        self._records = [*self._records[-1:], circuit.take()]
        try:
            return self._identify(omega, 0.07 * omega, 2.5)
        except NoSolutionError:
            if not repeats:
                raise
        return self._answer(share, omega, repeats - 1)

    def _not_connected(self) -> NoSolutionError:
        return NoSolutionError(
            "The circuit does not answer to the output, even at its limits: the output is not connected, or is far "
            "too weak. Check the wiring and the channel; `tdas check --move-outputs` tests the instruments.",
            "not connected",
        )

    def _quench_and_identify(self, rough: Identified) -> Identified:
        circuit = self.circuit
        for attempt in range(3):
            # The limit cycle hides the growth rate, so err on the side of a large one.
            growth = min(max(1.2 * rough.growth_rate, (0.04, 0.1, 0.16)[attempt] * rough.omega), 0.25 * rough.omega)
            gain, delay = rough_setting(dataclasses.replace(rough, growth_rate=growth).model(circuit.rate))
            self._say(f"Quenching with gain {gain:.3g} and delay {show(delay, 's')}.")
            with self._session.continuous():
                circuit.step(delay + circuit.period)
                held = circuit.hold(gain, delay, self._quiet, 70)
                saturated = circuit.saturated
                self._records.append(circuit.take())
                if held:
                    self._say("It is at its fixed point. Shaking and releasing it there.")
                    growth = self._explore(rough, gain, delay)
                self._session.retune(enabled=False)
            if held:
                return self._identify(
                    rough.omega, growth, min(max(0.3 * rough.omega / (abs(growth) + 1e-300), 2.5), 12)
                )
            rough = self._identify(rough.omega, rough.growth_rate, 2.5)
        raise self._failure(rough, saturated)

    def _explore(self, rough: Identified, gain: float, delay: float) -> float:
        """Record the circuit near its fixed point, shaken and free in turn. Return a rough growth rate."""
        circuit, start, rates = self.circuit, self._session.time, []
        level = min(max(_LINEAR * circuit.free, 30 * circuit.noise), 0.4 * circuit.free)
        size = 0.05 * level * rough.omega / rough.input_gain
        circuit.step(2 * circuit.period)
        circuit.centre = float(circuit.take().signal.mean())
        while self._session.time - start < 70 * circuit.period:
            size = circuit.excite(0.35 * level, size)
            self._session.retune(enabled=False)
            before, released = circuit.amplitude, self._session.time
            circuit.until(lambda: circuit.peak > level + 2 * circuit.noise, 12, 0.25)
            rates.append(math.log((circuit.amplitude + 1e-300) / (before + 1e-300)) / (self._session.time - released))
            circuit.hold(gain, delay, 0.3 * level, 20)
            for detuning in (0.4, 3.0):  # far from resonance, where latency and phase differ
                circuit.shake(min(3 * size, circuit.headroom / 2), 2, detuning, lambda: circuit.peak > level)
            circuit.hold(gain, delay, 0.3 * level, 20)
        self._records = [circuit.take()]
        return float(np.median(rates))

    def _identify_ringing(self) -> Identified:
        circuit, omega = self.circuit, math.tau / self.circuit.period
        self._say(
            "It keeps no steady amplitude, so it is taken to be stable, not chaotic. Shaking it, and letting it ring."
        )
        with self._session.continuous():
            size = circuit.excite(max(circuit.free / 3, 100 * circuit.noise), 0.004 * circuit.headroom)
            for detuning in (1.0, 0.4, 3.0) * 3:
                circuit.shake(size, 3, detuning)
                circuit.step((6 if detuning == 1 else 1) * circuit.period)
        self._records = [circuit.take()]
        circuit.centre = float(np.median(self._records[0].signal))
        rough = self._identify(omega, -0.03 * omega, 3)
        if rough.input_gain < 5 * rough.input_gain_error:
            raise self._not_connected()
        self._shove = size
        return self._identify(rough.omega, rough.growth_rate, 8 if abs(rough.growth_rate) < 0.05 * omega else 3)

    def _try(self, plant: Identified, gain: float, delay: float) -> Mode | None:
        """Let the oscillation come back, switch the setting on, and measure the decay."""
        circuit = self.circuit
        with self._session.continuous():
            self._session.retune(enabled=False)
            if circuit.stable:
                circuit.shake(self._shove, 4 + delay / circuit.period)
            else:
                circuit.step(delay + circuit.period)
                if circuit.amplitude < 0.2 * circuit.free:
                    circuit.excite(0.2 * circuit.free, 0.02 * circuit.free * plant.omega / plant.input_gain)
                circuit.until(lambda: circuit.amplitude > 0.7 * circuit.free, 20)
            level = max(min(self._quiet, 0.1 * circuit.amplitude), 2.5 * circuit.noise)
            circuit.take()
            if not circuit.hold(gain, delay, level, 70) and not circuit.stable:
                raise self._failure(plant, circuit.saturated)
            circuit.step(5 * circuit.period)
        time, signal, force, _ = circuit.take().sound()
        late = time > time[0] + delay + plant.io_latency
        return fit(
            time[late], signal[late], saturated=np.abs(force[late]) >= 0.999 * circuit.headroom, loop="closed"
        ).measured

    def _failure(self, plant: Identified, saturated: bool) -> NoSolutionError:
        circuit = self.circuit
        if circuit.slewing:
            return NoSolutionError(
                "The oscillation could not be quenched: outputs.slew holds the force back. Raise it.",
                "too little drive",
            )
        lag = plant.io_latency + 0.5 / circuit.rate
        # To cross a cubic loss the force must beat λ r (1 - r²/A²) at its largest, 0.385 λ A.
        reach = plant.input_gain * circuit.headroom * 2 / math.pi
        weak = saturated and reach < 0.385 * max(2 * plant.growth_rate, 0.02 * plant.omega) * circuit.free
        if not weak and lag > 0.2 * circuit.period:
            return NoSolutionError(
                f"The oscillation could not be quenched: too much latency. The force comes {show(lag, 's')} late, "
                f"{lag / circuit.period:.2g} periods. "
                "Use a quicker instrument, a higher loop.rate or a slower circuit.",
                "too much latency",
            )
        if saturated:
            return NoSolutionError(
                "The oscillation could not be quenched: too little drive. The output sat at its limits, and the "
                f"amplitude stayed at {circuit.amplitude:.3g} of {circuit.free:.3g}. "
                "Widen the limits, or couple more strongly.",
                "too little drive",
            )
        return NoSolutionError(
            "The oscillation could not be quenched, though drive and latency seem adequate. The circuit may grow too "
            "fast, or have a second unstable mode. Bring it nearer to its threshold.",
            "too unstable",
        )
