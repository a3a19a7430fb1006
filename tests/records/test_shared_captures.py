"""Real exports of many instruments, kept outside the project. Their manifest has the right values."""

import json
from pathlib import Path

import numpy as np
import pytest

from tdas.analysis import fit
from tdas.base import InputError
from tdas.records import open_recording

FOLDER = Path(__file__).parents[3] / "shared" / "captures"
if not (FOLDER / "manifest.json").exists():
    pytest.skip("the collection of real captures is not part of the project", allow_module_level=True)
FILES = json.loads((FOLDER / "manifest.json").read_text(encoding="utf-8"))["files"]


def files(keep):
    return pytest.mark.parametrize("entry", [entry for entry in FILES if keep(entry)], ids=lambda entry: entry["name"])


def fitted(entry, alone):
    recording = open_recording(FOLDER / entry["name"])
    column = [channel["name"] for channel in entry["channels"]].index(entry["fits"][0]["channel"])
    return fit(recording.time, recording.input[:, column] if alone else recording.input), entry["fits"]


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


@pytest.mark.parametrize("alone", [True, False])
@files(lambda entry: entry.get("fit_quality") in ("clean", "usable", "simulated"))
def test_ring_downs(entry, alone):
    found, references = fitted(entry, alone)
    reference = min(references, key=lambda other: abs(other["omega_rad_per_s"] - found.measured.omega))
    errors = 0 if entry["fit_quality"] == "clean" else 3
    assert found.trend == "decaying"
    assert found.measured.rate == pytest.approx(
        reference["rate_per_s"], rel=0.03, abs=errors * found.measured.rate_error
    )
    assert found.measured.omega == pytest.approx(
        reference["omega_rad_per_s"], rel=0.01, abs=errors * found.measured.omega_error
    )
    assert not (found.poor_model and entry["fit_quality"] == "clean")


@pytest.mark.parametrize("alone", [True, False])
@files(lambda entry: entry.get("fit_quality") == "model_mismatch")
def test_a_poor_model_is_flagged(entry, alone):
    assert fitted(entry, alone)[0].poor_model


@files(lambda entry: entry["name"].startswith("steady"))
def test_a_limit_cycle_is_steady(entry):
    recording = open_recording(FOLDER / entry["name"])
    found = fit(recording.time, recording.input)
    assert found.trend == "steady"
    assert abs(found.measured.rate) < 2 * found.measured.rate_error


@pytest.mark.parametrize(
    ("name", "motion", "rates"),
    [
        ("invented/p2_0.3_1.csv", "periodic", None),
        ("invented/rossler.csv", "chaotic", None),
        ("more/period2_jerk_siglent_rv60.txt", "periodic", None),
        ("more/chaos_jerk_siglent_rv80.txt", "chaotic", None),
        ("invented/lift.csv", "transient", (-0.0123, -0.0117)),
        ("invented/chirp0.02.csv", "transient", (-0.0062, -0.0058)),
        ("more/coupled_pendulums_two_times.txt", "transient", (-0.018, -0.007)),
    ],
)
def test_kinds_of_motion(name, motion, rates):
    recording = open_recording(FOLDER / name, time_column=1 if "pendulums" in name else None)
    found = fit(recording.time, recording.input)
    assert (found.motion, found.trend) == (motion, "decaying" if rates else "steady")
    assert not rates or rates[0] < found.measured.rate < rates[1]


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
