"""The measured domain of control: the exponent over a grid of gain and delay."""

import contextlib
import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdas.base.errors import InputError
from tdas.base.files import PathLike, require_new
from tdas.controller.settings import to_table
from tdas.experiment.description.model import Experiment, Loop
from tdas.experiment.description.on_board import as_run
from tdas.experiment.running.result import RunResult
from tdas.experiment.running.session import Session, SessionOptions
from tdas.experiment.sweeps.fixed_point import PointMeter, holding_setting
from tdas.experiment.sweeps.orbit import OrbitMeter
from tdas.records.formats import Progress
from tdas.records.log import end_tick, is_being_written, open_log

MAX_POINTS = 10_000


def sweep(
    experiment: Experiment, gains: ArrayLike, delays: ArrayLike, out: PathLike, *, progress: Progress = lambda _: None
) -> RunResult:
    """Try every gain with every delay (in s) on the circuit, into one log. `analyze` then gives the exponents.

    If `out` holds the same sweep unfinished, it goes on from there.
    """
    grid = {"gain": np.asarray(gains, float).ravel().tolist(), "delay": np.asarray(delays, float).ravel().tolist()}
    if not 0 < len(grid["gain"]) * len(grid["delay"]) <= MAX_POINTS:
        raise InputError(f"A sweep has from 1 to {MAX_POINTS:,} points. Change the grid.")
    hold = holding_setting(experiment)
    points = list(itertools.product(enumerate(grid["gain"]), enumerate(grid["delay"])))
    bare, units = as_run(experiment.without_control())
    for (_, gain), (_, delay) in points:
        setting = hold.changed({"gain": gain, "delay": delay})
        setting.check(len(experiment.inputs), bare.loop.rate)
        if units:
            units.step(setting)  # raises if the board cannot run it
    done, resume_at = _already_done(Path(out), bare, grid)
    with (
        Session(bare, out, options=SessionOptions("sweep", notes=grid, resume_at=resume_at)) as session,
        contextlib.ExitStack() as stack,
    ):
        on_orbit = OrbitMeter(session, hold) if experiment.orbit else None  # it pauses the loop to compute
        stack.enter_context(on_orbit.running() if on_orbit else session.continuous())
        meter = on_orbit or PointMeter(session, hold)
        for (row, gain), (column, delay) in points:
            if (row, column) not in done:
                start, stop, *_ = meter.measure(gain, delay)
                span = {"from": start, "to": stop}
                session.log_event("point", index=[row, column], gain=gain, delay=delay, **span)
                done.add((row, column))
                progress(len(done) / len(points))
    return session.close()


def _with_defaults(table: dict[str, Any]) -> dict[str, Any]:
    """A logged experiment with defaults for the `[loop]` keys that an earlier release did not write."""
    return {**table, "loop": to_table(Loop(**table["loop"]))}


def _already_done(path: Path, experiment: Experiment, grid: dict[str, Any]) -> tuple[set[tuple[int, ...]], int | None]:
    """The points that an earlier attempt measured, and the tick to go on from."""
    try:
        log = open_log(path) if path.is_file() else None
    except InputError:
        log = None
    with log if log is not None else contextlib.nullcontext():
        if log is None or log.header.kind != "sweep":
            require_new(path)
            return set(), None
        table = json.loads(json.dumps(experiment.to_table(), default=str))  # as a log's header would hold it
        if (log.header.notes, _with_defaults(log.header.experiment)) != (grid, table):
            raise InputError(
                f"{path} holds a sweep with another grid or experiment. "
                "Repeat that one exactly to resume it, or choose another name."
            )
        if is_being_written(path):
            raise InputError(f"{path} is being written by a sweep that still runs. Stop that one first.")
        end = max(end_tick(log), 0)
        done = {tuple(e.detail["index"]) for e in log.events if e.kind == "point" and e.tick <= end}
    if len(done) >= len(grid["gain"]) * len(grid["delay"]):
        raise InputError(f"{path} holds this sweep complete, and tdas never overwrites one. Try `tdas analyze`.")
    return done, end + 1
