"""Stage 3: bringing the oscillation to rest, by trying settings and learning from each attempt.

A limit cycle hides its growth rate, and the probe gives only a rough gain and phase. So each attempt assumes values
for these, and uses the most forgiving setting for that plant.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.identification.probing import Resonance, arx_resonance
from tdas.analysis.model import Model
from tdas.analysis.plant import Plant
from tdas.analysis.prediction.design import rough_setting
from tdas.base.errors import NoSolutionError
from tdas.base.units import show
from tdas.controller.settings import Control
from tdas.experiment.fixed_point.probing import TELLING, force_for
from tdas.experiment.steps.circuit import Circuit, FreeMotion
from tdas.experiment.steps.conditions import Above
from tdas.experiment.steps.narration import Narrator
from tdas.experiment.steps.routines import excite, settle, usual_amplitude
from tdas.experiment.steps.steps import Probe, Release

NEARLY_HELD = 0.2
"""Of the free amplitude. Below it a circuit is linear enough to be identified, whatever still moves it."""
LONGEST_HOLD = 70
"""Periods for a setting to bring the circuit down from its limit cycle."""


class Guess(NamedTuple):
    """What an attempt assumes beyond the rough model."""

    growth: float
    """The growth rate, over ω."""
    on_gain: float = 1.0
    """A factor on the law's gain, in case the probe misjudged the coupling."""
    turn: float = 0.0
    """Added to the coupling's phase, in rad."""


_GUESSES = (
    Guess(0.06),
    Guess(0.15),
    Guess(0.03),
    Guess(0.1, on_gain=0.4),
    Guess(0.3),
    Guess(0.1, on_gain=2.5),
    Guess(0.1, turn=1),
    Guess(0.1, turn=-1),
    Guess(0.1, turn=math.pi),
)
_VARIATIONS = ((1.45, 1.0), (1.2, 0.85), (1.0, 1.15), (0.7, 1.0))  # factors on the best gain and delay so far
_FASTEST_GROWTH = 0.58  # over ω; one probe and one drive hold no more
_MOST_ATTEMPTS = 12
_SAME_SETTING = 0.03  # the relative difference below which a setting is not tried again
_PROGRESS = 0.75  # of the least amplitude so far: the circuit is then nearer to linear, and worth probing again
_PROBE_PERIODS = 14
_WORTH_A_TRY = 1 / 3  # of the free amplitude: from there a full model may find what the attempts did not
_HARDLY_MOVED = 1.5  # times the free amplitude; a strong drive at the wrong phase would push the circuit further
_AMPLE_AUTHORITY = 0.35  # so much outweighs the fastest growth that can be held, at any amplitude up to the cycle's
_NOISE_DRIVEN = 100.0  # times the readings' noise: a louder motion is a cycle, and too loud to be pushed further
_PUSH, _PUSHED = 10.0, 4.0  # times the free amplitude: what a push aims at, and what it must reach


class Attempt(NamedTuple):
    """One setting, and what it left."""

    setting: Control
    amplitude: float
    is_held: bool = False
    saturated: bool = False
    slewing: bool = False


@dataclass(frozen=True)
class Quenching:
    """What this stage has learnt."""

    hold: Control
    """A setting under which the circuit stays near its fixed point. Its gain may be zero."""
    is_stable: bool
    """Whether the circuit seems to stay there without control too."""
    rough: Resonance
    """The latest rough model."""


def quench(circuit: Circuit, rough: Resonance, narrator: Narrator) -> Quenching:
    """Raises `NoSolutionError`, with what was seen, if no attempt holds the circuit."""
    free = circuit.free
    if free.is_stable:
        return Quenching(_precaution(circuit, rough), True, rough)
    attempts, least = list[Attempt](), free.amplitude
    queue: Iterator[Control] = (setting_for(guess, rough, circuit.rate, circuit.max_gain) for guess in _GUESSES)
    while len(attempts) < _MOST_ATTEMPTS and (setting := next(queue, None)):
        if any(_is_same(setting, attempt.setting) for attempt in attempts):
            continue
        narrator.say(f"Quenching with gain {setting.gain:.3g} and delay {show(setting.delay, 's')}.")
        with circuit.running():
            attempts.append(attempt := _try(circuit, setting))
            is_progress = attempt.amplitude < _PROGRESS * least
            if attempt.is_held or (attempt.amplitude < NEARLY_HELD * free.amplitude and not is_progress):
                break
            if not is_progress:
                if attempt.amplitude >= free.amplitude:
                    circuit.run(Release())
                continue
            size = min(force_for(TELLING * attempt.amplitude, rough), circuit.headroom / 2)
            record = circuit.run(Probe(setting, size, _PROBE_PERIODS)).during(0)
        rough = arx_resonance(record.cleaned(), free.period, rough.lag) or rough
        # A cubic loss hides that share of the growth rate.
        growth = rough.pole.real / (1 - (attempt.amplitude / free.amplitude) ** 2)
        least, queue = attempt.amplitude, _after_progress(circuit, rough, growth, attempts)

    best = _best(attempts)
    if best.amplitude < max(_WORTH_A_TRY * free.amplitude, free.quiet):
        return Quenching(best.setting, False, rough)
    if _is_driven_by_noise(circuit, rough):
        return Quenching(_no_control(free), True, rough)
    authority = circuit.headroom / force_for(free.amplitude, rough)
    raise explain_failure(attempts, free, lag=rough.lag + 0.5 / circuit.rate, authority=authority)


def _no_control(free: FreeMotion) -> Control:
    return Control(gain=0.0, delay=free.period / 2)


