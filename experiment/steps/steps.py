"""The steps that procedures are made of: hold, release, kick, probe and shake. Each is a plain value.

`Circuit.run` hands a few steps at a time to the engine, which goes from one to the next by itself. Durations are in
periods of the circuit. A step ends in one of three ways:

- Its time is up.
- The signal leaves the band `within`. The engine sees to this, so it is prompt on a board too.
- Its condition `until` is met. The host looks at that, and through a board it does so many periods late, or not at
  all if another step follows. So a condition may save time, but nothing may depend on its being prompt.

The setting of the last step stays in force afterwards.
"""

from dataclasses import dataclass
from typing import NamedTuple

from tdas.controller.settings import Control
from tdas.experiment.steps.conditions import Condition


class Band(NamedTuple):
    """A range of the signal."""

    low: float
    high: float


@dataclass(frozen=True)
class Hold:
    """Run the law with a setting. With no periods, this only switches over to it."""

    setting: Control
    max_periods: float = 0.0
    until: Condition | None = None
    within: Band | None = None


@dataclass(frozen=True)
class Release:
    """Switch the law off, and let the circuit run free under a constant force `bias`."""

    max_periods: float = 0.0
    until: Condition | None = None
    within: Band | None = None
    bias: float = 0.0


@dataclass(frozen=True)
class Kick:
    """Add one pulse of force to the law's. A setting of None has the law off."""

    setting: Control | None
    size: float
    periods: float


@dataclass(frozen=True)
class Probe:
    """Add a force of random sign to the law's. It pauses while the signal is outside the band `within`."""

    setting: Control | None
    size: float
    periods: float
    within: Band | None = None


@dataclass(frozen=True)
class Shake:
    """Add a square wave of the circuit's own period to the law's force, to raise the amplitude quickly."""

    setting: Control | None
    size: float
    max_periods: float
    within: Band | None = None


Step = Hold | Release | Kick | Probe | Shake
