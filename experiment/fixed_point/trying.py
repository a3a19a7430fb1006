"""Stages 5 and 6: designing a setting, measuring it with kicks, and seeing that it catches the free motion."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

from tdas.analysis.measurement.free_modes.fitting import Fit
from tdas.analysis.measurement.identification.closed_loop import fit_under_control
from tdas.analysis.measurement.identification.identified_plant import Identified
from tdas.analysis.prediction.design import Design, design, design_at
from tdas.base.errors import NoSolutionError
from tdas.base.units import show
from tdas.controller.settings import Control
from tdas.experiment.fixed_point.identifying import Identification
from tdas.experiment.fixed_point.quenching import LONGEST_HOLD, NEARLY_HELD
from tdas.experiment.steps.circuit import Circuit, FreeMotion
from tdas.experiment.steps.conditions import Above
from tdas.experiment.steps.narration import Narrator
from tdas.experiment.steps.routines import excite, kick_repeatedly, measure_rest, settle, usual_amplitude
from tdas.experiment.steps.steps import Release

_KICKS = 5
_STRONGER = (1.6, 2.5)  # factors on the gain, for a cycle that the designed setting leaves
_INSIDE = 0.8  # of the largest stable gain: how near to that edge a stronger gain may come
_NEAR_CYCLE = 0.8  # of the free amplitude
_REGROWTH = 20  # periods for the oscillation to come back, once it has been shaken up


@dataclass(frozen=True)
class Trial:
    """A setting, and the decay that was measured under it."""

    design: Design
    fit: Fit


def setting_of(chosen: Design) -> Control:
    """The law's settings for a design."""
    return Control(chosen.gain, chosen.delay)


def design_setting(circuit: Circuit, plant: Identified, hold: Control | None, narrator: Narrator) -> Design:
    """The setting that `tdas design` would give, rounded as the tuned file will have it."""
    model = plant.model(circuit.rate)
    try:
        best = design(model, circuit.max_gain)
    except NoSolutionError:
        if hold is None:
            raise
        narrator.warn("By the plant that was found no setting should work, yet one did. That one is kept.")
        best = design_at(model, hold.gain, hold.delay)
    return dataclasses.replace(best, gain=_rounded(best.gain), delay=max(_rounded(best.delay), 1 / circuit.rate))


def measure(circuit: Circuit, chosen: Design, found: Identification, hold: Control | None) -> Trial:
    """Kick the held circuit under a setting, and fit the answers together."""
    setting, plant, level = setting_of(chosen), found.plant, found.level
    with circuit.running():
        if hold:
            settle(circuit, hold, level=level / 3, max_periods=LONGEST_HOLD, patience=4)
        settle(circuit, setting, level=level / 20, max_periods=10, patience=2)
        size = level * plant.omega / plant.input_gain
        record = kick_repeatedly(circuit, setting, size=size, count=_KICKS, level=level, ceiling=4 * level)
    return Trial(chosen, fit_under_control(record, setting, circuit.rate, kicked=True, whole=True, omega=plant.omega))


def confirm(circuit: Circuit, trial: Trial, found: Identification, hold: Control, narrator: Narrator) -> Trial:
    """The trial, if its setting catches the free motion and leaves it quiet. Otherwise that of the best other one."""
    designed, free = setting_of(trial.design), circuit.free
    left = {designed: _amplitude_left(circuit, found.plant, designed)}
    for other in [*stronger_settings(trial.design), hold]:
        if min(left.values()) < free.quiet:
            break
        narrator.say(
            f"An amplitude of {min(left.values()):.2g} is left. "
            f"Trying gain {other.gain:.4g} and delay {show(other.delay, 's')}."
        )
        left[other] = _amplitude_left(circuit, found.plant, other)
    best = quietest(left, free)
    if left[best] > free.quiet:
        narrator.warn(f"An amplitude of {left[best]:.2g} remains under control, of {free.amplitude:.3g} without it.")
    if best == designed:
        return trial
    narrator.warn(
        f"The designed gain {designed.gain:.4g} left an amplitude of {left[designed]:.2g}, "
        "so another setting was chosen."
    )
    chosen = design_at(found.plant.model(circuit.rate), best.gain, best.delay, trial.design.fastest)
    return measure(circuit, chosen, found, best)


def stronger_settings(chosen: Design) -> list[Control]:
    """Higher gains that are still well inside the stable range. They shrink the cycle that a dead zone leaves."""
    edge = max(map(abs, chosen.gain_range))
    gains = [_rounded(chosen.gain * factor) for factor in _STRONGER]
    return [Control(gain, chosen.delay) for gain in gains if abs(gain) < _INSIDE * edge]


def quietest(left: Mapping[Control, float], free: FreeMotion) -> Control:
    """The setting that left the least amplitude. Raises `NoSolutionError` if even that one did not hold."""
    best = min(left, key=left.__getitem__)
    if left[best] > NEARLY_HELD * free.amplitude:
        raise NoSolutionError(
            f"The circuit was held and identified, but none of {len(left)} settings caught it again from its free "
            f"motion: the best left an amplitude of {left[best]:.3g}, of {free.amplitude:.3g}. Try wider limits.",
            "not quenched",
        )
    return best


def _amplitude_left(circuit: Circuit, plant: Identified, setting: Control) -> float:
    """Let the oscillation come back, switch a setting on, and return the amplitude that it leaves."""
    free = circuit.free
    # An unstable circuit grows by itself from a small start. A bistable one needs a push all the way.
    goal = free.amplitude * (NEARLY_HELD if plant.growth_rate > 0 else _NEAR_CYCLE)
    with circuit.running():
        if circuit.run(Release(1)).amplitude < goal:
            excite(circuit, level=goal, size=0.1 * goal * plant.omega / plant.input_gain)
        circuit.run(Release(_REGROWTH, until=Above(_NEAR_CYCLE * free.amplitude)))
        circuit.run(Release(2))
        outcome = settle(circuit, setting, level=free.quiet, max_periods=LONGEST_HOLD, patience=25)
        if outcome.amplitude <= free.quiet and usual_amplitude(circuit, setting, 2) < free.quiet:
            return circuit.amplitude
        return math.sqrt(2) * measure_rest(circuit, setting).rms


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")
