"""Bringing an unknown oscillation to rest: probe it, then try settings, learning from each attempt."""

import cmath
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from tdas.analysis.measurement.identification.probing import Resonance, answer_lag, arx_resonance, impulse_resonance
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.model import Model
from tdas.analysis.plant import Plant
from tdas.analysis.prediction.design import rough_setting
from tdas.base.errors import NoSolutionError
from tdas.base.units import show
from tdas.experiment.steps.handling import Handler

_PROBES = ((0.01, 16), (0.04, 20), (0.15, 24), (0.5, 24), (0.95, 60))  # share of the headroom, and periods
_TELLING = 0.1  # of the amplitude, per radian: a probe this strong shows the phase through any nonlinearity
_ATTEMPTS = (
    (0.06, 1, 0),
    (0.15, 1, 0),
    (0.03, 1, 0),
    (0.1, 0.4, 0),
    (0.3, 1, 0),
    (0.1, 2.5, 0),
    (0.1, 1, 1),
    (0.1, 1, -1),
    (0.1, 1, math.pi),
)
"""The growth rate to assume, over ω, as a limit cycle hides it; then a factor on the gain, and a turn in rad."""
_FASTEST = 0.58  # growth rate over ω; one probe and one drive hold no more
_STEPS = ((1.45, 1.0), (1.2, 0.85), (1.0, 1.15), (0.7, 1.0))  # factors on the gain and on the delay
_MOST_ATTEMPTS = 12
_PROGRESS = 0.75  # of the least amplitude so far: the circuit is then nearer to linear, and worth probing again
_WORTH_A_TRY = 1 / 3  # of the free amplitude: from there a full model may find what the steps did not
NEARLY_HELD = 0.2
"""Of the free amplitude. Below it a circuit is linear enough to be identified, whatever still moves it."""


class _Attempt(NamedTuple):
    gain: float
    delay: float
    amplitude: float
    saturated: bool
    slewing: bool


def _alike(setting: tuple[float, float], tried: _Attempt) -> bool:
    return all(math.isclose(new, old, rel_tol=0.03) for new, old in zip(setting, tried[:2], strict=True))


def max_gain(circuit: Handler) -> float:
    """A gain at which the noise alone would fill the output's range is of no use."""
    return min(circuit.headroom / (4 * circuit.noise + 1e-300), circuit.max_gain / 2)


def probe(circuit: Handler, say: Callable[[str], object]) -> Resonance:
    """Drive the circuit with random signs, harder each time, until it plainly answers."""
    for share, periods in _PROBES:
        size = share * circuit.headroom
        say(f"Probing with {100 * share:g} % of the output's range.")
        record = _probed(circuit, size, periods)
        moved = len(set(record.with_readings().force)) > 1  # a probe may be smaller than a step of the output
        if moved and (lag := answer_lag(record, circuit.period)) is not None:
            found = impulse_resonance(record, circuit.period, lag)
            wanted = min(_TELLING * circuit.free * found.pole.imag / abs(found.residue), 0.95 * circuit.headroom)
            return (
                impulse_resonance(_probed(circuit, wanted, 20), circuit.period, lag) if wanted > 1.5 * size else found
            )
    raise NoSolutionError(
        f"The signal shows no trace of a random probe of 95 % of the output's range, in {_PROBES[-1][1]} periods. "
        "The output is not connected, or is far too weak. Check the wiring and the channel; "
        "`tdas check --move-outputs` tests the instruments.",
        "not connected",
    )


def _probed(circuit: Handler, size: float, periods: float) -> Record:
    with circuit.session.continuous():
        circuit.take()
        circuit.dither(size, periods, math.inf if circuit.stable else 2.5 * circuit.free + 3 * circuit.noise)
    if not circuit.stable and circuit.amplitude > 1e3 * circuit.free:
        raise NoSolutionError(
            "The oscillation grew a thousandfold while it was probed. tune needs a circuit that saturates; for a "
            "linear one, give [plant] and use `tdas design`.",
            "too unstable",
        )
    record = circuit.take()
    return record.part(
        slice(int((record.force != record.force[0]).argmax()) * bool(circuit.session.board), None)
    ).cleaned()


