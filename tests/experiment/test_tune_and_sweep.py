import math
import signal
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tune_success
from helpers import TDAS, experiment, posix_only, started, tdas, wait_for, write
from references import A, B, stepped_roots

from tdas.base import InputError, NoSolutionError
from tdas.experiment import Session, tune
from tdas.mock_instruments import serve_apart
from tdas.records import open_recording

UNKNOWN = {"control": None, "plant": None}


@pytest.mark.parametrize("seed", [0, 1, 25])
def test_random_oscillators(seed):
    error, share, periods = tune_success.outcome(seed)
    assert (abs(error) < 0.05, share > 0.7, periods < 300) == (True, True, True)


def test_the_tuned_file_keeps_comments_and_runs():
    path = Path(write({**UNKNOWN, "loop.duration": 3}, amplitude=1.0, noise=1e-3, input_phase=2.5, io_latency=0.011))
    path.write_text("# my first circuit\n" + path.read_text().replace("rate = 200", "rate = 200  # plenty"))
    found = tdas("tune exp.toml --out tuned.toml")
    assert (found["plant"]["growth_rate"], found["plant"]["omega"]) == pytest.approx((1.5, 10 * math.pi), rel=0.03)
    assert (found["plant"]["input_phase"], found["plant"]["io_latency"]) == pytest.approx((2.5, 0.011), rel=0.05)
    text = Path("tuned.toml").read_text()
    assert ("# my first circuit" in text, "# plenty" in text, tomllib.loads(text)["control"]["gain"]) == (
        True,
        True,
        found["gain"],
    )
    assert tdas(f"replay {found['log']}")["max_difference"] == 0
    tdas("run tuned.toml --out run.h5 --set instruments.box.initial=[0.2,0]")
    assert tdas("analyze run.h5")["segments"][0]["trend"] == "decaying"


@pytest.mark.slow
def test_on_the_wall_clock_through_scpi():
    with serve_apart(growth_rate=6.0, frequency="20 Hz", input_gain=-20, noise=1e-3, initial=[1, 0]) as box:
        tuned = tune(experiment({**UNKNOWN, "loop.rate": 500}, box))
    assert tuned.design.gain < 0 < tuned.plant.growth_rate  # its accuracy under load is tested on a simulated clock
    assert tuned.plant.omega == pytest.approx(20 * math.tau, rel=0.05)


def test_a_stable_circuit_at_rest():
    tuned = tune(experiment(UNKNOWN, circuit="oscillator", growth_rate=-1.0, initial=[0, 0], noise=1e-4))
    assert tuned.plant.growth_rate == pytest.approx(-1.0, rel=0.05)
    assert tuned.design.rate < -3


@pytest.mark.parametrize(
    ("circuit", "reason"),
    [
        ({"input_gain": 0}, "not connected"),
        ({"input_gain": 0.05}, "too little drive"),
        ({"input_gain": 10, "growth_rate": 4.5, "io_latency": 0.3}, "too much latency"),
        ({"input_gain": 0, "growth_rate": -5, "initial": [0, 0]}, "no oscillation"),
    ],
)
def test_failures_say_why_and_end_safe(circuit, reason):
    name = write({**UNKNOWN, "outputs.safe": 0.1}, **{"amplitude": 1.0, "initial": [1, 0], "noise": 1e-3, **circuit})
    assert tdas(f"tune {name} --out tuned.toml --log log.h5", 1)["reason"] == reason
    with open_recording("log.h5") as log:
        assert (log.events[-1].detail["safe"], abs(log.output).max() <= 5) == (True, True)
    assert not Path("tuned.toml").exists()


def test_five_ticks_a_period_are_refused_with_the_rate_to_use():
    with pytest.raises(NoSolutionError, match=r"too few readings.*loop\.rate to (49|50)[.\d]* Hz"):
        tune(experiment({**UNKNOWN, "loop.rate": 25}, amplitude=1.0, initial=[1, 0], noise=1e-3))


def component_mock(circuit, channel="x", changes=None, **values):
    mock = {"driver": "mock", "circuit": circuit, "noise": 1e-4, **values}
    return experiment({**UNKNOWN, "instruments.box": mock, "inputs.channel": channel, **(changes or {})})


@pytest.mark.parametrize(
    ("circuit", "growth_rate", "omega"),
    [("lc", (1 / 500 - 1 / 10e3 - 1 / 1e3) / 2e-4, 100.0), ("wien", (0.6 - 0.47) / 0.094, math.sqrt(1.47) / 0.047)],
)
def test_circuits_from_component_values(circuit, growth_rate, omega):
    plant = tune(component_mock(circuit, changes={"loop.rate": 20 * omega / math.tau})).plant
    assert (plant.growth_rate, math.hypot(plant.omega, plant.growth_rate)) == pytest.approx(
        (growth_rate, omega), rel=0.03
    )


def test_chuas_outer_fixed_points_can_be_held_and_its_origin_cannot():
    from tdas.analysis import Model, Plant, design

    g, c1, c2, coil = 1 / 1750, 10e-6, 100e-6, 18.0

    def model(diode):
        a = [[(diode - g) / c1, g / c1, 0], [g / c2, -g / c2, 1 / c2], [0, -1 / coil, 0]]
        return Model(Plant(a, [0, 1e-3 / c2, 0], [0, 1, 0]), loop_rate=200)

    with pytest.raises(NoSolutionError, match="odd number"):
        design(model(0.758e-3))
    setting = design(model(0.409e-3))
    control = {"gain": setting.gain, "delay": setting.delay, "start": 10}
    with Session(component_mock("chua", "y", {"control": control})) as session:
        chaos, held = session.acquire(10), session.acquire(15)
        rest = session.engine._rig.drivers["box"].bench.circuit.observe()[0]
    assert np.ptp(chaos.input) > 0.5 > 100 * np.ptp(held.input[-200:])
    assert abs(rest) == pytest.approx((0.758e-3 - 0.409e-3) / (g - 0.409e-3), rel=1e-3)


def assert_right_signs(points):
    for point in points:
        expected = stepped_roots(A, B, B.T, point["gain"], point["delay"], 100)[0].real
        assert abs(expected) < 0.2 or np.sign(point["rate"]) == np.sign(expected), point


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
