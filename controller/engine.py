"""The seam between a session and whatever runs its ticks."""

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

    def open(self) -> dict[str, str]:
        """Connect, leave the outputs at their safe values, and return each instrument's identification."""

    def start(self) -> None:
        """Fix the origin, so that the next tick is due now."""

    def run(self, end: float) -> None:
        """Run some of the ticks before `end`, and return within about `POLL`."""

    def retune(self, control: Control) -> None:
        """Change the settings from the next tick on."""

    def pause(self) -> None:
        """Put the outputs at their safe values, and stay open."""

    def resume(self) -> None:
        """Go on after a pause. The time spent in it does not count as missed."""

    def close(self) -> Safety:
        """Make every output safe and disconnect."""
