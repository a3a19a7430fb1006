"""Opening any recording, and saving it in another form."""

import csv
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from tdas.base.errors import InputError
from tdas.base.files import PathLike, new_file, read_head, require_new
from tdas.records.captures.capture import read_capture
from tdas.records.log import is_foreign, new_log, open_log
from tdas.records.recording import Recording

Progress = Callable[[float], object]
"""Hears the share of the work that is done, from 0 to 1."""


def open_recording(
    path: PathLike,
    *,
    interval: float | str | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    variables: Sequence[str] = (),
    run: int | None = None,
    progress: Progress = lambda _: None,
) -> Recording:
    """Open a log (finished, crashed or still growing) or a capture, whose format is told from its content.

    The first three options are for a capture with no usable time axis. `time_column` is a name, or a number from 1.
    `variables` picks arrays or a sheet by name, and `run` one of several runs.
    """
    if read_head(Path(path), 8) != b"\x89HDF\r\n\x1a\n" or is_foreign(path):
        return read_capture(
            Path(path),
            interval,
            time_column,
            time_unit,
            [variables] if isinstance(variables, str) else variables,
            run,
            progress,
        )
    if (interval, time_column, time_unit, run) != (None, None, None, None) or variables:
        raise InputError(f"{path} is a log, which has its own time axis. Leave out the options for captures.")
    return open_log(path)


def check_destination(path: PathLike) -> Path:
    """Refuse a path that `save_recording` could not write."""
    if Path(path).suffix.lower() not in (".h5", ".hdf5", ".nxs", ".csv"):
        raise InputError(f"Cannot tell which format {path} should have. End its name in .h5 or .csv.")
    return require_new(path)


def save_recording(recording: Recording, path: PathLike, progress: Progress = lambda _: None) -> None:
    """Write a new ordinary HDF5 log, or a CSV file of the samples."""
    if check_destination(path).suffix.lower() != ".csv":
        with new_log(path, recording.header) as log:
            log.copy(recording)
        return
    header, done = recording.header, 0
    inputs = zip(header.input_names, header.input_units, strict=True)
    outputs = zip((f"output {name}" for name in header.output_names), header.output_units, strict=True)
    names = [name for name in ("time", "input", "output") if name in recording]
    with new_file(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(
            inert(f"{name} ({unit})" if unit else name for name, unit in [("time", "s"), *inputs, *outputs])
        )
        for block in recording.blocks(*names):
            writer.writerows(np.column_stack([block[name] for name in names]).tolist())
            done += len(block["time"])
            progress(done / len(recording))


def inert(cells: Iterable[object]) -> list[object]:
    """Cells of a CSV row, with text marked so that no spreadsheet runs it as a formula."""
    return [f"'{c}" if isinstance(c, str) and c.lstrip()[:1] in tuple("=+-@") else c for c in cells]
