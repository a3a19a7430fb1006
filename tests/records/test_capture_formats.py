"""Captures that are no plain table. Each file is written here, by another library or by hand."""

import pickle
import struct
import sys
import wave
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy
from helpers import tdas

from tdas.base import InputError
from tdas.records import open_recording

STEP = 1e-3
TIME = STEP * np.arange(2000)
SIGNAL = 0.8 * np.exp(-3 * TIME) * np.cos(200 * TIME)


def wav(file):
    with wave.open(file, "wb") as sound:
        sound.setparams((1, 2, 1000, 0, "NONE", ""))
        sound.writeframes(np.rint(SIGNAL * 32768).astype("<i2").tobytes())


def hdf5(file):
    with h5py.File(file, "w") as other:
        other["scope/time"], other["scope/v"] = TIME * 1000, SIGNAL
        other["scope/time"].attrs["units"] = "ms"


def xlsx(file):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["Ring-down"], ["Time (ms)", "U (V)"], *zip((TIME * 1000).tolist(), SIGNAL.tolist(), strict=True)]:
        book.active.append(row)
    book.save(file)


def tdms(file):
    library = pytest.importorskip("nptdms")
    with library.TdmsWriter(file) as writer:
        writer.write_segment([library.ChannelObject("run", "ai0", SIGNAL, {"wf_increment": STEP})])


def spice(file, binary):
    head = f"Title: t\nPlotname: Transient Analysis\nFlags: real\nNo. Variables: 2\nNo. Points: {len(TIME)}\n"
    file.write(
        f"{head}Variables:\n\t0\ttime\ttime\n\t1\tv(out)\tvoltage\n{'Binary' if binary else 'Values'}:\n".encode()
    )
    for row, (t, v) in enumerate(zip(TIME, SIGNAL, strict=True)):
        file.write(struct.pack("<dd", t, v) if binary else f"{row}\t{t:e}\n\t{v:e}\n".encode())


def tektronix_isf(file):
    pytest.importorskip("RigolWFM")
    head = (
        ':WFMPRE:BYT_NR 2;BIT_NR 16;ENCDG BIN;BN_FMT RI;BYT_OR MSB;WFID "Ch1";NR_PT 2000;PT_FMT Y;XUNIT "s";'
        'XINCR 1.0E-3;XZERO 0.0;PT_OFF 0;YUNIT "V";YMULT 2.5E-5;YOFF 100;YZERO 0.0;:CURVE #44000'
    )
    file.write(head.encode() + np.rint(SIGNAL / 2.5e-5 + 100).astype(">i2").tobytes())


def keysight_bin(file):
    pytest.importorskip("RigolWFM")
    count, volts, seconds = len(SIGNAL), 1, 2
    waveform = struct.pack("<5if3d2i", 140, 1, 1, count, 1, count * STEP, 0, STEP, 0, seconds, volts)
    waveform += struct.pack("<16s16s24s16sdI", b"", b"", b"DSO-X 2002A:MY00000000", b"1", 0, 0)
    body = waveform + struct.pack("<ihhi", 12, 1, 4, 4 * count) + SIGNAL.astype("<f4").tobytes()
    file.write(struct.pack("<4s2i", b"AG10", 12 + len(body), 1) + body)


WRITERS = {
    "isf": tektronix_isf,
    "keysight": keysight_bin,
    "wav": wav,
    "hdf5": hdf5,
    "xlsx": xlsx,
    "tdms": tdms,
    "binary raw": lambda file: spice(file, True),
    "ascii raw": lambda file: spice(file, False),
    "npy": lambda file: np.save(file, np.column_stack((TIME, SIGNAL))),
    "npz": lambda file: np.savez_compressed(file, t=TIME, v=SIGNAL),
    "mat": lambda file: scipy.io.savemat(file, {"t": TIME, "v": SIGNAL}, do_compression=True),
    "mat with a rate": lambda file: scipy.io.savemat(file, {"data": {"fs": 1000.0, "v": SIGNAL}}),
}


def written(writer):
    with Path("capture").open("w+b") as file:  # no suffix: the content must tell
        writer(file)
    return Path("capture")


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_read_from_its_content(kind):
    recording = open_recording(written(WRITERS[kind]))
    assert recording.time == pytest.approx(TIME)
    assert recording.input == pytest.approx(SIGNAL[:, None], abs=2e-5)


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "wav"])
def test_half_a_file_is_refused(kind):
    path = written(WRITERS[kind])
    path.write_bytes(path.read_bytes()[: 60 if kind == "tdms" else path.stat().st_size // 2])
    with pytest.raises(InputError, match="capture"):
        open_recording(path)


def test_one_of_several_arrays_is_picked():
    written(lambda file: np.savez(file, t=TIME, v=SIGNAL, other=np.ones(len(TIME))))
    assert tdas("analyze capture --variable v")["segments"][0]["measured"]["rate"] == pytest.approx(-3, rel=0.01)
    assert "other" in tdas("analyze capture --variable w", 2)["error"]


def test_several_runs_need_a_choice():
    rows = "".join(f"{t:g},{run * v:g}\n" for run in (1, 2) for t, v in zip(TIME, SIGNAL, strict=True))
    Path("runs.csv").write_text("time (s),v (V)\n" + rows)
    with pytest.raises(InputError, match="--run"):
        open_recording("runs.csv")
    assert open_recording("runs.csv", run=2).input[:, 0] == pytest.approx(2 * SIGNAL, abs=1e-5)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("save", [lambda x, file: np.save(file, np.array([x])), pickle.dump], ids=["npy", "pickle"])
def test_nothing_is_unpickled(save):
    with pytest.raises(InputError):
        open_recording(written(lambda file: save(Trap(), file)))
    assert not Path("sprung").exists()


def test_a_missing_extra_is_named(monkeypatch):
    written(tdms)
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match=r"tdas\[formats\]"):
        open_recording("capture")


@pytest.mark.parametrize(
    "save", [np.savez_compressed, lambda file, v: scipy.io.savemat(file, {"v": v}, do_compression=True)]
)
def test_the_size_limit_holds_for_what_a_file_unpacks_to(save, monkeypatch):
    monkeypatch.setattr("tdas.records.captures.columns.MAX_BYTES", 10**6)
    assert written(lambda file: save(file, v=np.zeros(10**6))).stat().st_size < 10**5
    with pytest.raises(InputError, match="the limit"):
        open_recording("capture", interval=1)
