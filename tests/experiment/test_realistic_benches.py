"""tune, kicks and verdicts on circuits that are no ideal focus. The truth is the benches' own."""

import dataclasses
import tomllib
from pathlib import Path

import numpy as np
import pytest
import simulated_benches as benches
from helpers import experiment, tdas, write
from references import A, B, stepped_roots

from tdas.analysis import Model, Plant, spectrum
from tdas.base import InputError
from tdas.controller import Control, Kicks
from tdas.experiment import analyze, replay, run, tune
from tdas.experiment.description.file import write_tuned


@pytest.mark.parametrize(
    ("name", "states"), [("feed-through", 2), ("two tanks", 4), ("clipped phase shift", 3), ("lamp", 2), ("Rössler", 2)]
)
@pytest.mark.slow
def test_tune_finds_the_order_and_holds(name, states):
    bench = benches.make(name, 0)
    tuned = tune(bench.experiment(0), "tune.h5")
    assert tuned.plant.growth_rate == pytest.approx(bench.pole.real, rel=0.05)
    assert tuned.summary()["plant"]["states"] >= states
    assert tuned.experiment.stated_plant().plant.d[0, 0] == pytest.approx(bench.through, rel=0.3)
    assert bench.decay_rate(tuned.design.gain, tuned.design.delay) == pytest.approx(tuned.design.rate, rel=0.2)
    if name == "feed-through":
        found = analyze("tune.h5")
        assert (found.segments[-1].verdict, "that tune found" in str(found)) == ("agrees", True)
        write_tuned(write({"plant": None}), {}, tuned.experiment, "tuned.toml")
        assert tomllib.loads(Path("tuned.toml").read_text())["plant"] == tuned.experiment.plant


def test_a_direct_term_enters_the_spectrum():
    bench = benches.make("feed-through", 1)
    model = Model(Plant(bench.a, bench.b, bench.c, bench.through), loop_rate=bench.rate, io_latency=bench.latency)
    for gain, delay in ((0.3, 0.093), (2.5, 0.04), (-0.4, 0.21)):
        assert spectrum(model, gain, delay).rate == pytest.approx(bench.decay_rate(gain, delay), abs=1e-6)
    with pytest.raises(InputError, match="loop's rate"):
        Model(model.plant)


def test_kicks_measure_a_quick_decay_whatever_plant_is_stated():
    quick = experiment({"control.gain": 9, "loop.duration": 8}, noise=1e-3, initial=[0, 0])
    run(dataclasses.replace(quick, kicks=Kicks(size=2.0, every=1.0)), "run.h5")
    (segment,) = analyze("run.h5").segments
    mode, truth = segment.fit.measured, stepped_roots(A, B, B.T, 9, 0.1, 200)[0].real
    assert (abs(mode.rate - truth) < 3 * mode.rate_error < 0.1 * -truth, segment.verdict) == (True, "agrees")
    (wrong,) = analyze("run.h5", overrides={"plant.input_gain": 1.5}).segments
    assert (wrong.fit.measured, wrong.verdict, wrong.cause.name) == (mode, "disagrees", "input gain")
    assert replay("run.h5").max_difference == 0
    assert "several periods" in tdas(f"run {write()} --out no.h5 --set kicks.size=1 --set kicks.every=10ms", 2)["error"]


def quenched(bench, gain, delay, plant=None):
    run(bench.experiment(0, duration=10, control=Control(gain, delay, start=2), plant=plant or bench.plant()), "run.h5")
    return analyze("run.h5").segments


def test_a_cycle_that_a_dead_zone_leaves_is_a_nonlinearity():
    bench = benches.Bench(lambda x, f: benches.tank(x, f - np.clip(f, -0.03, 0.03), 0.1), lambda x: x[0], [1, 0])
    on = quenched(bench, 0.3, 0.095, {**bench.plant(), "b": [bench.speed, 0]})[1]
    assert (on.fit.motion, on.fit.trend, on.verdict, on.cause.name) == (
        "periodic",
        "steady",
        "inconclusive",
        "nonlinearity",
    )


def test_a_second_tank_that_the_plant_lacks_is_named():
    bench = benches.make("two tanks", 0)
    focus = {
        "growth_rate": bench.pole.real,
        "frequency": f"{bench.pole.imag} rad/s",
        "input_gain": 0.7 * bench.speed,
        "io_latency": 0.003,
    }
    run(bench.experiment(0, bench.faint, 12, control=Control(0.3, 0.1, start=4), plant=focus), "run.h5")
    on = analyze("run.h5").segments[1]
    assert on.fit.measured.rate == pytest.approx(bench.decay_rate(0.3, 0.1), abs=3 * on.fit.measured.rate_error)
    assert (on.verdict, on.cause.name) == ("disagrees", "missing part")


def test_a_stretch_that_cannot_be_predicted_costs_no_other():
    run(experiment({"control.start": 2, "changes": [{"at": 5, "gain": 1e300, "delay": 900}]}, noise=1e-4), "run.h5")
    off, on, absurd = analyze("run.h5").segments
    assert (off.verdict, on.verdict, absurd.verdict) == ("agrees", "agrees", "inconclusive")