def _precaution(circuit: Circuit, rough: Resonance) -> Control:
    """A circuit that has died away may only be between two bursts. So it is held too, if that keeps it quiet."""
    setting = setting_for(_GUESSES[0], rough, circuit.rate, circuit.max_gain)
    with circuit.running():
        if _try(circuit, setting).is_held:
            return setting
        circuit.run(Release())
    return _no_control(circuit.free)


def setting_for(guess: Guess, rough: Resonance, rate: float, max_gain: float, least_growth: float = 0.0) -> Control:
    """A forgiving setting for the plant that a guess and the rough model make, in a loop of `rate` Hz."""
    omega = rough.pole.imag
    growth_rate = min(max(guess.growth * omega, least_growth), _FASTEST_GROWTH * omega)
    coupling, phase = abs(rough.residue) / guess.on_gain, guess.turn - cmath.phase(rough.residue)
    plant = Plant.focus(growth_rate, omega, "single", coupling, phase)
    return Control(*rough_setting(Model(plant, loop_rate=rate, io_latency=rough.lag), max_gain))


def _after_progress(
    circuit: Circuit, rough: Resonance, growth: float, attempts: Sequence[Attempt]
) -> Iterator[Control]:
    """The better model's setting; then, as that model is still rough, variations of the best setting so far."""
    first, *others = _GUESSES
    yield setting_for(first, rough, circuit.rate, circuit.max_gain, growth)
    for on_gain, on_delay in _VARIATIONS:
        best = _best(attempts).setting
        yield Control(best.gain * on_gain, max(best.delay * on_delay, 1 / circuit.rate))
    for guess in others:
        yield setting_for(guess, rough, circuit.rate, circuit.max_gain, growth)


def _try(circuit: Circuit, setting: Control) -> Attempt:
    quiet = circuit.free.quiet
    outcome = settle(circuit, setting, level=quiet, max_periods=LONGEST_HOLD)
    if outcome.amplitude > quiet:
        return Attempt(setting, usual_amplitude(circuit, setting, 2), False, outcome.saturated, outcome.slewing)
    # A signal that rests at a rail for a period looks quiet too, so it must stay so.
    amplitude = max(usual_amplitude(circuit, setting, 1) for _ in range(3))
    return Attempt(setting, amplitude, amplitude < 2 * quiet, outcome.saturated, outcome.slewing)


def _best(attempts: Sequence[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.amplitude)


def _is_same(one: Control, other: Control) -> bool:
    same_gain = math.isclose(one.gain, other.gain, rel_tol=_SAME_SETTING)
    return same_gain and math.isclose(one.delay, other.delay, rel_tol=_SAME_SETTING)


def _is_driven_by_noise(circuit: Circuit, rough: Resonance) -> bool:
    """Whether the circuit is stable after all: then a push takes it far above its free motion, and it rings down."""
    free = circuit.free
    if free.amplitude > _NOISE_DRIVEN * free.noise:
        return False
    with circuit.running():
        excite(circuit, level=_PUSH * free.amplitude, size=force_for(free.amplitude, rough))
        first = circuit.amplitude
        looks = circuit.run(Release(5, until=Above(math.inf, every=1.0))).looks
    return is_linear_ring_down([first, *(look.amplitude for look in looks)], _PUSHED * free.amplitude)


def is_linear_ring_down(levels: Sequence[float], least: float) -> bool:
    """Whether amplitudes, a period apart and from above `least`, fall at about one rate.

    A limit cycle pulls a large amplitude back far faster than a small one.
    """
    if len(levels) < 4 or levels[1] <= least or not all(levels):
        return False
    falls = -np.diff(np.log(levels))
    return bool(0 < falls[1] < 2 * falls[-1])


def explain_failure(attempts: Sequence[Attempt], free: FreeMotion, *, lag: float, authority: float) -> NoSolutionError:
    """What was seen, and the reason if that shows one.

    `lag` is how late the answer to a probe came, in s. `authority` is the share of the free amplitude by which the
    largest force moves the circuit in one radian.
    """
    best = _best(attempts)
    seen = (
        f"The oscillation could not be quenched: the best of {len(attempts)} settings left an amplitude of "
        f"{best.amplitude:.3g}, of {free.amplitude:.3g} without control."
    )
    if free.is_switching:
        return NoSolutionError(
            f"{seen} The free signal switches abruptly, as a relaxation oscillator's does. Such a circuit leaves its "
            "fixed point without turning around it, which delayed feedback can seldom hold, however strong the drive. "
            "Bring it near its threshold, where its signal is a sine.",
            "relaxation",
        )
    if best.slewing:
        return NoSolutionError(f"{seen} outputs.slew held the force back. Raise it.", "too little drive")
    has_hardly_moved = max(attempt.amplitude for attempt in attempts) < _HARDLY_MOVED * free.amplitude
    if best.saturated and has_hardly_moved and authority < _AMPLE_AUTHORITY:
        return NoSolutionError(
            f"{seen} The output sat at its limits, and no setting moved the circuit far: too little drive. "
            "Widen the limits, or couple more strongly.",
            "too little drive",
        )
    if lag > free.period / 2:
        return NoSolutionError(
            f"{seen} The answer to a probe came about {show(lag, 's')} late, {lag / free.period:.2g} periods, "
            f"so that only a growth rate below {1 / (lag + free.period / 4):.2g}/s can be held: "
            "too much latency. Use a quicker instrument or a slower circuit.",
            "too much latency",
        )
    return NoSolutionError(
        f"{seen} The circuit answers the output, and neither the limits nor the latency were seen to be in the "
        "way. Try bringing it nearer to its threshold, or another node for the probe or the drive.",
        "not quenched",
    )
