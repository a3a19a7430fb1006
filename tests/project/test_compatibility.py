"""Files written by a release open whole in every later one. Never regenerate the files in tests/released."""

import numpy as np
import pytest
from helpers import ROOT

from tdas.experiment import analyze, load_experiment, replay, run
from tdas.records import open_recording

LOG, EXPERIMENT = ROOT / "tests/released/format-1.h5", ROOT / "tests/released/format-1.toml"


def test_the_format_1_log():
    with open_recording(LOG) as log:
        assert (log.input.shape, log.output.shape, log.header.software) == ((400, 1), (400, 1), "tdas 0.1.0")
        assert [event.kind for event in log.events] == ["start", "control", "control", "control", "pause", "end"]
        assert log.header.experiment_text == EXPERIMENT.read_text(encoding="utf-8")
    assert replay(LOG).max_difference < 1e-12  # exp() may differ in its last bit between platforms
    assert [segment.verdict for segment in analyze(LOG).segments] == ["agrees"] * 3


def test_the_format_1_experiment_file_still_makes_that_log():
    run(load_experiment(EXPERIMENT), "run.h5")
    with open_recording(LOG) as then, open_recording("run.h5") as now:
        assert np.hstack((now.input, now.output)) == pytest.approx(np.hstack((then.input, then.output)), abs=1e-9)
