"""Do the fit's 95 % intervals cover the truth, and how near is it to the Cramér-Rao bound?

The signals are made here from known exponents, with none of the product's code. Each has its own level of noise in the
circuit and of jitter, but for those of the Cramér-Rao bound, which is the one for white noise on even samples.
"""

import functools
import math
import sys

import numpy as np
import scipy
from noise_levels import QUIET, drawn, print_by_level

from tdas.analysis import fit

KINDS = (
    "one mode",
    "noise in the circuit",
    "beating modes",
    "double root",
    "from the limit cycle",
    "to the limit cycle",
)


def random_kicks(random, size, count):
    """Complex, with the rms `size` in each part."""
    return size * (random.normal(size=(count, 2)) @ [1, 1j])


def response(pole, dt, kicks):
    """Of a linear mode to a kick at each sample."""
    return scipy.signal.lfilter([1], [1, -np.exp(pole * dt)], kicks)


def cubic_motion(start, turn, growths, loss, kicks):
    """r' = rate r (1 + loss r²), exact between the kicks. A step multiplies z by `turn`, a small r² by a growth."""
    z = [start]
    for growth, kick in zip(growths, kicks[1:], strict=True):
        z.append(z[-1] * turn * math.sqrt(growth / (1 + loss * abs(z[-1]) ** 2 * (1 - growth))) + kick)
    return np.array(z)


def jittered(random, t, z, omega, level):
    """The logged times, which are the middles of the exchanges, and the signal at an unknown moment of each."""
    late, before, after = random.exponential(level.jitter * (t[1] - t[0]), (3, len(t)))
    logged = t + late + (before + after) / 2
    order = np.argsort(logged)
    return logged[order], (z * np.exp(1j * omega * (late + before))).real[order]


def simulate(seed, level=QUIET):
    """Return the kind of run, its times and samples, and the true leading rate."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    omega = 10 ** random.uniform(0, 4)
    rate, dt = -omega * random.uniform(0.02, 0.12), math.tau / omega / random.uniform(15, 80)
    t = np.arange(int(random.uniform(7, 14) / -rate / dt)) * dt
    phases, pole = np.exp(1j * random.uniform(0, math.tau, 2)), complex(rate, omega)
    z, cubic = phases[0] * np.exp(pole * t), None
    if kind == "noise in the circuit":  # up to 2 % of the start, whatever the level adds
        shakes = random_kicks(random, 1, len(t)) * 10 ** random.uniform(-3, -1.7) * math.sqrt(-2 * rate * dt)
        z += response(pole, dt, shakes)
    elif kind == "beating modes":
        other = complex(rate * random.choice([1, random.uniform(1, 1.6)]), omega * random.uniform(1.15, 1.6))
        z += random.uniform(0.5, 1) * phases[1] * np.exp(other * t)
    elif kind == "double root":
        z *= 1 + random.uniform(0.5, 2) * phases[1] * -rate * t
    elif kind == "from the limit cycle":  # after some periods at r = 1
        since = np.maximum(t - random.uniform(0, 3) * math.tau / omega, 0)
        growths, loss = np.exp(2 * rate * np.diff(since)), random.uniform(0.3, 1.5)
        cubic = functools.partial(cubic_motion, phases[0], np.exp(1j * omega * dt), growths, loss)
    elif kind == "to the limit cycle":
        rate, start = -rate, phases[0] / math.sqrt(10 ** random.uniform(1.5, 4))
        cubic = functools.partial(cubic_motion, start, np.exp(1j * omega * dt), np.exp(2 * rate * np.diff(t)), -1)
    scale = np.abs(cubic(np.zeros(len(t))) if cubic else z).max()
    offset, white, noise = random.uniform(-0.5, 0.5), random.normal(size=len(t)), 10 ** random.uniform(-3.5, -2)
    step = 4 / 2 ** random.integers(8, 17)
    kicks = random_kicks(random, scale * level.circuit_noise(noise, math.tau / omega) * math.sqrt(dt), len(t))
    z = cubic(kicks) if cubic else z + response(pole, dt, kicks)
    t, signal = jittered(random, t, z / scale, omega, level)
    return kind, t, step * np.round((signal + offset + noise * white) / step), rate


def coverage(seeds, level_of=lambda seed: QUIET):
    """Per kind of run, each run's miss in units of its stated error."""
    misses = {kind: [] for kind in KINDS}
    for seed in seeds:
        kind, t, y, rate = simulate(seed, level_of(seed))
        mode = fit(t, y).measured
        misses[kind].append((mode.rate - rate) / mode.rate_error if mode else math.inf)
    return misses


