"""tune and kicks on circuits that are no ideal focus. The truth is the benches' own."""

import dataclasses
import tomllib
from pathlib import Path

import pytest
import simulated_benches as benches
from helpers import experiment, tdas, write
from references import A, B, stepped_roots

from tdas.controller import Kicks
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


@pytest.mark.slow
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
