"""What a probe of random signs shows of a circuit that is still loud: whether it answers, how late, and in which phase.

The test of the connection needs no model. What the signal's own past does not foretell is correlated with the probe.
The signs were drawn at random, so without a connection any other draw would correlate as well (a randomisation test).

The phase comes from the mean impulse response: a later reading is regressed on the signs in between, and on a
polynomial of the readings before, which takes up the circuit's own motion (local projections; Jordà 2005). Under
control, where the force is no longer random, an ARX model takes its place.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.autoregression import lagged
from tdas.analysis.measurement.signals.record import Record
from tdas.base.arrays import Array

CHIPS_PER_PERIOD = 8
"""How often a probe draws its sign. That reaches up to about four times the circuit's frequency."""
_CONNECTED = 6.0  # standard deviations above other draws; their distribution is skewed, so this is about 1 in 1,000
_DRAWS = 200
_LONGEST_LAG = 3  # periods
_ARX_LAGS = 10  # at about 12 samples a period


def _features(signal: Array, lags: int) -> Array:
    """What may foretell signal[lags + k]: the readings before, and products of up to three of the latest three."""
    past = lagged(signal / (signal.std() + 1e-300), lags)
    products = [
        math.prod(group) for degree in (2, 3) for group in itertools.combinations_with_replacement(past.T[:3], degree)
    ]
    return np.column_stack((past, *products, np.ones(len(past))))


def answer_lag(record: Record, period: float) -> float | None:
    """How long the signal takes to answer a probe of random signs, roughly and in s. None if it does not answer."""
    size = max(1, round(period / CHIPS_PER_PERIOD / record.step))
    signal, force = record.binned(size)
    signal, force = signal - signal.mean(), np.sign(force - force.mean())
    lags = min(_LONGEST_LAG * CHIPS_PER_PERIOD, len(signal) // 3)
    if lags < CHIPS_PER_PERIOD or not signal.any():
        return None
    past = _features(signal, CHIPS_PER_PERIOD)[lags - CHIPS_PER_PERIOD :]
    surprise = signal[lags:] - past @ np.linalg.lstsq(past, signal[lags:])[0]
    surprise = np.clip(surprise, *np.percentile(surprise, [2, 98]))  # so that one jump of the circuit cannot decide
    draws = np.vstack((force, np.random.default_rng(0).permuted(np.tile(force, (_DRAWS, 1)), axis=1)))
    power = (
        np.array([(surprise - surprise.mean()) @ np.column_stack((draw[lags:], lagged(draw, lags))) for draw in draws])
        ** 2
    )
    sums = scipy.ndimage.uniform_filter1d(power, CHIPS_PER_PERIOD // 2, axis=1).max(axis=1), power.sum(axis=1)
    if all(total[0] < total[1:].mean() + _CONNECTED * total[1:].std() for total in sums):
        return None
    return max(int(np.argmax(power[0] > 0.3 * power[0].max())) - 1, 0) * size * record.step


class Resonance(NamedTuple):
    """The mode x' = pole x + F(t - lag), y = Re(residue x). Any further latency is part of the residue's phase."""

    pole: complex
    residue: complex
    lag: float


def impulse_resonance(record: Record, period: float, lag: float) -> Resonance:
    """The undamped mode of that period which best fits the answer to a probe, over a period from `lag` on."""
    size = max(1, round(period / CHIPS_PER_PERIOD / record.step))
    (signal, force), step = record.binned(size), size * record.step
    first, omega = round(lag / step) + 1, math.tau / period
    last, memory = first + round(period / step), CHIPS_PER_PERIOD // 2
    past = _features(signal - signal.mean(), memory)[: -last or None]
    signs = lagged(np.append(force, 0), last + 1 + memory)  # the latest first, from the reading's own chip
    response = np.linalg.lstsq(np.hstack((signs, past)), signal[last + memory :])[0][first:last] / step
    # A mean force starts half a tick later than its mean reading, as it is held.
    waves = np.exp(1j * omega * (np.arange(first, last) * step - record.step / 2 - lag))
    return Resonance(
        1j * omega, complex(*np.linalg.lstsq(np.column_stack((waves.real, -waves.imag)), response)[0]), lag
    )


def arx_resonance(record: Record, period: float, lag: float) -> Resonance | None:
    """The strongest mode within half an octave of a period, in an ARX model of the answer `lag` s later."""
    size = max(1, round(period / 12 / record.step))
    (signal, force), step = record.binned(size), size * record.step
    late = max(int(lag / step) - 1, 0)
    signal, force = signal[late:], force[: len(force) - late]
    lags = min(_ARX_LAGS, len(signal) // 8)
    if lags < 2:
        return None
    # A mean reading lies within its mean force's time, so that one counts too if they are means.
    design = np.column_stack(
        (lagged(signal, lags), force[lags:] * (size > 1), lagged(force, lags), np.ones(len(signal) - lags))
    )
    coefficients = np.linalg.lstsq(design, signal[lags:], rcond=PRECISION)[0]
    a, b = np.append(1.0, -coefficients[:lags]), coefficients[lags:-1]
    z, omega = np.roots(a).astype(complex), math.tau / period
    z = z[np.abs(np.log2(np.maximum(np.angle(z), PRECISION) / (omega * step))) < 0.5]
    if not len(z):
        return None
    poles = np.log(z) / step
    # A mode's residue in z is r exp(p dt) step / 2, less half a tick for the hold of the force.
    residues = 2 * np.polyval(b, z) / np.polyval(np.polyder(a), z) / (z * step) * np.exp(poles * record.step / 2)
    best = int(np.argmax(np.abs(residues) / (np.maximum(-poles.real, 0) + omega / 10)))
    return Resonance(complex(poles[best]), complex(residues[best] * np.exp(poles[best] * (lag - late * step))), lag)
