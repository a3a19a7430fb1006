"""Reading the real exports of many instruments. Their manifest has the right values."""

import json
import shutil

import numpy as np
import pytest
from helpers import tdas
from real_captures import FOLDER, files

from tdas.base import InputError
from tdas.records import open_recording


@files(lambda entry: entry["dt_s"] is not None)
def test_values(entry):
    recording = open_recording(FOLDER / entry["name"])
    time, values = recording.time, recording.input
    assert values.shape == (entry["n_samples"], len(entry["channels"]))
    assert (time[-1] - time[0]) / (len(time) - 1) == pytest.approx(entry["dt_s"], rel=1e-6)
    assert time[0] == pytest.approx(entry["first_time_s"], abs=1e-4 * entry["dt_s"])
    for column, name, channel in zip(values.T, recording.header.input_names, entry["channels"], strict=True):
        assert name == channel["name"] or channel["name"] == "(unnamed)"
        assert (~np.isfinite(column)).sum() == channel["n_missing"]
        last = np.nan if channel["last"] is None else channel["last"]
        assert column[[0, -1]] == pytest.approx([channel["first"], last], rel=1e-9, nan_ok=True)


@files(lambda entry: entry["dt_s"] is None)
def test_refusal_names_the_option_that_helps(entry):
    with pytest.raises(InputError, match=r"no trustworthy time axis.*--interval"):
        open_recording(FOLDER / entry["name"])
    assert len(open_recording(FOLDER / entry["name"], interval="1 ms")) == entry["n_samples"]


MORE = json.loads((FOLDER / "more" / "manifest.json").read_text(encoding="utf-8"))["files"]


@pytest.mark.parametrize("entry", MORE, ids=lambda entry: entry["name"])
def test_other_formats(entry):
    for library in ("RigolWFM", "nptdms", "openpyxl"):
        pytest.importorskip(library)
    words = entry.get("options")
    recording = open_recording(
        FOLDER / "more" / entry["name"], **({words[0][2:].replace("-", "_"): words[1]} if words else {})
    )
    assert len(recording) == entry["n_samples"]
    assert recording.input[0] == pytest.approx([channel["first"] for channel in entry["channels"]], rel=1e-6)
    if entry["dt_s"]:
        assert np.ptp(recording.time) / (len(recording) - 1) == pytest.approx(entry["dt_s"], rel=1e-6)


INVENTED = json.loads((FOLDER / "invented-2" / "manifest.json").read_text(encoding="utf-8"))["files"]


@pytest.mark.parametrize("entry", INVENTED, ids=lambda entry: entry["name"])
def test_convert_gives_the_samples_that_a_file_was_made_of(entry):
    if entry["name"].endswith(".xls"):
        pytest.importorskip("xlrd")
    shutil.copy(FOLDER / "invented-2" / entry["name"], ".")
    tdas(" ".join(["convert", entry["name"], "log.h5", *entry["options"]]))
    with open_recording("log.h5") as log:
        assert len(log) == entry["n_samples"]
        assert np.ptp(log.time) / (len(log) - 1) == pytest.approx(entry["dt_s"], rel=1e-6)
        assert pytest.approx(entry["channels"][0]["first"], rel=1e-4) in log.input[0].tolist()
