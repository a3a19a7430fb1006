"""Tuning a fixed point, from an unknown circuit to a setting that holds it."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tune_success
from helpers import experiment, slow, tdas, write

from tdas.base import NoSolutionError
from tdas.experiment import Session, tune
from tdas.mock_instruments import serve_apart
from tdas.records import open_recording

UNKNOWN = {"control": None, "plant": None}


@pytest.mark.parametrize("seed", [0, 1, 25])
@pytest.mark.slow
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


@pytest.mark.slow
def test_a_stable_circuit_at_rest():
    tuned = tune(experiment(UNKNOWN, circuit="oscillator", growth_rate=-1.0, initial=[0, 0], noise=1e-4))
    assert tuned.plant.growth_rate == pytest.approx(-1.0, rel=0.05)
    assert tuned.design.rate < -3


@pytest.mark.parametrize(
    ("circuit", "reason"),
    [
        ({"input_gain": 0}, "not connected"),
        ({"input_gain": 0.05}, "too little drive"),
        slow({"input_gain": 10, "growth_rate": 4.5, "io_latency": 0.3}, "too much latency"),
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
@pytest.mark.slow
def test_circuits_from_component_values(circuit, growth_rate, omega):
    plant = tune(component_mock(circuit, changes={"loop.rate": 20 * omega / math.tau})).plant
    assert (plant.growth_rate, math.hypot(plant.omega, plant.growth_rate)) == pytest.approx(
        (growth_rate, omega), rel=0.03
    )


@pytest.mark.slow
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
