"""Holding periodic orbits: tune, tracking, catching, sweeps, and the analysis of their logs."""

import dataclasses
from pathlib import Path

import h5py
import pytest
from helpers import tdas
from rossler_orbits import EXPONENTS, PERIODS, exact, rossler

from tdas.base import NoSolutionError
from tdas.controller import Catching
from tdas.experiment import Session, analyze, replay, run, sweep, tune
from tdas.experiment.description.stated_orbit import stated_orbit
from tdas.records import open_recording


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


def chaotic(probe, drive, rate, **box):
    return rossler(
        rate,
        instruments={"box": {"driver": "mock", "noise": 1e-3, **box}},
        inputs=[{"instrument": "box", "channel": probe}],
        outputs=[{"instrument": "box", "channel": drive, "limits": [-1, 1]}],
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("circuit", "probe", "drive", "period"),
    [("jerk", "x", "z", 6.3), ("resonator", "x", "y", 5.24)],
    ids=["a thin basin", "a narrow range with memory"],
)
def test_tune_holds_awkward_orbits(circuit, probe, drive, period):
    true = stated_orbit({"circuit": circuit, "probe": probe, "period": period})
    found = tune(chaotic(probe, drive, 10, circuit=circuit), orbit=1)
    assert found.control.delay == pytest.approx(true.period, rel=0.002)
    assert found.remaining_force < 0.01 and true.exponents(found.control, 0.05)[0].real < 0


@pytest.mark.slow
def test_tune_says_that_a_drive_is_not_connected():
    boxes = {
        "box": {"driver": "mock", "circuit": "rossler", "noise": 1e-3},
        "loose": {"driver": "mock", "circuit": "wire"},
    }
    loose = rossler(instruments=boxes, outputs=[{"instrument": "loose", "channel": "x", "limits": [-4, 4]}])
    with pytest.raises(NoSolutionError, match="not connected"):
        tune(loose, orbit=1)


def left_of_the_force(path):
    with open_recording(path) as log:
        return log.output[-200:].std() / log.input[-200:].std()


@pytest.mark.slow
def test_catching_tries_again_until_the_orbit_is_held():
    """Probed in x, Rössler's orbit attracts only the states near it."""
    gain, loop = 0.45, {"rate": 6.2, "clock": "virtual", "duration": 4000}
    inputs, control = [{"instrument": "box", "channel": "x"}], {"gain": gain, "delay": PERIODS[1], "start": 60}
    plain = rossler(loop=loop, inputs=inputs, control=control)
    run(plain, "plain.h5")
    run(dataclasses.replace(plain, catching=Catching()), "run.h5")
    assert left_of_the_force("run.h5") < 0.01 * gain < left_of_the_force("plain.h5") / 10
    assert replay("run.h5").max_difference == 0


def test_catching_never_undoes_a_switch_by_hand():
    hopeless = rossler(control={"gain": 0.01, "delay": PERIODS[1]}, catching={"patience": 2})
    with Session(hopeless, "run.h5") as session, session.continuous():
        while session.control.enabled:
            session.advance(1)
        session.retune(enabled=False)
        assert not session.acquire(1000).output.any()


@pytest.mark.slow
def test_a_sweep_and_a_domain_along_the_gain():
    stated = {"circuit": "rossler", "probe": "y", "period": 5.9}
    expected = {gain: exponent.real for turns, gain, *rest, exponent in EXPONENTS if turns == 1 and not any(rest)}
    held = rossler(40, 1e-4, orbit=stated, control={"gain": 0.2, "delay": PERIODS[1]})
    sweep(held, [0.1, 0.2], [PERIODS[1]], "sweep.h5")
    rates = [segment.floquet.rate for segment in analyze("sweep.h5").segments]
    assert rates == pytest.approx([expected[0.1], expected[0.2]], rel=0.15)
    Path("o.toml").write_text('[orbit]\ncircuit = "rossler"\nprobe = "y"\nperiod = 5.9\n')
    tdas(f"domain o.toml --gain 0.1:0.4:4 --delay {PERIODS[1]} --out map.h5")
    with h5py.File("map.h5") as found:
        assert found["rate"][[0, 1, 3], 0] == pytest.approx([expected[gain] for gain in (0.1, 0.2, 0.4)], abs=0.002)
