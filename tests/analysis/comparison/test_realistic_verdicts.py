"""Verdicts on circuits that are no ideal focus. The truth is the benches' own."""

import numpy as np
import pytest
import simulated_benches as benches
from helpers import experiment

from tdas.controller import Control
from tdas.experiment import analyze, run


def quenched(bench, gain, delay, plant=None):
    run(bench.experiment(0, duration=10, control=Control(gain, delay, start=2), plant=plant or bench.plant()), "run.h5")
    return analyze("run.h5").segments


@pytest.mark.slow
def test_a_cycle_that_a_dead_zone_leaves_is_a_nonlinearity():
    bench = benches.Bench(lambda x, f: benches.tank(x, f - np.clip(f, -0.03, 0.03), 0.1), lambda x: x[0], [1, 0])
    on = quenched(bench, 0.3, 0.095, {**bench.plant(), "b": [bench.speed, 0]})[1]
    assert (on.fit.motion, on.fit.trend, on.verdict, on.cause.name) == (
        "periodic",
        "steady",
        "inconclusive",
        "nonlinearity",
    )


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_stretch_that_cannot_be_predicted_costs_no_other():
    run(experiment({"control.start": 2, "changes": [{"at": 5, "gain": 1e300, "delay": 900}]}, noise=1e-4), "run.h5")
    off, on, absurd = analyze("run.h5").segments
    assert (off.verdict, on.verdict, absurd.verdict) == ("agrees", "agrees", "inconclusive")
