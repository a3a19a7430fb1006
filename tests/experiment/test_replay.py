"""Replaying a log or a capture through the law."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import experiment, tdas

from tdas.experiment import Session, run
from tdas.records import open_recording


def test_replay_is_exact_through_retuning_and_pauses():
    changes = {"control.start": 0.5, "outputs.slew": 3.0, "changes": [{"at": 1.2, "cutoff": "30 Hz", "memory": 0.3}]}
    with Session(experiment(changes, noise=0.01, bits=10, initial=[1, 0]), "run.h5") as session:
        session.advance(1.5)
        session.retune(gain=4.0, delay="93 ms")
        session.retune(at=2.5, enabled=False)
        session.advance(1.5)
    with open_recording("run.h5") as log:
        assert [event.time for event in log.events if event.kind == "control"] == [0, 0.5, 1.2, 1.5, 2.5]
        assert np.ptp(log.output) > 0.1
    assert tdas("replay run.h5")["max_difference"] == 0


def test_replay_with_other_settings_is_open_loop():
    run(experiment({"control.start": 1}), "run.h5")
    assert tdas("replay run.h5 --set control.gain=1.5 --out half.h5")["max_difference"] > 0
    with open_recording("run.h5") as first, open_recording("half.h5") as second:
        assert (second.input == first.input).all()
        assert second.output == pytest.approx(first.output / 2)
    assert "open-loop" in tdas("analyze half.h5", 2)["error"]


def test_replay_notices_an_altered_log():
    run(experiment(), "run.h5")
    with h5py.File("run.h5", "r+") as file:
        file["samples/output"][700] += 1e-6
    assert tdas("replay run.h5", 1)["max_difference"] == pytest.approx(1e-6)


def test_a_capture_replays_with_given_settings():
    Path("scope.csv").write_text("time (ms),CH1 (V)\n" + "".join(f"{n},{n * n}\n" for n in range(9)))
    tdas("replay scope.csv --set control.gain=2 --set control.delay=1ms --out force.h5")
    with open_recording("force.h5") as log:
        assert log.output[1:, 0] == pytest.approx([-2 * (2 * n - 1) for n in range(1, 9)])
    assert "--set control.gain" in tdas("replay scope.csv", 2)["error"]
