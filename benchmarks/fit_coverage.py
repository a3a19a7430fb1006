"""Do the fit's 95 % intervals cover the truth, and how near is it to the Cramér-Rao bound?

The signals are made here from known exponents, with none of the product's code.
"""

import math
import sys

import numpy as np
import scipy

from tdas.analysis import fit

KINDS = (
    "one mode",
    "noise in the circuit",
    "beating modes",
    "double root",
    "from the limit cycle",
    "to the limit cycle",
)


def simulate(seed):
    """Return the kind of run, its times and samples, and the true leading rate."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    omega = 10 ** random.uniform(0, 4)
    rate, dt = -omega * random.uniform(0.02, 0.12), math.tau / omega / random.uniform(15, 80)
    t = np.arange(int(random.uniform(7, 14) / -rate / dt)) * dt
    phases, pole = np.exp(1j * random.uniform(0, math.tau, 2)), complex(rate, omega)
    z = phases[0] * np.exp(pole * t)
    if kind == "noise in the circuit":
        shakes = random.normal(size=(len(t), 2)) @ [1, 1j] * 10 ** random.uniform(-3, -1.7) * math.sqrt(-2 * rate * dt)
        z += scipy.signal.lfilter([1], [1, -np.exp(pole * dt)], shakes)
    elif kind == "beating modes":
        other = complex(rate * random.choice([1, random.uniform(1, 1.6)]), omega * random.uniform(1.15, 1.6))
        z += random.uniform(0.5, 1) * phases[1] * np.exp(other * t)
    elif kind == "double root":
        z *= 1 + random.uniform(0.5, 2) * phases[1] * -rate * t
    elif kind == "from the limit cycle":  # r' = rate r - loss r³, after some periods at r = 1
        since = np.maximum(t - random.uniform(0, 3) * math.tau / omega, 0)
        decay, loss = np.exp(2 * rate * since), random.uniform(0.3, 1.5)
        z = phases[0] * np.exp(1j * omega * t) * np.sqrt(decay / (1 + loss * (1 - decay)))
    elif kind == "to the limit cycle":
        rate = -rate
        z = phases[0] * np.exp(1j * omega * t) / np.sqrt(1 + (10 ** random.uniform(1.5, 4) - 1) * np.exp(-2 * rate * t))
    y = (
        z.real / np.abs(z).max()
        + random.uniform(-0.5, 0.5)
        + random.normal(size=len(t)) * 10 ** random.uniform(-3.5, -2)
    )
    step = 4 / 2 ** random.integers(8, 17)
    return kind, t, step * np.round(y / step), rate


def coverage(seeds):
    """Per kind of run, each run's miss in units of its stated error."""
    misses = {kind: [] for kind in KINDS}
    for seed in seeds:
        kind, t, y, rate = simulate(seed)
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


def loud_start(seed):
    """A growth that begins at 5 to 60 % of its limit cycle, and may be cut short. Return its fit and the true rate."""
    random, left, omega = np.random.default_rng(seed), SATURATIONS[seed % len(SATURATIONS)], math.tau
    rate, start = omega * random.uniform(0.015, 0.08), random.uniform(0.05, 0.6)
    folds = random.uniform(0.5, 1.5) if random.random() < 0.25 else random.uniform(5, 14)
    t = np.arange(0, folds / rate, 1 / random.uniform(15, 60))
    r = scipy.integrate.odeint(lambda r, _: rate * r * left(r[0]), start, t, rtol=1e-10, atol=1e-12)[:, 0]
    y = r * np.cos(omega * t + random.uniform(0, math.tau)) + random.normal(size=len(t)) * 10 ** random.uniform(-4, -2)
    return fit(t, y, loop="open"), rate


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 600
    misses = coverage(range(runs))
    for kind, values in {**misses, "all": np.concatenate(list(misses.values()))}.items():
        print(f"{kind:22} {np.mean(np.abs(values) < 1.96):6.1%} of {len(values)} covered")
    print(f"error / Cramér-Rao bound: {efficiency(runs * 2 // 3):.2f}")
    growths = [(found.measured, rate) for found, rate in map(loud_start, range(runs // 3)) if found.trend == "growing"]
    covered = sum(abs(mode.rate - rate) < 1.96 * mode.rate_error for mode, rate in growths)
    wrong = sum(abs(mode.rate - rate) > 3 * mode.rate_error + 0.03 * rate for mode, rate in growths)
    print(f"loud starts: of {runs // 3}, {len(growths)} measured, {covered} covered, {wrong} off enough to disagree")
