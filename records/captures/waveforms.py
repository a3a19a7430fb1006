"""Files that hold waveforms with their own time axis: sound, SPICE results and oscilloscopes' native files."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy

from tdas.base.display import optional
from tdas.base.errors import InputError
from tdas.records.captures.arrays import from_arrays
from tdas.records.captures.columns import Columns, require_count, require_file_size
from tdas.records.captures.headings import Heading, Unit

_SPICE_UNITS = {"time": "s", "voltage": "V", "current": "A", "device_current": "A", "subckt_current": "A"}


def read_wav(path: Path, _picked: Sequence[str]) -> Columns:
    """In units of the full scale."""
    require_file_size(path)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        rate, sound = scipy.io.wavfile.read(path)
    require_count(path, sound.size)
    data = sound.reshape(len(sound), -1).astype(float)
    if sound.dtype.kind in "iu":
        data /= 2.0 ** (8 * sound.dtype.itemsize - 1)
    if sound.dtype.kind == "u":
        data -= 1
    notes = ["The file ends before its header says; the rest was read."] * any("EOF" in str(w.message) for w in heard)
    return Columns([Heading(f"audio {n + 1}", None) for n in range(data.shape[1])], data, 1 / rate, notes=notes)


def read_scope(path: Path, _picked: Sequence[str]) -> Columns:
    """LeCroy, Tektronix, Rigol, Keysight and others, through RigolWFM."""
    library = optional("RigolWFM.wfm", '"tdas[formats]"')
    require_file_size(path, growth=8)  # a sample of one byte becomes eight
    found = library.Wfm.from_file(str(path), library.detect_model(str(path))).channels
    channels = [channel for channel in found if channel.volts is not None and len(channel.volts)]
    if not channels or len({len(channel.volts) for channel in channels}) > 1:
        raise ValueError("it has no channels of one length")
    time, headings = np.asarray(channels[0].times, float), [Heading(channel.name, Unit("V")) for channel in channels]
    data = np.column_stack([channel.volts for channel in channels]).astype(float)
    return Columns(headings, data, float(np.ptp(time)) / (len(time) - 1), float(time[0]))


def read_spice(path: Path, picked: Sequence[str]) -> Columns:
    """The transient analysis in a .raw file of ngspice or LTspice, binary or ASCII."""
    require_file_size(path, growth=2)  # a sample of four bytes becomes eight
    content, analyses = path.read_bytes(), []
    encoding = "utf-16-le" if content[1:2] == b"\0" else "latin-1"
    marks = [f"{word}:{end}".encode(encoding) for word in ("Binary", "Values") for end in ("\n", "\r\n")]
    while found := [(at, mark) for mark in marks if (at := content.find(mark)) >= 0]:
        at, mark = min(found)
        head, content = content[:at].decode(encoding, "replace"), content[at + len(mark) :]
        fields = dict(re.findall(r"(?m)^([A-Z][\w. ]+):[ \t]*(.*?)\s*$", head))
        variables = re.findall(r"(?m)^\s+\d+\s+(\S+)\s+(\S+)", head.rpartition("Variables:")[2])
        analyses.append(fields["Plotname"])
        if variables[0][1] == "time":
            is_binary = mark.decode(encoding).startswith("B")
            flags = fields["Flags"].lower() + " ltspice" * ("ltspice" in head.lower() or encoding != "latin-1")
            values = _spice_values(content, encoding, is_binary, flags, int(fields["No. Points"]), len(variables))
            values[:, 0] = np.abs(values[:, 0]) + float(fields.get("Offset", 0))  # LTspice marks points by the sign
            arrays = {name.replace("/", " "): column for (name, _), column in zip(variables, values.T, strict=True)}
            return from_arrays(path, arrays, picked, {name: _SPICE_UNITS.get(kind, "") for name, kind in variables})
    if not analyses:
        raise ValueError("it has no values")
    raise InputError(f"{path} holds no transient analysis, only: {', '.join(analyses)}. Run a .tran, and save that.")


def _spice_values(content: bytes, encoding: str, is_binary: bool, flags: str, points: int, count: int) -> np.ndarray:
    if not is_binary:
        words = content.decode(encoding, "replace").partition("Title:")[0].split()
        return np.array(words, float).reshape(points, count + 1)[:, 1:]
    size = "<f4" if "ltspice" in flags and "double" not in flags else "<f8"
    if "fastaccess" in flags:
        rest = np.frombuffer(content, size, points * (count - 1), 8 * points).reshape(count - 1, points).T
        return np.column_stack((np.frombuffer(content, "<f8", points), rest))
    rows = np.frombuffer(content, np.dtype([("time", "<f8"), ("rest", size, (count - 1,))]), points)
    return np.column_stack((rows["time"], rows["rest"]))
