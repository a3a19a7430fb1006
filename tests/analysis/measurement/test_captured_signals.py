"""Fits to real captures, against the values in their manifest."""

import json
import shutil

import pytest
from helpers import slow, tdas
from real_captures import FOLDER, files

from tdas.analysis import fit
from tdas.records import open_recording


def fitted(entry, alone):
    recording = open_recording(FOLDER / entry["name"])
    column = [channel["name"] for channel in entry["channels"]].index(entry["fits"][0]["channel"])
    return fit(recording.time, recording.input[:, column] if alone else recording.input), entry["fits"]


@pytest.mark.parametrize("alone", [True, slow(False)])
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
@pytest.mark.slow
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
@pytest.mark.slow
def test_kinds_of_motion(name, motion, rates):
    recording = open_recording(FOLDER / name, time_column=1 if "pendulums" in name else None)
    found = fit(recording.time, recording.input)
    assert (found.motion, found.trend) == (motion, "decaying" if rates else "steady")
    assert not rates or rates[0] < found.measured.rate < rates[1]


FAULTS = json.loads((FOLDER / "invented-2/manifest.json").read_text(encoding="utf-8"))["files"]


@pytest.mark.slow
@pytest.mark.parametrize("entry", FAULTS, ids=lambda entry: entry["name"])
def test_recordings_that_are_hard_to_read_or_to_fit(entry):
    shutil.copy(FOLDER / "invented-2" / entry["name"], entry["name"])
    (segment,) = tdas(" ".join(["analyze", entry["name"], *entry["options"]]))["segments"]
    assert (segment["trend"], segment["motion"]) == (entry["trend"], entry.get("motion", segment["motion"]))
    for key in ("rate", "omega") if "rate_between" in entry else ():
        assert entry[f"{key}_between"][0] <= segment["measured"][key] <= entry[f"{key}_between"][1]
