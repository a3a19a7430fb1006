"""MATLAB's .mat files of version 5 to 7, whose arrays may lie inside structs and cells.

Each array is named by the way to it, such as `run/Y/Data` or `data/2`.
"""

import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from tdas.records.captures.arrays import from_arrays
from tdas.records.captures.columns import Columns, require_unpacked_size

_COMPRESSED = 15  # MATLAB's type of a zipped variable
_SAMPLES_FIELD = re.compile(r"data|values?|samples", re.IGNORECASE)


class _Variable(NamedTuple):
    name: str
    values: np.ndarray
    label: str | None = None
    """The column's name, where the last part of `name` is none. It is empty if the file gives no other."""
    unit: str = ""


def read_mat(path: Path, picked: Sequence[str]) -> Columns:
    """A struct's fields `name` and `unit` describe its field `data`."""
    require_unpacked_size(path, _unpacked_size(path))
    found = list(_variables(scipy.io.loadmat(path, simplify_cells=True), ""))
    return from_arrays(
        path,
        {variable.name: variable.values for variable in found},
        picked,
        units={variable.name: variable.unit for variable in found},
        labels={variable.name: variable.label for variable in found if variable.label is not None},
    )


def _unpacked_size(path: Path) -> int:
    """From the tag of type and size that each variable begins with. A compressed one has a second tag inside."""
    total = 0
    with path.open("rb") as file:
        tag_format = "<II" if file.read(128)[-2:] == b"IM" else ">II"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(tag_format, tag)
            head = file.read(min(size, 256))
            file.seek(size - len(head), 1)
            if kind == _COMPRESSED:
                _, size = struct.unpack(tag_format, zlib.decompressobj().decompress(head, 8))
            total += size
    return total


def _variables(value: Any, name: str, label: str | None = None, unit: str = "") -> Iterator[_Variable]:
    if isinstance(value, scipy.io.matlab.mat_struct):  # scipy leaves these in a cell of mixed content
        value = {key: item for key, item in vars(value).items() if not key.startswith("_")}
    if isinstance(value, dict):
        for key, item in value.items():
            inner = f"{name}/{key}".lstrip("/")
            if _SAMPLES_FIELD.fullmatch(key):
                yield from _variables(item, inner, _text(value, "name", "label"), _text(value, "unit", "units") or "")
            elif not key.startswith("__"):
                yield from _variables(item, inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = value if isinstance(value, list) else value.ravel(order="F")  # as MATLAB counts them
        for number, cell in enumerate(cells, 1):
            yield from _variables(cell, f"{name}/{number}", label="")
    else:
        yield _Variable(name, np.asarray(value), label, unit)


def _text(fields: dict[str, Any], *keys: str) -> str | None:
    """The text in the first field that has one of these names, in any case. scipy gives no string for an empty one."""
    for key, value in fields.items():
        if key.lower() in keys:
            return value.strip() if isinstance(value, str) else ""
    return None
