"""The HDF5 log: writing it and reading it. docs/log-format.md describes the format."""

import contextlib
import datetime
import importlib.metadata
import json
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tdas.base.errors import InputError
from tdas.base.files import PathLike, new_file
from tdas.records.recording import DETAIL_BYTES, Event, Header, Recording
from tdas.records.salvage import events_of, open_cut, surviving

FORMAT_VERSION = 1
FLUSH_INTERVAL = 0.1
_LIBRARY = ("v110", "v110")  # the oldest file layout that has single-writer/multiple-reader mode

# Time comes last: it is written last, so a row that has a time is whole.
_COLUMNS = {
    "tick": ("samples/tick", "i8", ""),
    "missed": ("timing/missed", "i8", ""),
    "lateness": ("timing/lateness", "f4", "s"),
    "latency": ("timing/latency", "f4", "s"),
    "input": ("samples/input", "f8", ""),
    "output": ("samples/output", "f8", ""),
    "time": ("samples/time", "f8", "s"),
}
_CURVE = "entry/data/first_input"  # a copy
_EVENT = np.dtype([("tick", "i8"), ("time", "f8"), ("kind", "S16"), ("detail", f"S{DETAIL_BYTES}")])
_JSON_FIELDS = ("experiment", "instruments", "notes")


class LogWriter:
    """Appends to an open log. Each dataset is flushed as it is written."""

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self._events, self._curve = file["events"], file[_CURVE]
        self._columns = {name: file[path] for name, (path, _, _) in _COLUMNS.items() if path in file}

    def append(self, columns: Mapping[str, NDArray[Any]]) -> None:
        """Add rows."""
        _extend(self._curve, columns["input"][:, 0])
        for name, dataset in self._columns.items():
            _extend(dataset, columns[name])

    def note(self, events: Sequence[Event]) -> None:
        """Add events."""
        rows = [(e.tick, e.time, e.kind.encode(), json.dumps(e.detail).encode()) for e in events]
        _extend(self._events, np.array(rows, _EVENT))

    def copy(self, recording: Recording) -> None:
        """Add all of a recording."""
        self.note(recording.events)
        for block in recording.blocks():
            self.append(block)


def _extend(dataset: h5py.Dataset, rows: NDArray[Any]) -> None:
    if len(rows):
        start = len(dataset)
        dataset.resize(start + len(rows), axis=0)
        dataset[start:] = rows
        dataset.flush()


@contextlib.contextmanager
def new_log(path: PathLike, header: Header, *, supersede: bool = False) -> Iterator[LogWriter]:
    """Write a log that appears under its name only when the block ends."""
    with new_file(path, supersede=supersede) as scratch, h5py.File(scratch, "x", libver=_LIBRARY) as file:
        _lay_out(file, header)
        yield LogWriter(file)


def reopen_live(path: PathLike) -> LogWriter:
    """Open a log for appending so that it can be read meanwhile, and after a crash at any moment."""
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_libver_bounds(h5py.h5f.LIBVER_V110, h5py.h5f.LIBVER_V110)
    access.set_fclose_degree(h5py.h5f.CLOSE_STRONG)
    # One call: opening first and switching mode after leaves a moment in which a crash locks the file.
    mode = h5py.h5f.ACC_RDWR | h5py.h5f.ACC_SWMR_WRITE
    for _ in range(100):  # a reader that came at this very moment may hold a lock
        try:
            return LogWriter(h5py.File(h5py.h5f.open(os.fsencode(path), mode, fapl=access)))
        except OSError as error:
            problem = error
        time.sleep(0.05)
    raise InputError(f"it cannot be opened ({problem}). If another program holds it open, close it there")


def _lay_out(file: h5py.File, header: Header) -> None:
    file.attrs.update(
        format="tdas",
        format_version=FORMAT_VERSION,
        kind=header.kind,
        software=header.software or f"tdas {importlib.metadata.version('tdas')}",
        created=header.created or datetime.datetime.now().astimezone().isoformat(timespec="seconds"),
        default="entry",
    )
    for name in _JSON_FIELDS:
        file[name] = json.dumps(getattr(header, name), indent=1)
    file["experiment_text"] = header.experiment_text
    file.create_dataset("events", (0,), _EVENT, maxshape=(None,), chunks=(8,))
    channels = {"input": (header.input_names, header.input_units), "output": (header.output_names, header.output_units)}
    rows = 16384 if header.kind == "capture" else 4096
    for name in ("input", "time") if header.kind == "capture" else _COLUMNS:
        path, dtype, unit = _COLUMNS[name]
        width = (len(channels[name][0]),) if name in channels else ()
        dataset = file.create_dataset(path, (0, *width), dtype, maxshape=(None, *width), chunks=(rows, *width))
        if name in channels:
            names, units = channels[name]
            dataset.attrs.update(channels=names, channel_units=units)
            unit = ", ".join(dict.fromkeys(units))
        dataset.attrs["units"] = unit
    _label_for_other_readers(file)


