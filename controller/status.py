"""The progress line of a run. It is drawn by the keeper, never by the loop."""

import contextlib
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdas.base.units import show
from tdas.records.recording import Event

_PATIENCE = 1.0  # s for which a paused terminal may hold up the end of a run


class Display:
    """Writes to the terminal from a thread of its own, as Ctrl-S or a click in a Windows console blocks it."""

    def __init__(self) -> None:
        self._jobs: queue.Queue[Callable[[], object] | None] = queue.Queue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def offer(self, job: Callable[[], object]) -> None:
        """Run a job unless others still wait."""
        if self._jobs.empty():
            self._jobs.put(job)

    def do(self, job: Callable[[], object]) -> None:
        """Run a job in its turn."""
        self._jobs.put(job)

    def say(self, message: str) -> None:
        """Print a line."""
        self.do(lambda: print(message, file=sys.stderr, flush=True))

    def finish(self) -> None:
        """Wait briefly for the jobs."""
        self._jobs.put(None)
        self._thread.join(_PATIENCE)

    def _work(self) -> None:
        while job := self._jobs.get():
            with contextlib.suppress(OSError):  # the terminal may be gone
                job()


class Status:
    """A bar on a terminal; elsewhere a plain line every few seconds."""

    def __init__(self, display: Display, duration: float | None, unit: str) -> None:
        self._display, self._duration = display, duration
        self._unit, self._on_terminal = unit, sys.stderr.isatty()
        self._control, self._bad = "control off", 0
        self._low, self._high = np.inf, -np.inf
        self._shown = time.perf_counter()
        self._now, self._line = 0.0, ""

    def update(self, columns: Mapping[str, NDArray[Any]], events: Sequence[Event], missed: int) -> None:
        """Take the latest rows and events."""
        for event in events:
            if event.kind == "control":
                setting = f"gain {event.detail['gain']:.3g}, delay {show(event.detail['delay'], 's')}"
                self._control = setting if event.detail["enabled"] else "control off"
        if not len(columns["time"]):
            return
        readings, now = columns["input"][:, 0], float(columns["time"][-1])
        good = readings[np.isfinite(readings)]
        self._bad += len(readings) - len(good)
        self._low, self._high = good.min(initial=self._low), good.max(initial=self._high)
        self._now = min(now, self._duration or now)
        if time.perf_counter() - self._shown < (0.5 if self._on_terminal else 2.0):
            return
        swing = show(max(self._high - self._low, 0.0), self._unit)
        self._line = f"{self._control} | swing {swing} | missed {missed}" + f" | bad {self._bad}" * bool(self._bad)
        self._low, self._high, self._shown = np.inf, -np.inf, time.perf_counter()
        self._display.offer(self._draw)

    def close(self) -> None:
        """Leave the bar in its final state."""
        if self._on_terminal:
            self._display.do(lambda: self._draw("\n"))

    def _draw(self, end: str = "") -> None:
        clock = f"{self._now:.1f}" + (f" of {self._duration:g}" if self._duration else "")
        text = f"{clock} s  {self._line}"
        if not self._on_terminal:
            print(text, file=sys.stderr, flush=True)
            return
        width = _columns() - 1
        if self._duration and (room := min(width - len(text) - 3, 15)) > 3:  # the bar gives way to the words
            text = f"[{'#' * round(room * self._now / self._duration):{room}}] {text}"
        print(f"\r{text[:width]:{width}}", end=end, file=sys.stderr, flush=True)


def _columns() -> int:
    with contextlib.suppress(OSError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    return 80