class Quencher:
    """Starts from the probe's rough model. `resonance` is the latest one."""

    def __init__(self, circuit: Handler, rough: Resonance, say: Callable[[str], object]) -> None:
        self._circuit, self.resonance, self._say = circuit, rough, say
        self._attempts: list[_Attempt] = []
        self._growth = 0.0

    def quench(self) -> tuple[float, float] | None:
        """A gain and a delay that hold the circuit, or None."""
        circuit, least = self._circuit, self._circuit.free
        queue: Iterator[tuple[float, float]] = (self._setting(*attempt) for attempt in _ATTEMPTS)
        while len(self._attempts) < _MOST_ATTEMPTS and (setting := next(queue, None)):
            if any(_alike(setting, attempt) for attempt in self._attempts):
                continue
            gain, delay = setting
            self._say(f"Quenching with gain {gain:.3g} and delay {show(delay, 's')}.")
            with circuit.session.continuous():
                held = circuit.hold(gain, delay, circuit.quiet, 70)
                # A signal that rests at a rail for a period looks quiet too, so it must stay so.
                amplitude = max(circuit.usual_amplitude(2) for _ in range(3)) if held else circuit.usual_amplitude(3)
                held = held and amplitude < 2 * circuit.quiet
                self._attempts.append(_Attempt(gain, delay, amplitude, circuit.saturated, circuit.slewing))
                if held or (amplitude < NEARLY_HELD * circuit.free and amplitude > _PROGRESS * least):
                    break
                self._circuit.session.retune(enabled=amplitude < circuit.free)
                if progress := amplitude < _PROGRESS * least:
                    size = _TELLING * amplitude * self.resonance.pole.imag / abs(self.resonance.residue)
                    circuit.take()
                    circuit.dither(min(size, circuit.headroom / 2), 14)
            if progress:
                self.resonance = (
                    arx_resonance(circuit.take().cleaned(), circuit.period, self.resonance.lag) or self.resonance
                )
                # A cubic loss hides that share of the growth rate.
                self._growth = self.resonance.pole.real / (1 - (amplitude / circuit.free) ** 2)
                least, queue = amplitude, self._after_progress()
        best = self._best
        return (best.gain, best.delay) if best.amplitude < max(_WORTH_A_TRY * circuit.free, circuit.quiet) else None

    @property
    def _best(self) -> _Attempt:
        return min(self._attempts, key=lambda attempt: attempt.amplitude)

    def _after_progress(self) -> Iterator[tuple[float, float]]:
        """The better model's setting; then, as that model is still rough, steps from the best setting so far."""
        yield self._setting(*_ATTEMPTS[0])
        for on_gain, on_delay in _STEPS:
            yield self._best.gain * on_gain, self._best.delay * on_delay
        yield from (self._setting(*attempt) for attempt in _ATTEMPTS[1:])

    def _setting(self, growth: float, factor: float, turn: float) -> tuple[float, float]:
        pole, residue, lag = self.resonance
        rate = min(max(growth * pole.imag, self._growth), _FASTEST * pole.imag)
        plant = Plant.focus(rate, pole.imag, "single", abs(residue) / factor, turn - cmath.phase(residue))
        return rough_setting(Model(plant, loop_rate=self._circuit.rate, io_latency=lag), max_gain(self._circuit))

    def failure(self) -> NoSolutionError:
        """What was seen, and the reason if that shows one."""
        circuit, attempts, best = self._circuit, self._attempts, self._best
        seen = (
            f"The oscillation could not be quenched: the best of {len(attempts)} settings left an amplitude of "
            f"{best.amplitude:.3g}, of {circuit.free:.3g} without control."
        )
        if best.slewing:
            return NoSolutionError(f"{seen} outputs.slew held the force back. Raise it.", "too little drive")
        if best.saturated and max(attempt.amplitude for attempt in attempts) < 1.5 * circuit.free:
            return NoSolutionError(
                f"{seen} The output sat at its limits, and no setting moved the circuit far: too little drive. "
                "Widen the limits, or couple more strongly.",
                "too little drive",
            )
        if (lag := self.resonance.lag + 0.5 / circuit.rate) > circuit.period / 2:
            return NoSolutionError(
                f"{seen} The answer to a probe came about {show(lag, 's')} late, {lag / circuit.period:.2g} periods, "
                f"so that only a growth rate below {1 / (lag + circuit.period / 4):.2g}/s can be held: "
                "too much latency. Use a quicker instrument or a slower circuit.",
                "too much latency",
            )
        return NoSolutionError(
            f"{seen} The circuit answers the output, and neither the limits nor the latency were seen to be in the "
            "way. Try bringing it nearer to its threshold, or another node for the probe or the drive.",
            "not quenched",
        )
