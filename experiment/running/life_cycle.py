"""The states of a session, and how a signal is answered in each."""

import contextlib
import enum
import threading
from collections.abc import Callable, Iterator
from signal import SIGINT

from tdas.controller import signals

_PATIENCE = 30.0  # s for which a signal waits for another thread to end the session


class State(enum.IntEnum):
    """A session moves only downwards through these, except that it may go from PAUSED back to RUNNING."""

    READY = enum.auto()
    """No tick has run yet."""
    RUNNING = enum.auto()
    """The outputs carry a force."""
    PAUSED = enum.auto()
    """The outputs rest at their safe values."""
    CLOSING = enum.auto()
    ENDED = enum.auto()
    REPORTED = enum.auto()
    """Ended, and `RunEnded` has told the caller so."""


class Interruptions:
    """Lets one thread at a time work on a session, and holds a signal back until that work is done.

    `end` makes the outputs safe and ends the session. It is only called while no other thread works on it.
    """

    def __init__(self, state: Callable[[], State], end: Callable[[], object]) -> None:
        self._state, self._end = state, end
        self._lock = threading.RLock()
        self._worker: threading.Thread | None = None
        self.signal: int | None = None
        """The signal that waits."""

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Wrap all work on the instruments. After it, a waiting signal ends the session and has its usual effect."""
        with self._lock:
            self._worker = threading.current_thread()
            try:
                yield
            finally:
                self._worker = None
                if self.signal is not None:
                    self._end()
                    if threading.current_thread() is threading.main_thread():
                        number, self.signal = self.signal, None
                        signals.deliver(number)

    def close(self) -> None:
        """End the session, as the interpreter exits."""
        with self.deferred():
            self._end()

    def on_signal(self, number: int) -> bool:
        """Answer a signal, in the main thread. Return True if it will be passed on later.

        If this thread was at work on the session, the signal waits for that work. Otherwise the session is ended
        here, once any other thread has let go of it.
        """
        worker, repeated, state = self._worker, self.signal is not None, self._state()
        if worker is None and number == SIGINT and state in (State.READY, State.PAUSED):
            return False  # the outputs are safe, and an interrupted notebook cell may want to go on
        self.signal, closing = number, state >= State.CLOSING
        if worker is threading.current_thread() or (worker is None and closing):
            if repeated and not closing:
                raise KeyboardInterrupt  # the exchange may never end; nothing interrupts the closing itself
            return True
        if self._lock.acquire(timeout=_PATIENCE):  # a worker thread gives it up once it has ended the session
            try:
                self._end()
            finally:
                self._lock.release()
        self.signal = None if self._state() >= State.ENDED else number
        return False
