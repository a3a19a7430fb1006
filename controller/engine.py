"""The seam between a session and whatever runs its ticks."""

from collections.abc import Callable
from typing import Protocol

from tdas.controller.settings import Control
from tdas.drivers.rig import Safety

POLL = 0.02
"""The time in s between a session's looks at signals, commands and the keeper."""


class Engine(Protocol):
    """Runs ticks, and hands one row for each to the recorder's sample ring.

    The calls come in this order: `open`, `start`, then `run` and `retune` with `pause` and `resume` between legs,
    and `close`. Only one thread calls at a time.
    """

    @property
    def virtual(self) -> bool:
        """Whether time stands still while no tick runs."""

    @property
    def tick(self) -> int:
        """The next tick."""

    @property
    def origin(self) -> float:
        """The time stamp at which tick 0 was due."""

    @property
    def missed(self) -> int:
        """How many ticks were skipped."""

    @property
    def bad(self) -> int:
        """How many ticks had a failed exchange or an unusable reading."""

    @property
    def lost(self) -> int:
        """How many ticks ran, but never reached this computer."""

    @property
    def horizon(self) -> int:
        """The last tick whose planned changes it wants by now."""

    @property
    def is_changing(self) -> bool:
        """Whether a change that was to come at once has not yet been seen to begin."""

    def rounded(self, control: Control) -> Control:
        """The settings as they would be applied. Raises `InputError` if they cannot be."""

    def open(self) -> dict[str, str]:
        """Connect, leave the outputs at their safe values, and return each instrument's identification."""

    def start(self) -> None:
        """Fix the origin, so that the next tick is due now."""

    def run(self, end: float) -> None:
        """Run some of the ticks before `end`, and return within about `POLL`."""

    def retune(self, control: Control, at: int | None, done: Callable[[], None]) -> None:
        """Change the settings at a tick up to `horizon`, or at once. `done` is called when `tick` is their first."""

    def finish_at(self, end: int) -> None:
        """Hear that `pause` will follow when `tick` is `end`."""

    def pause(self) -> None:
        """Put the outputs at their safe values, and stay open."""

    def resume(self) -> None:
        """Go on after a pause. The time spent in it does not count as missed."""

    def close(self) -> Safety:
        """Make every output safe and disconnect."""
