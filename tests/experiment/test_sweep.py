"""Sweeps over gain and delay around a fixed point."""

import signal

import numpy as np
import pytest
from helpers import TDAS, posix_only, started, tdas, wait_for, write
from references import A, B, stepped_roots

from tdas.base import InputError
from tdas.records import open_recording


def assert_right_signs(points):
    for point in points:
        expected = stepped_roots(A, B, B.T, point["gain"], point["delay"], 100)[0].real
        assert abs(expected) < 0.2 or np.sign(point["rate"]) == np.sign(expected), point


@pytest.mark.slow
def test_a_sweep_measures_inside_and_outside_the_domain():
    write({"loop.rate": 100}, amplitude=1.0, noise=1e-3, bits=12)
    points = tdas("sweep exp.toml --gain -2:10:4 --delay 40ms:300ms:5 --out sweep.h5")["points"]
    assert (len(points), sum(point["rate"] < 0 for point in points) > 3) == (20, True)
    assert_right_signs(points)
    with open_recording("sweep.h5") as log:
        assert abs(log.input[log.time > log.events[-1].time / 2]).max() < 0.45  # far below the limit cycle
    assert len(tdas("analyze sweep.h5 --report sweep.html")["segments"]) == 20
    assert "never overwrites" in tdas("sweep exp.toml --gain -2:10:4 --delay 40ms:300ms:5 --out sweep.h5", 2)["error"]


@posix_only
@pytest.mark.slow
def test_a_killed_sweep_resumes_and_has_each_point_once():
    def measured():
        try:
            with open_recording("sweep.h5") as log:
                return [tuple(event.detail["index"]) for event in log.events if event.kind == "point"], log.events[
                    -1
                ].kind
        except (InputError, IndexError):
            return [], ""

    write({"loop.rate": 3000}, amplitude=1.0, noise=1e-3)
    line = "sweep exp.toml --gain 1:6:3 --delay 0.05:0.15:4 --out sweep.h5"
    with started([*TDAS, *line.split()]) as child:
        wait_for(lambda: measured()[0])
        child.send_signal(signal.SIGKILL)
        child.communicate(timeout=30)  # the keeper shares its stderr, so this waits until the log is closed
    before, last = measured()
    assert last == "end"
    assert "another grid" in tdas(line.replace(":3 ", ":4 "), 2)["error"]
    assert 0 < len(before) < len(tdas(line)["points"]) == 12
    assert measured()[0] == [(row, column) for row in range(3) for column in range(4)]
    assert tdas("replay sweep.h5")["max_difference"] == 0


def test_a_sweep_needs_a_setting_that_holds():
    write({"control.gain": 0.5}, amplitude=1.0, initial=[1, 0])
    assert tdas("sweep exp.toml --gain 1 --delay 0.1 --out sweep.h5", 1)["reason"] == "not held"
