"""The settings of a session as they change: checked, handed to the engine, and logged when they begin."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from tdas.base.errors import InputError
from tdas.base.tables import Table
from tdas.controller.board.engine import BoardEngine, Change
from tdas.controller.board.units import Probe
from tdas.controller.engine import Engine
from tdas.controller.settings import Control
from tdas.experiment.description.model import logged


class Cue(NamedTuple):
    """One of a sequence that the board times: changes as for `Schedule`, `after` so many ticks of the one before."""

    changes: Table
    after: int = 0
    probe: Probe | None = None


class SettingsInForce:
    """`control` is the latest that the engine was given. `log` takes an event's kind and details."""

    def __init__(self, control: Control, engine: Engine, channels: int, rate: float, log: Callable[..., None]) -> None:
        self.control, self._kick = control, 0.0
        self._engine, self._channels, self._rate, self._log = engine, channels, rate, log

    def checked(self, changes: Table) -> Control:
        """The settings with some changed. Raises `InputError` if they cannot be applied."""
        control = self.control.changed(changes)
        control.check(self._channels, self._rate)
        self._engine.rounded(control)
        return control

    def log(self) -> None:
        """Log those that a run starts with."""
        self._log("control", **logged(self._engine.rounded(self.control)))

    def apply(self, changes: Table, at: int | None) -> None:
        """Change them at a tick, or at once."""
        try:
            control, done = self._next(changes)
        except InputError as error:
            self._log("refused", message=str(error))
        else:
            self._engine.retune(control, at, done)

    def play(self, board: BoardEngine, cues: Sequence[Cue]) -> list[float]:
        """Queue a sequence. The list that is returned fills with the time at which each cue began."""
        begun, changes = list[float](), []
        for cue in cues:
            control, done = self._next(cue.changes)
            on_start = [done, lambda: begun.append(board.tick / self._rate)]
            changes.append(Change(control, done=on_start, after=cue.after, probe=cue.probe))
        board.play(changes)
        return begun

    def _next(self, changes: Table) -> tuple[Control, Callable[[], None]]:
        """The settings for the engine, and a function that logs them once they have begun.

        Besides fields of `Control`, `changes` may hold "tracking", a delay that the tracker has chosen, or "kick", a
        force that is added to the bias until the next "kick".
        """
        if "tracking" in changes:
            self.control = self.checked({"delay": changes["tracking"]})
        elif settings := {key: value for key, value in changes.items() if key != "kick"}:
            self.control = self.checked(settings)
        self._kick = changes.get("kick", self._kick)
        applied = self.control.changed({"bias": self.control.bias + self._kick}) if self._kick else self.control

        def done() -> None:
            if "kick" in changes:
                self._log("kick", size=changes["kick"])
            elif "tracking" in changes:
                self._log("tracking")
            self._log("control", **logged(self._engine.rounded(applied)))

        return applied, done
