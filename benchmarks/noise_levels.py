"""The noise in the circuit and the jitter that a benchmark gives to each of its draws.

They have a random generator of their own, so a seed gives the same circuit with them and without.
"""

import math
import random
from dataclasses import dataclass

RATIOS = (0, 0.3, 1, 3, 10)
JITTERED_SHARE = 0.5
JITTERS = (0.02, 0.1)  # in ticks; at the upper end the five parts of a tick fill half of it


@dataclass(frozen=True)
class NoiseLevel:
    ratio: float = 0.0
    """How far the circuit's noise moves the signal in one period, over the noise of a reading; both are rms."""
    jitter: float = 0.0
    """`loop.jitter`, in ticks."""

    def circuit_noise(self, reading_noise, period):
        """In V/√s, as the mock circuits take it."""
        return self.ratio * reading_noise / math.sqrt(period)

    def added_latency(self, rate):
        """The mean time in s from a reading to the write: the end of one exchange, and the start of the next."""
        return 2 * self.jitter / rate

    def __str__(self):
        return f"circuit noise {self.ratio:.2g}, jitter {self.jitter:.2g}"


QUIET = NoiseLevel()


def drawn(seed, name=""):
    """A level from none to dominant. `name` keeps benches that share their seeds from sharing their levels."""
    draw = random.Random(f"noise level {name} {seed}")
    ratio, jitter = draw.choice(RATIOS), draw.uniform(*JITTERS)
    return NoiseLevel(ratio, jitter if draw.random() < JITTERED_SHARE else 0.0)


def print_by_level(what, levels, successes):
    """Count the successes at each level of circuit noise, and with jitter and without."""
    groups = {f"circuit noise {ratio:.2g}": [] for ratio in sorted({level.ratio for level in levels})}
    for level, success in zip(levels, successes, strict=True):
        for name in (f"circuit noise {level.ratio:.2g}", "jitter" if level.jitter else "no jitter"):
            groups.setdefault(name, []).append(bool(success))
    print(f"{what}: " + "; ".join(f"{sum(group)} of {len(group)} with {name}" for name, group in groups.items()))
