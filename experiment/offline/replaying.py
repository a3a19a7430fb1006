"""`replay`: putting recorded readings through the law again.

The law needs readings on the ticks of a loop, an experiment, and the events that say when each setting began. A log
has all three. A capture has only readings, so the rest is made up from the settings that the caller gives.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdas.base.errors import InputError
from tdas.base.files import PathLike, require_new
from tdas.base.tables import Table
from tdas.controller.replay import Replay, replay_ticks
from tdas.controller.settings import Input, Output
from tdas.experiment.description.file import overridden
from tdas.experiment.description.model import Experiment, logged
from tdas.experiment.offline.sources import columns_of, opened
from tdas.records.formats import Progress
from tdas.records.recording import Event, Recording

_NO_LIMITS = (-1e300, 1e300)  # an output must have limits, and no force reaches these
_MOST_TICKS = 10**7  # unless the capture itself is about as long
_TICK_ROUNDING = 1e-6  # of a tick, so that rounding does not lose the last sample
_ON_THE_TICK = 0.1  # of a tick: samples that are all so near to their ticks are not interpolated


def replay(
    source: PathLike | Recording,
    *,
    overrides: Table | None = None,
    out: PathLike | None = None,
    channels: str | Sequence[str] | None = None,
    experiment: Experiment | None = None,
    progress: Progress = lambda _: None,
) -> Replay:
    """Put recorded readings through the law again, and write the result to a new log `out` if given.

    This is open loop: with `overrides` such as {"control.gain": 3} it gives the force that would have been
    applied, not what the circuit would have done. A capture takes its settings from `overrides` or `experiment`.
    """
    if out is not None:
        require_new(out, ".h5")
    with opened(source) as recording:
        if recording.header.kind == "capture":
            columns = columns_of(recording, channels)
            played = _capture_experiment(recording, columns, experiment, overrides or {})
            recording, events = _on_ticks(recording, columns, played.loop.rate), _planned(played)
        elif experiment or channels:
            raise InputError("A log brings its own experiment and channels. Change its settings with --set.")
        else:
            played, events = _altered(recording, overrides or {})
        notes = {**recording.header.notes, "changed": bool(overrides)}
        header = played.header("replay", instruments=recording.header.instruments, notes=notes)
        return replay_ticks(
            recording,
            rate=played.loop.rate,
            channels=(played.inputs, played.outputs),
            events=events,
            header=header,
            out=out,
            progress=progress,
        )


def _altered(recording: Recording, overrides: Table) -> tuple[Experiment, list[Event]]:
    """A log's experiment and its events, with `overrides` applied to both."""
    table = recording.header.experiment
    for key in overrides:
        if key.split(".")[0] not in ("control", "inputs", "outputs"):
            raise InputError(f"{key} cannot change in a replay. Set control.*, inputs.* or outputs.*.")
    settings = [event.detail for event in recording.events if event.kind == "control"]
    # The log of a procedure has no [control] table, only the settings in its events.
    if table.get("control"):
        control = table["control"]
    elif settings:
        control = {"gain": settings[0]["gain"], "delay": settings[0]["delay"]}
    else:
        control = {"gain": 1.0, "delay": 1.0}
    played = Experiment.from_table(overridden({**table, "control": control}, overrides))
    names = [key.removeprefix("control.") for key in overrides if key.startswith("control.")]
    changes = {name: getattr(played.control, name) for name in names}

    was_never_on = "control" not in table and not any(setting["enabled"] for setting in settings)
    if "start" in changes or (was_never_on and changes):  # the log's own switching no longer applies
        boards = [event for event in recording.events if event.kind == "board"]
        return played, boards + _planned(played)
    events = [
        event._replace(detail={**event.detail, **changes}) if event.kind == "control" else event
        for event in recording.events
    ]
    return played, events


def _planned(experiment: Experiment) -> list[Event]:
    """The control events that a run of the experiment would log."""
    control, planned = experiment.timeline()
    events = []
    for tick, changes in [(0, {}), *planned]:
        control = control.changed(changes)
        events.append(Event(tick, tick / experiment.loop.rate, "control", logged(control)))
    return events


def _capture_experiment(
    capture: Recording, columns: list[int], experiment: Experiment | None, overrides: Table
) -> Experiment:
    """The experiment that a capture is played through: by default a tick to a sample, and outputs with no limits."""
    time, names = capture.time, [capture.header.input_names[column] for column in columns]
    table: dict[str, Any] = (
        experiment.to_table()
        if experiment
        else {
            "loop": {"rate": (len(time) - 1) / (time[-1] - time[0])},
            "instruments": {"capture": {}},
            "inputs": [dataclasses.asdict(Input("capture", name)) for name in names],
            "outputs": [dataclasses.asdict(Output("capture", name, _NO_LIMITS)) for name in names],
        }
    )
    table = overridden(table, overrides)
    if not {"gain", "delay"} <= table.get("control", {}).keys():
        raise InputError("A capture has no settings. Give them: --set control.gain=2 --set control.delay=10ms.")
    played = Experiment.from_table(table)
    if len(played.inputs) != len(columns):
        raise InputError(
            f"The experiment has {len(played.inputs)} inputs. Pick as many of {', '.join(names)} with --channel."
        )
    return played


def _on_ticks(capture: Recording, columns: list[int], rate: float) -> Recording:
    """The capture as a loop of `rate` Hz would have logged it, with no tick late or missed."""
    time = capture.time
    count = int((time[-1] - time[0]) * rate + _TICK_ROUNDING) + 1
    if count > max(2 * len(time), _MOST_TICKS):
        raise InputError("At this loop.rate the capture has over 10 million ticks, the limit. Lower the rate.")
    grid, values = time[0] + np.arange(count) / rate, capture.input[:, columns]
    if count != len(time) or np.abs(grid - time).max() * rate > _ON_THE_TICK:
        values = np.column_stack([np.interp(grid, time, channel) for channel in values.T])
    zeros = np.broadcast_to(0, count)
    rows = {
        "time": grid,
        "input": values,
        "tick": np.arange(count),
        "missed": zeros,
        "lateness": zeros,
        "latency": zeros,
    }
    return Recording(capture.header, rows)
