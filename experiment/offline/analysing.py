"""Analysing and replaying what was recorded."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tdas.analysis.comparison.compare import Conditions, compare
from tdas.analysis.comparison.results import Analysis
from tdas.analysis.comparison.verdict import TOLERANCE
from tdas.analysis.plant import StatedPlant
from tdas.analysis.prediction.orbits import Orbit
from tdas.base.errors import InputError
from tdas.base.files import PathLike, require_new
from tdas.base.tables import Table, check_keys, choose
from tdas.base.units import positive, quantity
from tdas.controller.replay import Replay, replay_ticks
from tdas.controller.settings import Control, Input, Output
from tdas.experiment.description.file import overridden
from tdas.experiment.description.model import Experiment, logged
from tdas.experiment.description.stated_orbit import orbit_lag, stated_orbit
from tdas.records.formats import Progress, open_recording
from tdas.records.recording import Event, Recording


@contextlib.contextmanager
def _opened(source: PathLike | Recording) -> Iterator[Recording]:
    if isinstance(source, Recording):
        yield source
    else:
        with open_recording(source) as recording:
            yield recording


def _columns(recording: Recording, channels: str | Sequence[str] | None) -> list[int]:
    names = recording.header.input_names
    wanted = names if channels is None else [channels] if isinstance(channels, str) else channels
    return (
        list(range(len(names)))
        if channels is None
        else [names.index(choose(name, names, "channel")) for name in wanted]
    )


def analyze(
    source: PathLike | Recording,
    *,
    channels: str | Sequence[str] | None = None,
    start: float | str | None = None,
    stop: float | str | None = None,
    tolerance: float | str = TOLERANCE,
    experiment: Experiment | None = None,
    overrides: Table | None = None,
    orbit: Orbit | None = None,
    progress: Progress = lambda _: None,
) -> Analysis:
    """Measure the exponent of each stretch of a log or a capture, and compare it with the predicted one.

    `start` and `stop`, in s, set the fitted window by hand. `experiment` gives a log another `[plant]`, and a
    capture its plant, loop rate and settings. `overrides` has dotted keys, as in {"plant.growth_rate": 2}.
    `orbit`, such as an `ExactOrbit` of your own equations, takes the place of an `[orbit]` table.
    """
    allowed = positive(tolerance, "share", "tolerance", or_zero=True)
    if allowed >= 1:
        raise InputError(f"A tolerance of {allowed:g} is {allowed:.0%}. Write 5% or 0.05 for five percent.")
    window = tuple(None if end is None else quantity(end, "s", "The window's end") for end in (start, stop))
    with _opened(source) as recording:
        header = recording.header
        if header.kind == "replay":
            raise InputError("This log is an open-loop replay: its outputs never acted. Analyze the original.")
        other = experiment.to_table() if experiment else {}
        if header.kind == "capture":
            conditions = _stated_conditions(other, overrides or {})
        else:
            if fixed := [key for key in overrides or () if not key.startswith(("plant.", "orbit."))]:
                raise InputError(f"{fixed[0]} is what the log says it was. Only plant.* and orbit.* can be set here.")
            found = [event.detail for event in recording.events if event.kind == "plant"]
            table = dict(header.experiment)
            if header.kind == "tune":  # which ignores the file's plant
                table = {key: value for key, value in table.items() if key != "plant"} | (
                    {"plant": found[-1]} if found else {}
                )
                orbits = [event.detail for event in recording.events if event.kind == "orbit"]
                table |= {"orbit": orbits[-1] if orbits else None}
            table |= {key: other[key] for key in ("plant", "orbit") if key in other}
            ran = Experiment.from_table(overridden(table, overrides or {}))
            conditions = Conditions(ran.stated_plant(), ran.loop.rate, ran.outputs, inputs=ran.inputs)
            if found and ran.plant == found[-1]:
                conditions = dataclasses.replace(
                    conditions, plant_note="The prediction uses the plant that tune found."
                )
        stated = overridden(other, overrides or {}).get("orbit") if header.kind == "capture" else ran.orbit
        if orbit or stated:
            lag = functools.partial(orbit_lag, stated or {}, loop_rate=conditions.loop_rate)
            conditions = dataclasses.replace(conditions, orbit=orbit or stated_orbit(stated or {}), orbit_lag=lag)
        return compare(recording, conditions, _columns(recording, channels), (window[0], window[1]), allowed, progress)


def _stated_conditions(table: Table, overrides: Table) -> Conditions:
    check_keys(overridden({}, overrides), ("plant", "orbit", "control", "loop"), "capture")
    values = overridden(table, overrides)
    rate = values.get("loop", {}).get("rate")
    return Conditions(
        StatedPlant.from_table(values["plant"], len(values.get("inputs", "x"))) if "plant" in values else None,
        None if rate is None else positive(rate, "Hz", "loop.rate"),
        control=Control.from_table(values["control"]) if "control" in values else None,
    )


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
    with _opened(source) as recording:
        if recording.header.kind == "capture":
            recording, played, events = _as_log(recording, _columns(recording, channels), experiment, overrides or {})
        elif experiment or channels:
            raise InputError("A log brings its own experiment and channels. Change its settings with --set.")
        else:
            played, events = _altered(recording, overrides or {})
        notes = {**recording.header.notes, "changed": bool(overrides)}
        header = played.header("replay", instruments=recording.header.instruments, notes=notes)
        return replay_ticks(recording, played.loop.rate, (played.inputs, played.outputs), events, header, out, progress)


def _altered(recording: Recording, overrides: Table) -> tuple[Experiment, list[Event]]:
    table = recording.header.experiment
    for key in overrides:
        if key.split(".")[0] not in ("control", "inputs", "outputs"):
            raise InputError(f"{key} cannot change in a replay. Set control.*, inputs.* or outputs.*.")
    settings = [event.detail for event in recording.events if event.kind == "control"]
    base = table.get("control") or {key: settings[0][key] if settings else 1.0 for key in ("gain", "delay")}
    played = Experiment.from_table(overridden({**table, "control": base}, overrides))
    changes = {key[8:]: getattr(played.control, key[8:]) for key in overrides if key.startswith("control.")}
    if "start" in changes or ("control" not in table and not any(detail["enabled"] for detail in settings) and changes):
        boards = [event for event in recording.events if event.kind == "board"]
        return played, boards + _planned(played)  # the log's own switching no longer applies
    events = [e._replace(detail={**e.detail, **changes}) if e.kind == "control" else e for e in recording.events]
    return played, events


def _planned(experiment: Experiment) -> list[Event]:
    control, planned = experiment.timeline()
    events = []
    for tick, changes in [(0, {}), *planned]:
        control = control.changed(changes)
        events.append(Event(tick, tick / experiment.loop.rate, "control", logged(control)))
    return events


def _as_log(
    capture: Recording, columns: list[int], experiment: Experiment | None, overrides: Table
) -> tuple[Recording, Experiment, list[Event]]:
    """The capture on a loop's ticks: by default one to a sample, with no limits on the outputs."""
    time, names = capture.time, [capture.header.input_names[column] for column in columns]
    table: dict[str, Any] = (
        experiment.to_table()
        if experiment
        else {
            "loop": {"rate": (len(time) - 1) / (time[-1] - time[0])},
            "instruments": {"capture": {}},
            "inputs": [dataclasses.asdict(Input("capture", name)) for name in names],
            "outputs": [dataclasses.asdict(Output("capture", name, (-1e300, 1e300))) for name in names],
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
    count = int((time[-1] - time[0]) * played.loop.rate + 1e-6) + 1
    if count > max(2 * len(time), 10**7):
        raise InputError("At this loop.rate the capture has over 10 million ticks, the limit. Lower the rate.")
    grid, values = time[0] + np.arange(count) / played.loop.rate, capture.input[:, columns]
    if count != len(time) or np.abs(grid - time).max() * played.loop.rate > 0.1:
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
    return Recording(capture.header, rows), played, _planned(played)
