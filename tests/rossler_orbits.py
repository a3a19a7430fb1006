"""Rössler's system and its orbits. The reference exponents come from a Fourier basis, which tdas does not use."""

import functools

from tdas.analysis import Equations, ExactOrbit
from tdas.experiment import Experiment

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
