"""The progress line of a run. It is drawn by the keeper, never by the loop."""

import contextlib
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from tdas.base.units import show
from tdas.records.recording import Event


class Status:
    """A bar on a terminal; elsewhere a plain line every few seconds."""

    def __init__(self, duration: float | None, unit: str) -> None:
        self._unit, self._on_terminal = unit, sys.stderr.isatty()
        self._control, self._bad = "control off", 0
        self._low, self._high = np.inf, -np.inf
        self._shown = time.perf_counter()
        layout = "{percentage:3.0f}%|{bar:15}| {n:.1f}/{total:.4g} s" if duration else "{n:.1f} s"
        self._bar = tqdm(total=duration, bar_format=layout + "  {desc}", disable=not self._on_terminal)
        self._of = f" of {duration:g}" if duration else ""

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
        self._bar.n = min(now, self._bar.total or now)
        if time.perf_counter() - self._shown < (0.5 if self._on_terminal else 2.0):
            return
        swing = show(max(self._high - self._low, 0.0), self._unit)
        line = f"{self._control} | swing {swing} | missed {missed}" + (f" | bad {self._bad}" if self._bad else "")
        self._low, self._high, self._shown = np.inf, -np.inf, time.perf_counter()
        with contextlib.suppress(OSError):  # the terminal may be gone
            self._bar.set_description_str(line)
            if not self._on_terminal:
                print(f"{now:.1f}{self._of} s  {line}", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Leave the bar in its final state."""
        with contextlib.suppress(OSError):
            self._bar.close()
