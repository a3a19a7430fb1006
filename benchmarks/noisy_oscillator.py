"""tune, run and analyze on one pair of poles, with noise in the circuit from none to dominant.

The seeds take the levels of noise in turn. On the virtual clock each oscillator is tried without jitter and with it.
With `--wall` it is served on loopback as a SCPI instrument, and runs in real time, for about a minute a draw.
A draw is right if

  growth    the tuned growth rate is within three stated errors and 10 % of the truth
  setting   the setting's true decay is at least half of the best on a grid of gains and delays
  trial     tune's own trial does not disagree
  run       the setting, switched on in the free swing, brings the circuit to rest, and the verdict does not disagree

The true decay comes from the sampled loop's equations in simulated_benches.py, with none of the product's analysis.
"""

import argparse
import contextlib
import dataclasses
import math
import random
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import simulated_benches
from noise_levels import JITTERS, RATIOS, NoiseLevel, print_by_level

from tdas.base import TdasError
from tdas.experiment import Experiment, analyze, run, tune
from tdas.mock_instruments import serve_apart

HERTZ = simulated_benches.HERTZ
LIMIT = 5.0  # V
FREE, CONTROLLED = 3.0, 7.0  # s of the run


def oscillator(seed):
    """The mock's table, the loop's rate, and the level with its jitter."""
    draw = random.Random(f"noisy oscillator {seed}")
    rate, amplitude, noise = draw.uniform(25, 60) * HERTZ, draw.uniform(0.5, 1.5), 10 ** draw.uniform(-4, -2.7)
    level = NoiseLevel(RATIOS[seed % len(RATIOS)], draw.uniform(*JITTERS))
    circuit = {
        "circuit": "oscillator",
        "growth_rate": draw.uniform(0.1, 0.4) * HERTZ,
        "frequency": f"{HERTZ} Hz",
        "amplitude": amplitude,
        "initial": [amplitude, 0.0],
        "input_gain": draw.uniform(0.5, 3) * HERTZ,
        "input_phase": draw.uniform(-math.pi, math.pi),
        "io_latency": draw.uniform(0, 0.7) / rate,  # with the jitter's it stays under a tick, as the truth needs
        "offset": draw.uniform(-0.5, 0.5),
        "noise": noise,
        "circuit_noise": level.circuit_noise(noise, 1 / HERTZ),
        "seed": seed,
    }
    return circuit, rate, level


def true_loop(circuit, rate, turnaround):
    """The linear circuit in its loop. `turnaround` is the time from a reading to the write, in s."""
    omega, phase = math.tau * HERTZ, circuit["input_phase"]
    a = np.array([[circuit["growth_rate"], omega], [-omega, circuit["growth_rate"]]])
    b = circuit["input_gain"] * np.array([math.cos(phase), math.sin(phase)])
    latency = min(circuit["io_latency"] + turnaround, 1 / rate)
    return simulated_benches.Bench(lambda x, f: a @ x + b * f, lambda x: x[0], [1, 0], rate=rate, latency=latency)


def best_decay(loop, input_gain):
    gains = np.linspace(-3, 3, 24) * HERTZ / input_gain
    return min(loop.decay_rate(gain, delay) for gain in gains for delay in np.linspace(0.1, 0.8, 8) / HERTZ)


def judged(circuit, rate, level, instrument):
    """The names of the criteria that fail, and a description. A `mock` instrument runs on the virtual clock."""
    is_virtual = instrument["driver"] == "mock"
    clock = {"clock": "virtual", "jitter": level.jitter / rate} if is_virtual else {}
    table = {
        "loop": {"rate": rate, "duration": FREE + CONTROLLED, **clock},
        "instruments": {"box": instrument},
        "inputs": [{"instrument": "box", "channel": "x"}],
        "outputs": [{"instrument": "box", "channel": "x", "limits": [-LIMIT, LIMIT]}],
    }
    with tempfile.TemporaryDirectory() as folder:
        try:
            tuned = tune(Experiment.from_table(table))
            control = dataclasses.replace(tuned.experiment.control, start=FREE)
            result = run(dataclasses.replace(tuned.experiment, control=control), Path(folder, "run.h5"))
        except TdasError as error:
            return ["failed"], str(error)
        last = analyze(Path(folder, "run.h5")).segments[-1]
    loop = true_loop(circuit, rate, level.added_latency(rate) if is_virtual else result.io_latency)
    decay, best = loop.decay_rate(control.gain, control.delay), best_decay(loop, circuit["input_gain"])
    growth, error = circuit["growth_rate"], tuned.plant.growth_rate_error
    miss = tuned.plant.growth_rate - growth
    passed = {
        "growth": abs(miss) < min(3 * error, 0.1 * growth),
        "setting": decay < best / 2,
        "trial": tuned.verdict != "disagrees",
        "run": last.fit.motion == "rest" and last.verdict != "disagrees",
    }
    return [name for name, has_passed in passed.items() if not has_passed], (
        f"{tuned.summary()['plant']['states']} states, growth rate {miss / growth:+.1%} ({miss / error:+.1f} errors), "
        f"true decay {decay:.2f} of {best:.2f} /s, {tuned.periods:.0f} periods; "
        f"trial {tuned.verdict}, run {last.verdict}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("draws", type=int, nargs="?", default=20)
    parser.add_argument("first", type=int, nargs="?", default=0, help="seed")
    parser.add_argument("--wall", action="store_true")
    given, levels, faults = parser.parse_args(), [], []
    for seed in range(given.first, given.first + given.draws):
        circuit, rate, jittered = oscillator(seed)
        even = NoiseLevel(jittered.ratio)
        for level in [even] if given.wall else [even, jittered]:
            with serve_apart(**circuit) if given.wall else contextlib.nullcontext({"driver": "mock", **circuit}) as box:
                wrong, description = judged(circuit, rate, level, box)
            levels.append(level)
            faults.append(wrong)
            print(f"{seed} ({level}): {'WRONG ' + ', '.join(wrong) if wrong else 'right'}; {description}", flush=True)
    print_by_level("right", levels, [not wrong for wrong in faults])
    counted = Counter(name for wrong in faults for name in wrong)
    print(f"all: {faults.count([])} of {len(faults)} right; faults {dict(counted)}")
