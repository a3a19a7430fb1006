"""Steps in the one form that engines time: a setting, a force on top of it, a number of ticks, and a band."""

import math
from dataclasses import dataclass
from typing import Literal

from tdas.analysis.measurement.identification.probing import CHIPS_PER_PERIOD
from tdas.controller.settings import Control
from tdas.experiment.steps.conditions import Condition
from tdas.experiment.steps.steps import Band, Hold, Kick, Probe, Release, Shake, Step

STRONGEST_KICK = 0.7
"""As a share of the output's headroom. The rest is left for the law."""


@dataclass(frozen=True)
class Phase:
    """One step, counted in ticks."""

    setting: Control | None
    """None has the law off."""
    ticks: int
    waveform: Literal["constant", "pulse", "random", "square"] = "constant"
    """Of the added force. A pulse is constant too, but is logged as a kick and ends with its phase."""
    size: float = 0.0
    """Of the force that is added to the law's."""
    chip: float = 0.0
    """The ticks for which a random or square force keeps its sign."""
    band: Band | None = None
    """Outside it a random force pauses, and any other phase ends."""
    until: Condition | None = None


def phase_of(step: Step, ticks_per_period: float, headroom: float) -> Phase:
    """Count a step in ticks. One of any length above zero lasts for at least a tick."""

    def ticks(periods: float) -> int:
        return max(round(periods * ticks_per_period), 1) if periods else 0

    match step:
        case Hold():
            return Phase(step.setting, ticks(step.max_periods), band=step.within, until=step.until)
        case Release():
            return Phase(None, ticks(step.max_periods), size=step.bias, band=step.within, until=step.until)
        case Kick():
            size = math.copysign(min(abs(step.size), STRONGEST_KICK * headroom), step.size)
            return Phase(step.setting, ticks(step.periods), waveform="pulse", size=size)
        case Probe():
            chip = ticks(1 / CHIPS_PER_PERIOD)
            return Phase(
                step.setting, ticks(step.periods), waveform="random", size=step.size, chip=chip, band=step.within
            )
        case Shake():
            half_period = ticks_per_period / 2
            return Phase(
                step.setting,
                ticks(step.max_periods),
                waveform="square",
                size=step.size,
                chip=half_period,
                band=step.within,
            )
