"""Conditions on which a step may end early. Each is a plain value with a test of what has been seen so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from tdas.analysis.measurement.signals.record import Record

_PROGRESS = 0.95  # of the least amplitude so far; a smaller fall may be noise
_FADED = 1 / 50  # of the answer's peak: a kick has then been followed over four e-folds
_SHORTEST_ANSWER = 2.5  # periods; the answer to a kick may take a period or two to reach its peak


class Look(NamedTuple):
    """What the host saw at one moment of a step."""

    periods: float
    """Since the step began."""
    amplitude: float
    """Over the last period."""
    peak: float = 0.0
    """The signal's largest distance from its centre since the look before."""
    saturated: bool = False
    """Whether an output was at a limit since the look before."""


class Condition(Protocol):
    """What `until` of a step must offer."""

    @property
    def every(self) -> float:
        """The periods between two looks. A `Look` is taken that often, and then `is_met` is asked."""

    def is_met(self, looks: Sequence[Look], recent: Record) -> bool:
        """Whether to stop, given all the looks of this step and the latest readings."""


@dataclass(frozen=True)
class Quiet:
    """The amplitude has fallen to `level`. Or it never will: it has stopped falling, or has passed `ceiling`."""

    level: float
    patience: float
    """The periods without progress after which the wait is given up."""
    ceiling: float = math.inf
    every = 0.5

    def is_met(self, looks: Sequence[Look], recent: Record) -> bool:
        least, last_progress = math.inf, 0.0
        for look in looks:
            if look.amplitude < _PROGRESS * least:
                least, last_progress = look.amplitude, look.periods
        now = looks[-1]
        is_quiet = now.amplitude <= self.level and now.periods > 1  # the first period still shows the step before
        return is_quiet or now.amplitude > self.ceiling or now.periods - last_progress > self.patience


@dataclass(frozen=True)
class Below:
    """The amplitude is below `level`, and has had `after` periods to get there. Or an output has saturated."""

    level: float
    after: float = 0.0
    every = 0.5

    def is_met(self, looks: Sequence[Look], recent: Record) -> bool:
        now = looks[-1]
        return now.saturated or (now.amplitude < self.level and now.periods > self.after)


@dataclass(frozen=True)
class Above:
    """The amplitude is above `level`."""

    level: float
    every: float = 0.5

    def is_met(self, looks: Sequence[Look], recent: Record) -> bool:
        return looks[-1].amplitude > self.level


@dataclass(frozen=True)
class Faded:
    """The answer to a kick has died away or sunk into the `noise`. Or it has grown past `ceiling`."""

    noise: float
    ceiling: float = math.inf
    every = 0.5

    def is_met(self, looks: Sequence[Look], recent: Record) -> bool:
        now, top = looks[-1], max(look.peak for look in looks)
        has_faded = now.periods > _SHORTEST_ANSWER and now.amplitude < max(self.noise, _FADED * top)
        return has_faded or now.peak > self.ceiling
