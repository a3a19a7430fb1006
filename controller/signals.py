"""Ctrl-C, SIGTERM and SIGHUP: make every open run safe, then let the signal have its usual effect."""

import atexit
import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any, Protocol

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]


class Stoppable(Protocol):
    """A run, as the signal handler sees it."""

    def on_signal(self, number: int) -> bool:
        """Stop. Return True to pass the signal on later, by `deliver`, and not now."""

    def close(self) -> object:
        """Make the outputs safe and end."""


# Signal handlers belong to the whole process, so this state does too.
_runs: list[Stoppable] = []
_previous: dict[int, Any] = {}
_permanent = False


def arm(*, permanent: bool = False) -> None:
    """Install the handlers, if this is the main thread. Hosts that run us in a worker arm them for good."""
    global _permanent
    _permanent |= permanent
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if (handler := signal.getsignal(number)) not in (_handle, signal.SIG_IGN):  # nohup stays nohup
                _previous[number] = handler
                signal.signal(number, _handle)


def watch(run: Stoppable) -> None:
    """Stop `run` on a signal and at exit."""
    _runs.append(run)
    atexit.register(run.close)
    arm()


def forget(run: Stoppable) -> None:
    """Undo `watch`."""
    _runs.remove(run)
    atexit.unregister(run.close)
    if not _runs and not _permanent and threading.current_thread() is threading.main_thread():
        for number, handler in _previous.items():
            if signal.getsignal(number) is _handle:
                signal.signal(number, handler or signal.SIG_DFL)


class _Unwinding:
    def on_signal(self, number: int) -> bool:
        return False

    def close(self) -> None:
        pass


@contextlib.contextmanager
def raising() -> Iterator[None]:
    """Turn the signals into exceptions, for code that makes its outputs safe in a `finally`."""
    watch(marker := _Unwinding())
    try:
        yield
    finally:
        forget(marker)


def deliver(number: int, frame: FrameType | None = None) -> None:
    """Do what the signal would have done without us: KeyboardInterrupt, the user's handler, or exit."""
    handler = _previous.get(number)
    if not callable(handler):
        raise SystemExit(128 + number)
    handler(number, frame)


def _handle(number: int, frame: FrameType | None) -> None:
    if not _runs and not callable(_previous[number]):
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    deferred = [run.on_signal(number) for run in list(_runs)]
    if not any(deferred):
        deliver(number, frame)
