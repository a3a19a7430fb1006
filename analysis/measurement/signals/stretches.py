"""Cutting a recording into stretches of constant settings, and reading them in bounded memory."""

import bisect
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.measurement.signals.trace import strongest_period
from tdas.base.arrays import Array
from tdas.base.units import LARGEST_READING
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
    kicked: bool = False


def find_stretches(recording: Recording) -> list[Stretch]:
    """Every stretch of constant settings; of a sweep, only its measured points."""
    if "tick" not in recording:
        return [Stretch(0, len(recording), None)]
    kicks = {event.tick for event in recording.events if event.kind == "kick"}
    ordered = sorted(kicks)
    stretches = [
        stretch._replace(kicked=bisect.bisect_left(ordered, first) < bisect.bisect_right(ordered, last))
        for stretch in _stretches(recording, kicks)
        for first, last in [[int(recording.read("tick", row, row + 1)[0]) for row in (stretch.start, stretch.stop - 1)]]
    ]
    if recording.header.kind == "tune":  # between the free circuit and the trial lie hundreds of probes
        return stretches[:1] + ([stretch for stretch in stretches if stretch.kicked] or stretches[1:])[-1:]
    return stretches


def _stretches(recording: Recording, kicks: set[int]) -> list[Stretch]:
    changes: list[tuple[int, Control]] = []
    tracked = {event.tick for event in recording.events if event.kind == "tracking"}
    for event in recording.events:
        if event.kind == "control" and event.tick not in tracked:  # the delay's small corrections start no stretch
            control = Control(**event.detail)
            if not (
                event.tick in kicks and changes and control.changed({"bias": changes[-1][1].bias}) == changes[-1][1]
            ):
                changes.append((event.tick, control))
    if recording.header.kind == "sweep":
        points = [event for event in recording.events if event.kind == "point"]
        last = end_tick(recording)
        ticks = [tick for tick, _ in changes]
        # A kill can leave a point's event without its samples; then the point is measured again.
        unique = {
            tuple(e.detail["index"]): (e.detail["from"], e.detail.get("to", e.tick)) for e in points if e.tick <= last
        }
        return [
            Stretch(
                recording.find("tick", first), recording.find("tick", end), changes[bisect.bisect(ticks, first) - 1][1]
            )
            for _, (first, end) in sorted(unique.items())
            if recording.find("tick", first) < recording.find("tick", end)
        ]
    marks: list[tuple[int, Control | None]] = [(recording.find("tick", tick), control) for tick, control in changes]
    for event in recording.events:
        row = recording.find("tick", event.tick) if event.kind == "pause" else len(recording)
        if row < len(recording) and recording.read("tick", row, row + 1)[0] > event.tick:
            marks.append((row, None))  # time passed with the outputs at rest
    marks.sort(key=lambda mark: mark[0])
    stretches: list[Stretch] = []
    now, broken = None, False
    for (row, new), (stop, _) in zip(marks, [*marks[1:], (len(recording), None)], strict=False):
        now, broken = new or now, broken or new is None
        if stop > row and now:
            before = stretches[-1].control if stretches else None
            idle = before is not None and not before.active and not now.active and before.bias == now.bias
            if idle or (before == now and not broken):
                row = stretches.pop().start
            stretches.append(Stretch(row, stop, now))
            broken = False
    return stretches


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
        period = strongest_period(near[:, near.std(axis=0).argmax()])
        factor = max(1, min(int(period / 16), math.ceil((stop - start) / MOST_ROWS)))
        first = max(start, min(anchor - MOST_ROWS * factor // 2, stop - MOST_ROWS * factor))
        return self._averaged(first, min(stop, first + MOST_ROWS * factor), factor)

    def record(self, start: int, stop: int, scale: float, lead_in: int) -> Record:
        """The first channel's readings, and its force over the input's `scale`. A write that failed counts as none.

        So many rows before `start` are added for their force alone, which is still on its way to the circuit.
        """
        first = max(start - lead_in, 0)
        output, read = self._outputs[0], functools.partial(self._recording.read, start=first, stop=stop)
        force = np.nan_to_num((read("output")[:, 0] - output.offset) / output.scale)
        signal = np.where(np.abs(read("input")[:, 0]) < LARGEST_READING, read("input")[:, 0], np.nan)
        signal[: start - first] = np.nan
        return Record(read("time"), signal, force / scale, read("latency").astype(float))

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
