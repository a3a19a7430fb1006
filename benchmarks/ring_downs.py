"""What `fit` makes of ring-downs that are no exact exponentials, and of records that do not decay: [count] [first seed]

A ring-down has viscous, dry or quadratic damping, and a linear, Duffing or pendulum spring. Its amplitude and phase
follow the averaged equations of such an oscillator. Some are handled before they are let go, and some end on a floor.
A third as many records are limit cycles, beats, chaos, or noise through a resonance.
"""

import math
import sys
import time
from collections import Counter

import numpy as np
import scipy

from tdas.analysis import fit

DAMPINGS, SPRINGS = ("viscous", "dry", "quadratic"), ("linear", "Duffing", "pendulum")
STEADY_KINDS = ("limit cycle", "beats", "Rössler", "Lorenz", "resonant noise")
MOST_ROWS = 100_000


def digitised(signal, draw):
    """With noise, an offset, and 8 to 16 bits."""
    swing = np.abs(signal).max()
    step = 2.5 * swing / 2 ** draw.integers(8, 17)
    noisy = signal + swing * (draw.uniform(-0.2, 0.2) + 10 ** draw.uniform(-3.5, -1.7) * draw.normal(size=len(signal)))
    return step * np.round(noisy / step)


def ring_down(seed):
    """The times in periods, the signal, and the least and the largest rate that it passes through."""
    draw = np.random.default_rng(seed)
    damping, spring = DAMPINGS[seed % 3], SPRINGS[seed // 3 % 3]
    periods = 5 * 1000 ** draw.uniform()
    step = 1 / min(draw.uniform(8, 40), MOST_ROWS / 1.6 / periods)
    t, left = np.arange(0, periods, step), math.exp(-draw.uniform(0.4, 3.5))  # what is left of the amplitude
    amplitude = {
        "viscous": left ** (t / periods),
        "dry": 1 - (1 - left) * t / periods,
        "quadratic": 1 / (1 + (1 / left - 1) * t / periods),
    }[damping]
    bend = {"linear": 0, "Duffing": draw.uniform(0.02, 0.2), "pendulum": -draw.uniform(0.02, 0.12)}[spring]
    phase = math.tau * np.cumsum(1 + bend * amplitude**2) * step
    signal = amplitude * np.cos(phase) + bend / 12 * amplitude**3 * np.cos(3 * phase)
    if draw.random() < 0.4:  # it is pulled aside by hand first
        count = round(draw.uniform(0.05, 0.25) * len(t)) + 2
        tremor = scipy.ndimage.gaussian_filter1d(draw.normal(size=count), 0.5 / step)
        signal = np.append(np.linspace(0, 1, count) ** 2 + 0.05 * tremor / tremor.std(), signal)
    if draw.random() < 0.4:  # it comes to rest, or is stopped
        signal = np.append(signal, np.zeros(round(draw.uniform(0.1, 0.3) * len(t))))
    rates = np.diff(np.log(amplitude)) / step
    return np.arange(len(signal)) * step, digitised(signal, draw), (rates.min(), rates.max())


def steady_record(seed):
    draw = np.random.default_rng([seed, 1])
    kind, periods = STEADY_KINDS[seed % len(STEADY_KINDS)], 30 * 10 ** draw.uniform()
    t = np.arange(0, periods, 1 / draw.uniform(10, 30))
    if kind == "limit cycle":
        signal = np.tanh(draw.uniform(0.3, 3) * np.sin(math.tau * t)) * (1 + draw.uniform(-0.02, 0.02) * t / periods)
    elif kind == "beats":
        other = 1 + draw.uniform(2.5, 10) / periods
        signal = np.sin(math.tau * t) + draw.uniform(0.2, 1) * np.sin(math.tau * other * t + draw.uniform(0, 6))
    elif kind == "resonant noise":
        pole = np.exp(complex(-draw.uniform(15, 40) / periods, math.tau) * t[1])
        signal = scipy.signal.lfilter([1], [1, -pole], draw.normal(size=2 * len(t))).real[len(t) :]
    else:
        slope, turn = {
            "Rössler": (lambda x, _: (-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)), 5.9),
            "Lorenz": (lambda x, _: (10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]), 0.75),
        }[kind]
        times = turn * np.append(np.arange(30), 30 + t)
        signal = scipy.integrate.odeint(slope, draw.uniform(1, 5, 3), times, rtol=1e-6, mxstep=5000)[30:, 0]
    return t, digitised(signal, draw), kind


if __name__ == "__main__":
    count, first = (int(sys.argv[place]) if sys.argv[place:] else usual for place, usual in ((1, 300), (2, 0)))
    trends, inside, seconds = Counter(), 0, []
    for seed in range(first, first + count):
        t, signal, (quickest, slowest) = ring_down(seed)
        began = time.process_time()
        found = fit(t, signal)
        seconds.append(time.process_time() - began)
        trends[found.trend] += 1
        is_inside = found.measured and 1.2 * quickest < found.measured.rate < 0.8 * slowest
        inside += bool(is_inside)
        if not is_inside or seconds[-1] > 5:
            about = f"{DAMPINGS[seed % 3]}, {SPRINGS[seed // 3 % 3]}, {t[-1]:.0f} periods, {seconds[-1]:.1f} s"
            print(
                f"{seed} ({about}): {found.trend}, {found.measured}; true {quickest:.3g} to {slowest:.3g}", flush=True
            )
    print(f"ring-downs: {dict(trends)}; {inside} of {count} within 20 % of the rates passed through")
    print(f"seconds: median {np.median(seconds):.2f}, at most {max(seconds):.1f}; {sum(np.array(seconds) > 5)} over 5")
    decaying = Counter()
    for seed in range(first, first + count // 3):
        t, signal, kind = steady_record(seed)
        decaying[kind] += fit(t, signal).trend == "decaying"
    print(f"called decaying, of {count // 3} records that do not decay: {dict(decaying)}")
