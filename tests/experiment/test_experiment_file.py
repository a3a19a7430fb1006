"""Mistakes in an experiment file, and its encodings."""

import math
from pathlib import Path

import pytest
from helpers import tdas, write


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"control.gian": 1}, "Did you mean 'gain'"),
        ({"instruments.box.nosie": 1}, "Did you mean 'noise'"),
        ({"control.delay": "5 V"}, "wrong unit"),
        ({"control.delay": "1 ms"}, "under one tick"),
        ({"control.cutoff": 80}, "needs a unit"),
        ({"plant.frequency": 5}, "needs a unit"),
        ({"control.memory": 1}, "between -1 and 1"),
        ({"control.phase": 0.2}, "two inputs"),
        ({"control.gain": math.nan}, "finite"),
        ({"outputs.safe": 9}, "outside its limits"),
        ({"outputs.limits": [1, -1]}, "low below high"),
        ({"inputs.channel": "q"}, "Unknown input channel"),
        ({"inputs.instrument": "bax"}, "Did you mean 'box'"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(changes, words):
    assert words in tdas(f"run {write(changes)} --out run.h5", 2)["error"]
    assert not Path("run.h5").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_experiment_file_survives_a_windows_editor(encoding):
    text = Path(write({"control.delay": "100000 µs"})).read_text(encoding="utf-8")
    Path("windows.toml").write_bytes(f"# Größe\n{text}".replace("\n", "\r\n").encode(encoding))
    assert tdas("spectrum windows.toml") == tdas(f"spectrum {write()}")
