"""Logged readings through the same feedback again.

This is open loop. With changed settings it gives the force that would have been applied to these readings,
not what the circuit would have done about it.
"""

import contextlib
import dataclasses
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tdas.base.files import PathLike
from tdas.controller.feedback import Feedback
from tdas.controller.settings import Control, Input, Output
from tdas.records.log import new_log
from tdas.records.recording import Event, Header, Recording


@dataclass(frozen=True)
class Replay:
    """The outcome of a replay."""

    ticks: int
    max_difference: float | None
    """The largest difference from the logged outputs; None for a capture, which has none."""
    max_force: float
    """The largest distance of a replayed output from its offset."""
    changed: bool
    """Whether the settings differ from the log's, so that a difference is expected."""
    lost: int = 0
    """Samples missing from the log. Nothing after the first of them is compared."""


def replay_ticks(
    recording: Recording,
    rate: float,
    channels: tuple[Sequence[Input], Sequence[Output]],
    events: Sequence[Event],
    header: Header,
    out: PathLike | None,
    progress: Callable[[float], object],
) -> Replay:
    """Run `events`' settings over the recording's readings, and write the result to `out` if given."""
    pending = deque(sorted((e for e in events if e.kind in ("start", "control", "pause")), key=lambda e: e.tick))
    losses = [event for event in events if event.kind == "lost"]
    comparable = min((event.tick for event in losses), default=np.inf)
    offsets = [channel.offset for channel in channels[1]]
    idle = Control(0.0, 1 / rate, enabled=False)
    feedback: Feedback | None = None
    difference = force = done = 0.0
    with contextlib.ExitStack() as stack:
        log = None if out is None else stack.enter_context(new_log(out, dataclasses.replace(header, kind="replay")))
        for block in recording.blocks():
            outputs = []
            for tick, readings in zip(block["tick"].tolist(), block["input"].tolist(), strict=True):
                while pending and pending[0].tick <= tick:
                    event = pending.popleft()
                    if event.kind == "start":
                        feedback = None
                    elif event.kind == "control" and feedback:
                        feedback.retune(Control(**event.detail))
                    elif event.kind == "control":
                        feedback = Feedback(Control(**event.detail), rate, *channels, trips=False)
                    elif feedback:
                        feedback.rest()
                feedback = feedback or Feedback(idle, rate, *channels, trips=False)
                outputs.append(feedback.respond(tick, readings) or feedback.neutral(tick))
            replayed = np.array(outputs)
            force = max(force, float(np.abs(replayed - offsets).max()))
            if "output" in block:  # NaN marks a write that failed
                gaps = np.abs(replayed - block["output"])[block["tick"] < comparable]
                difference = float(np.fmax.reduce(gaps, axis=None, initial=difference))
            if log:
                log.append({**block, "output": replayed})
            done += len(outputs)
            progress(done / len(recording))
        if log:
            log.note(events)
    lost = sum(event.detail["samples"] for event in losses)
    compared = difference if "output" in recording else None
    return Replay(len(recording), compared, force, bool(header.notes.get("changed")), lost)
