"""Periodic orbits. The reference exponents of Rössler's system come from a Fourier basis, which tdas does not use."""

import functools
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import tdas

from tdas.analysis import ApproximateOrbit, Equations, ExactOrbit
from tdas.base import NoSolutionError
from tdas.controller import Control
from tdas.experiment import Experiment, Session, analyze, replay, run, tune
from tdas.records import open_recording

PERIODS = {1: 5.8810885, 2: 11.7586261}
EXPONENTS = [  # turns, gain, latency in periods, memory, exponent
    (1, 0.0, 0.0, 0.0, 0.149142 + 0.534186j),
    (1, 0.1, 0.0, 0.0, 0.044400 + 0.534186j),
    (1, 0.15, 0.0, 0.0, -0.082180 + 0.465958j),
    (1, 0.2, 0.0, 0.0, -0.062296 + 0.373269j),
    (1, 0.4, 0.0, 0.0, -0.021285 + 0.251939j),
    (1, 0.7, 0.0, 0.0, 0.001975 + 0.180289j),
    (1, 0.2, 0.1, 0.0, 0.002744 + 0.534186j),
    (1, 0.4, 0.2, 0.0, 0.131437 + 0.534186j),
    (1, 0.4, 0.0, 0.5, -0.109813 + 0.041292j),
    (2, 0.0, 0.0, 0.0, 0.106831 + 0.267173j),
    (2, 0.08, 0.0, 0.0, 0.036623 + 0.267173j),
    (2, 0.2, 0.0, 0.0, -0.009133 + 0.144043j),
]
ROSSLER = Equations(
    lambda t, x, force: (-x[1] - x[2], x[0] + 0.2 * x[1] + force, 0.2 + x[2] * (x[0] - 5.7)), lambda x: x[1], (0, -6, 0)
)


@functools.cache
def exact(turns):
    return ExactOrbit(ROSSLER, 5.9 * turns)


def rossler(rate=10, noise=1e-3, **tables):
    return Experiment.from_table(
        {
            "loop": {"rate": rate, "clock": "virtual", "duration": 600},
            "instruments": {"box": {"driver": "mock", "circuit": "rossler", "noise": noise}},
            "inputs": [{"instrument": "box", "channel": "y"}],
            "outputs": [{"instrument": "box", "channel": "y", "limits": [-4, 4]}],
            **tables,
        }
    )


@pytest.mark.parametrize(("turns", "gain", "latency", "memory", "expected"), EXPONENTS)
def test_predicted_exponents(turns, gain, latency, memory, expected):
    orbit = exact(turns)
    assert orbit.period == pytest.approx(PERIODS[turns], rel=1e-7)
    found = orbit.exponents(Control(gain, orbit.period, latency * orbit.period, memory=memory))[0]
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("turns", "gain", "latency", "memory", "expected"), EXPONENTS)
@pytest.mark.slow
def test_measured_exponents(turns, gain, latency, memory, expected):
    """Hold the orbit, tap the circuit, and change to the setting."""
    period = PERIODS[turns]
    with Session(rossler(100, 0, control={"gain": 0.2, "delay": period}), "run.h5") as session, session.continuous():
        session.advance(900 if turns == 2 else 300)
        session.retune(bias=0.003 if expected.real > 0.01 else 0.1)
        session.advance(1)
        session.retune(bias=0, gain=gain or 0.2, enabled=bool(gain), latency=latency * period, memory=memory)
        session.advance(300 if abs(expected.real) < 0.03 else 150)
    found = analyze("run.h5").segments[-1].floquet
    assert found.rate == pytest.approx(expected.real, rel=0.05, abs=0.002)


@pytest.mark.parametrize(("growth", "memory", "holds"), [(1.8, 0, True), (2.2, 0, False), (2.2, 0.5, True)])
def test_a_flip_orbit_needs_memory_beyond_two_e_folds_a_period(growth, memory, holds):
    orbit = ApproximateOrbit(1.0, complex(growth, math.pi), 1.0)
    gains = np.linspace(0.1, 4, 120)
    assert holds == any(orbit.exponents(Control(gain, 1.0, memory=memory))[0].real < 0 for gain in gains)


@pytest.mark.parametrize("turns", [1, 2])
@pytest.mark.slow
def test_tune_holds_the_orbit_that_is_asked_for(turns):
    found = tune(rossler(), orbit=turns)
    assert found.control.delay == pytest.approx(PERIODS[turns], rel=0.002)
    assert found.remaining_force < 0.01 and found.periods < 2000
    assert found.free.rate == pytest.approx({1: 0.149142, 2: 0.106831}[turns], rel=0.1)
    assert exact(turns).exponents(found.control, 0.05)[0].real < 0


def test_tune_says_that_a_quiet_circuit_has_no_orbit():
    box = {"driver": "mock", "circuit": "focus", "growth_rate": -0.3, "frequency": "1 rad/s", "noise": 1e-3}
    with pytest.raises(NoSolutionError, match="no orbit"):
        tune(rossler(instruments={"box": box}), "tune.h5", orbit=1)
    with open_recording("tune.h5") as log:
        assert log.events[-1].detail["safe"]


@pytest.mark.slow
def test_chaos_lists_its_orbits_and_a_held_one_agrees():
    stated = {"circuit": "rossler", "probe": "y", "period": 5.9}
    loop = {"rate": 20, "clock": "virtual", "duration": 1300}
    run(rossler(loop=loop, orbit=stated, control={"gain": 0.2, "delay": PERIODS[1], "start": 1000}), "run.h5")
    free, held = tdas("analyze run.h5 --report run.html")["segments"]
    assert free["motion"] == "chaotic"
    periods = {candidate["order"]: candidate["period"] for candidate in free["candidates"]}
    assert periods[2] == pytest.approx(PERIODS[2], rel=0.01) and periods[1] == pytest.approx(PERIODS[1], rel=0.01)
    assert (held["verdict"], held["period"]) == ("agrees", pytest.approx(PERIODS[1], rel=1e-3))
    assert held["remaining_force"] < 0.001


def test_tracking_finds_the_period_and_replays():
    run(rossler(control={"gain": 0.2, "delay": 5.95}, tracking={"every": 15}), "run.h5")
    with open_recording("run.h5") as log:
        delays = [event.detail["delay"] for event in log.events if event.kind == "control"]
    assert delays[-1] == pytest.approx(PERIODS[1], rel=0.002)
    assert replay("run.h5").max_difference == 0


@pytest.mark.slow
def test_the_commands_take_an_orbit():
    assert tdas("demo --chaos --out demo") and Path("demo/report.html").stat().st_size
    Path("o.toml").write_text('[orbit]\ncircuit = "rossler"\nprobe = "y"\nperiod = 5.9\n')
    assert tdas("spectrum o.toml --gain 0.2")["roots"][0]["rate"] == pytest.approx(-0.062296, abs=1e-5)
    assert 0.13 < tdas("design o.toml")["gain"] < 0.3