def _label_for_other_readers(file: h5py.File) -> None:
    """Dimension scales for xarray, and NeXus data. Viewers show any signal of two dimensions as an image."""
    samples = file["samples"]
    samples["time"].make_scale("time")
    samples.create_dataset("channel", data=np.arange(samples["input"].shape[1])).make_scale("channel")
    for name in {"input", "output", "tick"} & set(samples):
        for axis, scale in zip(samples[name].dims, ("time", "channel"), strict=False):
            axis.attach_scale(samples[scale])
    entry = file.create_group("entry")
    entry.attrs.update(NX_class="NXentry", default="data")
    data, source = entry.create_group("data"), samples["input"]
    data.attrs.update(NX_class="NXdata", signal="first_input", axes="time", time_indices=0)
    curve = file.create_dataset(_CURVE, (0,), "f8", maxshape=(None,), chunks=source.chunks[:1])
    curve.attrs.update(units=source.attrs["channel_units"][0], long_name=source.attrs["channels"][0])
    for name in samples.keys() - {"channel"}:
        data[name] = h5py.SoftLink(f"/samples/{name}")


def open_log(path: PathLike) -> Recording:
    """Open a log, finished, crashed or still being written, as it stands now."""
    file, size = _open(path)
    try:
        if file.attrs.get("format") != "tdas":
            raise InputError(f"{path} is an HDF5 file but not a tdas log. `tdas convert` makes one of it.")
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer {file.attrs['software']}. Upgrade tdas.")
        columns = {name: file[at] for name, (at, _, _) in reversed(_COLUMNS.items()) if at in file}
        named: dict[str, Any] = {name: json.loads(file[name][()]) for name in _JSON_FIELDS}
        for side in {"input", "output"} & set(columns):
            named[f"{side}_names"] = list(columns[side].attrs["channels"])
            named[f"{side}_units"] = list(columns[side].attrs["channel_units"])
        named.update({name: file.attrs[name] for name in ("kind", "created", "software")})
        header = Header(experiment_text=file["experiment_text"][()].decode(), **named)
        whole = len(columns["time"])
        recording = Recording(
            header, {k: surviving(x, size) for k, x in columns.items()} if size else columns, close=file.close
        )
        # After the samples: a writer stores an event before the samples that it governs.
        recording.events += events_of(surviving(file["events"], size) if size else file["events"][()])
        if size and not len(recording):
            raise OSError("no sample is left")
        if size:
            warnings.warn(
                f"The end of {path} is missing, as when a copy is broken off. {len(recording)} of its {whole} samples "
                "are left, and maybe not all of its events. Copy it again; or keep these with `tdas convert`.",
                stacklevel=1,
            )
    except BaseException as error:
        file.close()
        if isinstance(error, KeyError | OSError | RuntimeError | json.JSONDecodeError):
            what = "has lost too much of its end to be read" if size else f"is damaged ({error})"
            raise InputError(f"{path} {what}. Use another copy of it.") from None
        raise
    return recording


def is_foreign(path: PathLike) -> bool:
    """Whether an HDF5 file is another program's."""
    with _open(path)[0] as file:
        try:
            return bool(file.attrs.get("format") != "tdas")
        except (KeyError, OSError, RuntimeError, ValueError):
            return False  # `open_log` says that it is damaged


def _open(path: PathLike) -> tuple[h5py.File, int]:
    """The file; and its size if it is cut short, or else zero."""
    # An ordinary open comes first, as only it notices a file that was cut short in copying.
    # A reader takes no lock where that could stop a writer: Windows enforces locks.
    for live in (False, True, True):
        try:
            unlocked = sys.platform == "win32" or _marked_open(path)
            return h5py.File(path, "r", swmr=live, locking=False if unlocked else None), 0
        except OSError as error:
            problem = str(error)
            if "truncated" in problem and not _marked_open(path):
                with contextlib.suppress(OSError):
                    return open_cut(Path(path)), Path(path).stat().st_size
                problem = "too much of its end is missing"
                break
            time.sleep(0.1 * live)  # the writer holds a lock for a moment as it opens and closes
    raise InputError(f"Cannot open {path} as a log ({problem}). Check the path, or use another copy of it.")


def _marked_open(path: PathLike) -> bool:
    """Whether the superblock's consistency flags say that a writer has, or had, the file."""
    with Path(path).open("rb") as file:
        return file.read(12)[11:] != b"\0"


def end_tick(log: Recording) -> int:
    """The tick after the last row; -1 if there is none. A kill can leave later events without their samples."""
    return int(log.read("tick", len(log) - 1)[0]) + 1 if len(log) else -1


def is_being_written(path: PathLike) -> bool:
    """Whether a writer is at work on the log. A live writer touches it at every flush."""
    before = Path(path).stat().st_mtime_ns
    if not _marked_open(path):
        return False
    time.sleep(6 * FLUSH_INTERVAL)
    return Path(path).stat().st_mtime_ns != before
