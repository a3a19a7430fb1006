"""Cutting a recording into stretches of constant settings, and reading them in bounded memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.window import periods
from tdas.base.arrays import Array
from tdas.controller.settings import Control, Output
from tdas.records.log import end_tick
from tdas.records.recording import BLOCK_ROWS, Recording
from tdas.records.timing import stalled

MOST_ROWS = 1 << 18


class Stretch(NamedTuple):
    """Rows of a recording. A capture has no settings."""

    start: int
    stop: int
    control: Control | None


def find_stretches(recording: Recording) -> list[Stretch]:
    """Every stretch of constant settings; of a sweep, only its measured points."""
    if "tick" not in recording:
        return [Stretch(0, len(recording), None)]
    changes = [(event.tick, Control(**event.detail)) for event in recording.events if event.kind == "control"]
    if recording.header.kind == "sweep":
        points = [event for event in recording.events if event.kind == "point"]
        last = end_tick(recording)
        settings = dict(changes)
        # A kill can leave a point's event without its samples; then the point is measured again.
        unique = {tuple(e.detail["index"]): (e.detail["from"], e.tick) for e in points if e.tick <= last}
        return [
            Stretch(recording.find("tick", first), recording.find("tick", end), settings[first])
            for _, (first, end) in sorted(unique.items())
        ]
    marks: list[tuple[int, Control | None]] = [(recording.find("tick", tick), control) for tick, control in changes]
    for event in recording.events:
        row = recording.find("tick", event.tick) if event.kind == "pause" else len(recording)
        if row < len(recording) and recording.read("tick", row, row + 1)[0] > event.tick:
            marks.append((row, None))  # time passed with the outputs at rest
    marks.sort(key=lambda mark: mark[0])
    stretches: list[Stretch] = []
    control, broken = None, False
    for (row, new), (stop, _) in zip(marks, [*marks[1:], (len(recording), None)], strict=False):
        control, broken = new or control, broken or new is None
        if stop > row and control:
            before = stretches[-1].control if stretches else None
            idle = before is not None and not before.active and not control.active and before.bias == control.bias
            if idle or (before == control and not broken):
                row = stretches.pop().start
            stretches.append(Stretch(row, stop, control))
            broken = False
    # Between its first and its last stretch, a tuning is hundreds of probes.
    return stretches[:1] + stretches[1:][-1:] if recording.header.kind == "tune" else stretches


class Samples(NamedTuple):
    """What is fitted."""

    time: Array
    values: Array
    saturated: Array


class Reader:
    """Reads chosen channels of a recording, marking where an output was held back by a limit.

    A reading that was taken during a stall is left out, as NaN.
    """

    def __init__(
        self, recording: Recording, channels: Sequence[int], outputs: Sequence[Output], rate: float | None
    ) -> None:
        self._recording, self._channels = recording, list(channels)
        self._outputs, self._rate = outputs if "output" in recording else (), rate or 1.0

    def read(self, start: int, stop: int) -> Samples:
        """A stretch that is too long is averaged and, if that is not enough, cut to the part where it is first loud."""
        if stop - start <= MOST_ROWS:
            return self._averaged(start, stop, 1)
        size = math.ceil((stop - start) / 4096)
        blocks = self._recording.blocks("input", start=start, stop=stop, rows=size * math.ceil(BLOCK_ROWS / size))
        levels = np.concatenate(
            [np.subtract(*extremes(b["input"][:, self._channels], size)[::-1]).max(axis=1) for b in blocks]
        )
        anchor = start + size * int(np.argmax(levels >= 0.7 * np.fmax.reduce(levels)))
        first = min(anchor, stop - MOST_ROWS)
        near = np.nan_to_num(
            self._averaged(first, first + min(MOST_ROWS, max(4 * size, 4096)), 1).values, posinf=0, neginf=0
        )
        period = periods(near[:, near.std(axis=0).argmax()], False)[0]
        factor = max(1, min(int(period / 16), math.ceil((stop - start) / MOST_ROWS)))
        first = max(start, min(anchor - MOST_ROWS * factor // 2, stop - MOST_ROWS * factor))
        return self._averaged(first, min(stop, first + MOST_ROWS * factor), factor)

    def _averaged(self, start: int, stop: int, factor: int) -> Samples:
        parts = [Samples(np.empty(0), np.empty((0, len(self._channels))), np.empty(0, bool))]
        names = ["time", "input", *(["output"] if self._outputs else [])]
        names += ["latency"] if factor == 1 and "latency" in self._recording else []  # averaging evens out stalls
        for block in self._recording.blocks(
            *names, start=start, stop=stop, rows=factor * math.ceil(BLOCK_ROWS / factor)
        ):
            held = np.zeros(len(block["time"]), bool)
            for place, output in enumerate(self._outputs):
                written = block["output"][:, place]
                held |= (written <= output.limits[0]) | (written >= output.limits[1])
                if output.slew:
                    held[1:] |= np.abs(np.diff(written)) >= 0.999999 * output.slew / self._rate
            columns = (block["time"], block["input"][:, self._channels], held)
            time, values, share = (
                x[: len(x) // factor * factor].reshape(-1, factor, *x.shape[1:]).mean(axis=1) for x in columns
            )
            if "latency" in block:
                values[stalled(block["latency"], self._rate)] = np.nan
            parts.append(Samples(time, values, share > 0))
        return Samples(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def extremes(values: Array, size: int) -> tuple[Array, Array]:
    """The least and the greatest finite value of each `size` rows."""
    finite, firsts = np.where(np.isfinite(values), values, np.nan), np.arange(0, len(values), size)
    return np.fmin.reduceat(finite, firsts), np.fmax.reduceat(finite, firsts)


def outline(recording: Recording, start: int, stop: int, bins: int = 2500) -> dict[str, Array]:
    """Time, input and output thinned for drawing, with every peak kept."""
    size = max(1, math.ceil((stop - start) / bins))
    names = [name for name in ("time", "input", "output") if name in recording]
    parts: dict[str, list[Array]] = {name: [recording.read(name, 0, 0)] for name in names}
    for block in recording.blocks(*names, start=start, stop=stop, rows=size * math.ceil(BLOCK_ROWS / size)):
        for name, values in block.items():
            parts[name].append(
                values if size <= 4 else np.stack(extremes(values, size), axis=1).reshape(-1, *values.shape[1:])
            )
    return {name: np.concatenate(pieces) for name, pieces in parts.items()}
