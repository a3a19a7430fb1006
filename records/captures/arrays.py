"""Files of named arrays: NumPy's, other programs' HDF5, and NI's TDMS. Nothing is ever unpickled."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tdas.base.display import optional
from tdas.base.errors import InputError
from tdas.base.tables import choose
from tdas.records.captures.columns import MAX_COLUMNS, Columns, listed, require_count, require_unpacked_size
from tdas.records.captures.headings import INTERVAL, RATE, Heading, heading_of, setting_key

_SHORT = 16  # numbers; beside a longer array, one of no more than this is a setting
_START = re.compile(r"(t ?start|start ?time|t0|x ?origin|x ?org|wf start offset)")


def from_arrays(
    path: Path,
    arrays: Mapping[str, Any],
    picked: Sequence[str],
    units: Mapping[str, str],
    labels: Mapping[str, str] | None = None,
) -> Columns:
    """The arrays of one length as columns, and the scalars as settings. They are loaded only once they are chosen.

    A column is called by the last part of its array's name, unless `labels` has another name for it.
    """
    labels = labels or {}

    def label(name: str) -> str:
        return labels.get(name, name.rpartition("/")[2])

    def is_time(name: str) -> bool:
        return heading_of(label(name), units.get(name, "") if name in labels else "").is_time

    numeric = {name: x for name, x in arrays.items() if x.dtype.kind in "iufb" and x.shape is not None}
    lengths = {name: max(x.shape) for name, x in numeric.items() if x.size > 1 and np.sum(np.array(x.shape) > 1) <= 2}
    short = {label(name): name for name in lengths if label(name)} | {name: name for name in lengths}
    names = [short[choose(name, short, "variable")] for name in picked]
    names = names or [name for name, size in lengths.items() if size > _SHORT or size == max(lengths.values())]
    if not names:
        raise InputError(f"{path} holds no array of real numbers. Save the samples as one.")
    if len({lengths[name] for name in names}) > 1:
        sizes = listed([f"{name} ({lengths[name]})" for name in names])
        raise InputError(
            f"{path} holds arrays of different lengths: {sizes}. Pick the time and the signals with --variable."
        )
    count = lengths[names[0]]
    if picked and not any(map(is_time, names)):  # its time comes along
        names = [n for n in lengths if lengths[n] == count and is_time(n)][:1] + names
    if sum(numeric[name].size // count for name in names) > MAX_COLUMNS:
        raise InputError(f"{path} has over {MAX_COLUMNS} columns, the limit. Pick some with --variable.")
    require_count(path, sum(numeric[name].size for name in names))
    blocks = [np.atleast_2d(np.squeeze(numeric[name][...])) for name in names]
    blocks = [block if len(block) == count else block.T for block in blocks]
    tails, headings = [label(name) for name in names], list[Heading]()
    for name, tail, block in zip(names, tails, blocks, strict=True):
        heading = heading_of(name if tail and tails.count(tail) > 1 else tail, units.get(name, ""))
        width = block.shape[1]
        many = (
            Heading("" if len(names) == 1 or not tail else f"{heading.name} {n + 1}", heading.unit)
            for n in range(width)
        )
        headings += [heading] if width == 1 else many
    scalars = {setting_key(n.rpartition("/")[2]): float(np.ravel(x[...])[0]) for n, x in numeric.items() if x.size == 1}
    steps = [
        x if INTERVAL.fullmatch(k) else 1 / x
        for k, x in scalars.items()
        if 0 < x < math.inf and (INTERVAL.fullmatch(k) or RATE.fullmatch(k))
    ]
    start = next((value for key, value in scalars.items() if _START.fullmatch(key)), 0.0)
    return Columns(headings, np.hstack(blocks, dtype=float), steps[0] if steps else None, start)


def read_npy(path: Path, picked: Sequence[str]) -> Columns:
    """One array, plain or with named fields."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    return from_arrays(path, {name: array[name] for name in array.dtype.names or ()} or {"array": array}, picked, {})


def read_npz(path: Path, picked: Sequence[str]) -> Columns:
    """Those that hold Python objects are passed over."""
    arrays = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
    return from_arrays(path, {name: x for name, x in arrays.items() if isinstance(x, np.ndarray)}, picked, {})


def read_hdf5(path: Path, picked: Sequence[str]) -> Columns:
    """Another program's, MATLAB's version 7.3 included. Attributes count as settings."""
    arrays, units = dict[str, Any](), dict[str, str]()

    def take(name: str, item: Any) -> None:
        arrays.update({f"{name}/{key}": np.asarray(x) for key, x in item.attrs.items() if np.isscalar(x)})
        if isinstance(item, h5py.Dataset) and not (item.external or name.startswith("#")):
            if item.attrs.get("MATLAB_class") == b"char":
                return
            if item.dtype.names:
                require_unpacked_size(path, item.nbytes)
                arrays.update({f"{name}/{field}": item[field] for field in item.dtype.names})
            arrays[name] = item
            unit = item.attrs.get("units", item.attrs.get("unit", ""))
            units[name] = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)

    with h5py.File(path, "r") as file:
        take("", file)
        file.visititems(take)
        return from_arrays(path, arrays, picked, units)


def read_tdms(path: Path, picked: Sequence[str]) -> Columns:
    """With its scaling applied."""
    reader = optional("nptdms", '"tdas[formats]"').TdmsFile
    require_count(path, sum(len(c) for group in reader.read_metadata(path).groups() for c in group.channels()))
    arrays, units = {}, {}
    for channel in (channel for group in reader.read(path).groups() for channel in group.channels()):
        name = f"{channel.group_name}/{channel.name.replace('/', ' ')}"
        arrays[name], units[name] = channel[:], str(channel.properties.get("unit_string", ""))
        if not picked or {name, channel.name} & set(picked):
            stated = {
                key: value for key, value in channel.properties.items() if key in ("wf_increment", "wf_start_offset")
            }
            arrays |= {f"{name}/{key}": np.asarray(value) for key, value in stated.items()}
    return from_arrays(path, arrays, picked, units)