def efficiency(runs, rate=-0.3, omega=6.0, noise=0.02):
    """The rms error of the rate under white noise, over its Cramér-Rao bound."""
    t, errors = np.arange(0, 20, 0.02), []
    wave = np.exp(complex(rate, omega) * t + 0.7j)
    slopes = np.column_stack([(t * wave).real, (t * wave).imag, wave.real, wave.imag, np.ones_like(t)])
    bound = noise * math.sqrt(np.linalg.inv(slopes.T @ slopes)[0, 0])
    for seed in range(runs):
        errors.append(
            fit(t, wave.real + 0.2 + np.random.default_rng(seed).normal(0, noise, len(t))).measured.rate - rate
        )
    return math.sqrt(np.mean(np.square(errors))) / bound


SATURATIONS = (  # the share of the growth rate that is left at an amplitude r, with the limit cycle at 1
    lambda r: 1 - r**2,
    lambda r: 1 - r,
    lambda r: 1 - (max(r - 0.6, 0) / 0.4) ** 1.5,
    lambda r: 1 - r**4,
)


def loud_start(seed, level=QUIET):
    """A growth that begins at 5 to 60 % of its limit cycle, and may be cut short. Return its fit and the true rate."""
    random, left, omega = np.random.default_rng(seed), SATURATIONS[seed % len(SATURATIONS)], math.tau
    rate, start = omega * random.uniform(0.015, 0.08), random.uniform(0.05, 0.6)
    folds = random.uniform(0.5, 1.5) if random.random() < 0.25 else random.uniform(5, 14)
    t = np.arange(0, folds / rate, 1 / random.uniform(15, 60))
    phase, white, noise = random.uniform(0, math.tau), random.normal(size=len(t)), 10 ** random.uniform(-4, -2)
    z, dt = [start * np.exp(1j * phase)], t[1]
    for kick in random_kicks(random, level.circuit_noise(noise, 1) * math.sqrt(dt), len(t) - 1):
        halfway = abs(z[-1]) * math.exp(rate * left(abs(z[-1])) * dt / 2)  # the midpoint rule, on log r
        z.append(z[-1] * np.exp(complex(rate * left(halfway), omega) * dt) + kick)
    t, signal = jittered(random, t, np.array(z), omega, level)
    return fit(t, signal + noise * white, loop="open"), rate


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 600
    misses = coverage(range(runs), drawn)
    for kind, values in {**misses, "all": np.concatenate(list(misses.values()))}.items():
        print(f"{kind:22} {np.mean(np.abs(values) < 1.96):6.1%} of {len(values)} covered")
    in_order = [misses[KINDS[seed % len(KINDS)]][seed // len(KINDS)] for seed in range(runs)]
    print_by_level("covered", [drawn(seed) for seed in range(runs)], np.abs(in_order) < 1.96)
    print(f"error / Cramér-Rao bound: {efficiency(runs * 2 // 3):.2f}")
    starts = [loud_start(seed, drawn(seed)) for seed in range(runs // 3)]
    growths = [(found.measured, rate) for found, rate in starts if found.trend == "growing"]
    covered = sum(abs(mode.rate - rate) < 1.96 * mode.rate_error for mode, rate in growths)
    wrong = sum(abs(mode.rate - rate) > 3 * mode.rate_error + 0.03 * rate for mode, rate in growths)
    print(f"loud starts: of {runs // 3}, {len(growths)} measured, {covered} covered, {wrong} off enough to disagree")
