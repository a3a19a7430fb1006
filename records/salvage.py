"""Reading what is left of a log whose end is missing, as after a copy that was broken off."""

import contextlib
import io
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tdas.records.recording import Event

_SPARE = 1 << 40  # bytes of zeros that stand in for the missing end
_LARGEST = 1 << 31


class _Padded(io.RawIOBase):
    def __init__(self, path: Path) -> None:
        self._data, self._place = path.read_bytes(), 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = offset + (0, self._place, _SPARE)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        size = len(buffer)
        memoryview(buffer)[:] = self._data[self._place : self._place + size].ljust(size, b"\0")
        self._place += size
        return size


def open_cut(path: Path) -> h5py.File:
    """Open it with zeros for what is missing. Raises `OSError` if too little is left."""
    if path.stat().st_size > _LARGEST:
        raise OSError("it is too large to mend in memory")
    return h5py.File(_Padded(path), "r")


def surviving(dataset: h5py.Dataset, size: int) -> Any:
    """The first rows of a dataset, as far as they lie within the file's `size` bytes."""
    parts, rows = [dataset[:0]], dataset.chunks[0]
    width = dataset.dtype.itemsize * int(np.prod(dataset.shape[1:]))
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # a chunk's index may be gone too
        for first in range(0, len(dataset), rows):
            place = dataset.id.get_chunk_info_by_coord((first, 0)[: dataset.ndim]).byte_offset
            whole = 0 if place is None else min(max((size - place) // width, 0), rows)
            parts.append(dataset[first : first + whole])
            if whole < rows:
                break
    return np.concatenate(parts)


def events_of(rows: Any) -> list[Event]:
    """From the rows of the events' table."""
    return [Event(tick, time, kind.decode(), json.loads(detail)) for tick, time, kind, detail in rows.tolist() if kind]
