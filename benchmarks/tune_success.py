"""How often `tune` succeeds on random oscillators that it knows nothing about."""

import math
import sys

import numpy as np
from noise_levels import QUIET, drawn, print_by_level

from tdas.analysis import Model, Plant, design, spectrum
from tdas.base import NoSolutionError
from tdas.experiment import Experiment, tune


def random_case(seed, level=QUIET):
    """An experiment with no [control] and no [plant], and the true model behind it."""
    random = np.random.default_rng(seed)
    omega = math.tau * 10 ** random.uniform(0, 1.5)
    growth, phase = omega * random.uniform(0.01, 0.15), random.uniform(-math.pi, math.pi)
    gain, latency = omega * 10 ** random.uniform(-0.7, 1.3), math.tau / omega * random.uniform(0, 0.1)
    rate, amplitude = omega / math.tau * random.uniform(25, 100), random.uniform(0.5, 1.2)
    circuit = {
        "driver": "mock",
        "circuit": "oscillator",
        "growth_rate": growth,
        "frequency": f"{omega} rad/s",
        "amplitude": amplitude,
        "initial": [float(amplitude * random.choice([0.01, 1.0])), 0.0],
        "input_gain": gain,
        "input_phase": phase,
        "io_latency": latency,
        "offset": random.uniform(-0.5, 0.5),
        "noise": 10 ** random.uniform(-3.3, -2.3),
        "bits": 12,
        "seed": seed,
    }
    circuit["circuit_noise"] = level.circuit_noise(circuit["noise"], math.tau / omega)
    table = {
        "loop": {"rate": rate, "clock": "virtual", "jitter": level.jitter / rate},
        "instruments": {"circuit": circuit},
        "inputs": [{"instrument": "circuit", "channel": "x"}],
        "outputs": [{"instrument": "circuit", "channel": "x", "limits": [-1.0, 1.0]}],
    }
    return Experiment.from_table(table), Model(
        Plant.focus(growth, omega, "single", gain, phase),
        loop_rate=rate,
        io_latency=latency + level.added_latency(rate),
    )


def outcome(seed, level=QUIET):
    """The error in the growth rate, the share of the best decay that was reached, and the periods taken."""
    experiment, truth = random_case(seed, level)
    try:
        tuned = tune(experiment)
    except NoSolutionError:
        return math.nan, -math.inf, math.nan
    reached = spectrum(truth, tuned.design.gain, tuned.design.delay, 1).rate
    return (tuned.plant.growth_rate / truth.plant.leader.real - 1, reached / design(truth).fastest.rate, tuned.periods)


if __name__ == "__main__":
    levels = [drawn(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 20)]
    error, share, periods = np.array([outcome(seed, level) for seed, level in enumerate(levels)]).T
    print(f"stabilised                    {(share > 0).sum()} of {len(share)}")
    print(
        f"growth rate within 5 %        {(np.abs(error) < 0.05).sum()} (median error {np.nanmedian(np.abs(error)):.2%})"
    )
    print(f"70 % of the best decay        {(share >= 0.7).sum()} (median {np.median(share):.0%})")
    print(f"periods taken                 median {np.nanmedian(periods):.0f}, at most {np.nanmax(periods):.0f}")
    print_by_level("growth rate within 5 %", levels, np.abs(error) < 0.05)
    print_by_level("70 % of the best decay", levels, share >= 0.7)
