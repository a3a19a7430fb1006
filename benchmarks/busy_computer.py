"""What stalls of the computer do to a measured decay and to `tune`. They are simulated, so every run repeats.

Each draw has its own level of noise in the circuit; its timing comes from the load alone.
"""

import math
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
from noise_levels import QUIET, drawn

from tdas.base import NoSolutionError
from tdas.controller.clock import JitteryClock
from tdas.experiment import Experiment, analyze, run, tune

# The share of all looks at the clock that stall, and the mean stall in s.
DECAY_LOADS = ((0.005, 0.003), (0.04, 0.003), (0.004, 0.02), (0.04, 0.008))
TUNE_LOADS = ((0.005, 0.002), (0.02, 0.002), (0.002, 0.02))
JITTER = 5e-5  # s that any other look takes in the mean


def busy(seed, load):
    """Give the sessions inside the clock of `loop.jitter`, with stalls of our own choice."""
    share, stall = load
    return mock.patch(
        "tdas.experiment.running.session.VirtualClock",
        lambda: JitteryClock(JITTER, seed, stall_share=share, stall=stall),
    )


def wired(circuit, **tables):
    return Experiment.from_table(
        {
            "instruments": {"box": {"driver": "mock", **circuit}},
            "inputs": [{"instrument": "box", "channel": "x"}],
            "outputs": [{"instrument": "box", "channel": "x", "limits": [-5.0, 5.0]}],
            **tables,
        }
    )


def decay(seed, load, level=QUIET):
    """The analysed stretch of a rightly stated 5 Hz focus, held at 200 Hz, and the share of ticks missed."""
    plant = {"growth_rate": 1.5, "frequency": "5 Hz"}
    noises = {"noise": 1e-4, "circuit_noise": level.circuit_noise(1e-4, period=1 / 5)}
    experiment = wired(
        {"circuit": "focus", **plant, "initial": [0.5, 0], **noises, "seed": seed},
        loop={"rate": 200, "duration": 2, "clock": "virtual"},
        control={"gain": 3.0, "delay": 0.1},
        plant=plant,
    )
    with tempfile.TemporaryDirectory() as folder, busy(seed, load):
        result = run(experiment, Path(folder) / "run.h5")
        return analyze(Path(folder) / "run.h5").segments[0], result.missed / (result.missed + result.ticks)


def tuned(seed, load, level=QUIET):
    """The relative error of the growth rate that `tune` finds on a 20 Hz oscillator at 500 Hz, and its stated error."""
    circuit = {"growth_rate": 6.0, "frequency": "20 Hz", "input_gain": -20, "noise": 1e-3, "initial": [1, 0]}
    circuit["circuit_noise"] = level.circuit_noise(circuit["noise"], period=1 / 20)
    with busy(seed, load):
        try:
            plant = tune(wired({**circuit, "seed": seed}, loop={"rate": 500, "clock": "virtual"})).plant
        except NoSolutionError:
            return math.inf, math.inf
    return plant.growth_rate / 6 - 1, plant.growth_rate_error / 6


def spread(errors):
    return f"off by {np.median(np.abs(errors)):.1%} in the median and {np.max(np.abs(errors)):.0%} at most"


if __name__ == "__main__":
    for load in DECAY_LOADS:
        segments, missed = zip(*(decay(seed, load, drawn(seed)) for seed in range(40)), strict=True)
        errors = [s.fit.measured.rate / s.predicted.rate - 1 for s in segments if s.fit.measured]
        print(f"decay, stalls {load}: {len(errors)} of 40 measured, {spread(errors)}")
        print(f"    {np.mean(missed):.1%} of the ticks missed; {dict(Counter(s.verdict for s in segments))}")
    for load in TUNE_LOADS:
        errors, stated = np.array([tuned(seed, load, drawn(seed)) for seed in range(10)]).T
        done = np.isfinite(errors)
        covered = (np.abs(errors) < 2 * stated).sum()
        print(f"tune, stalls {load}: {done.sum()} of 10 held, {spread(errors[done])}; {covered} within two errors")
