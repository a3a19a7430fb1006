"""What a procedure tells its user, and the log."""

from collections.abc import Callable

from tdas.experiment.running.session import Session


class Narrator:
    """`listener` hears each step as it is taken. `notes` collects what was odd, for the result."""

    def __init__(self, session: Session, listener: Callable[[str], object]) -> None:
        self._session, self._listener = session, listener
        self.notes: list[str] = []

    def say(self, message: str) -> None:
        """Tell of progress."""
        self._session.note(message)
        self._listener(message)

    def warn(self, message: str) -> None:
        """Keep a remark for the result."""
        self._session.note(message)
        self.notes.append(message)
