"""How large a live signal is just now. These run between two ticks, so they must be quick."""

import math

import numpy as np

from tdas.analysis.measurement.signals.period_and_noise import without_spikes
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.measurement.signals.trace import sines
from tdas.base.arrays import Array
from tdas.records.timing import stalled

_FEWEST_READINGS = 4  # that stand for a period, however short it is
_FEWEST_FOR_A_SINE = 8
_LONGEST_GAP = 1 / 8  # of a period; readings with a longer gap do not cover the period evenly
_MISSED_TICK = 1.5  # ticks between two readings, from which on one is missing
_SINE_RCOND = 0.05  # the least-squares fit of the sine drops singular values below this share of the largest


def last_period(readings: Record, period: float, rate: float) -> Array:
    """The readings of the last period. If ticks were missed in it, a sine through the others stands in for them."""
    last = readings.part(slice(-max(round(period * rate), _FEWEST_READINGS), None))
    count = len(last.time)
    if count < _FEWEST_FOR_A_SINE or np.diff(last.time).max() < max(_LONGEST_GAP * period, _MISSED_TICK / rate):
        return without_spikes(last.signal)
    timed = last.part(~stalled(last.latency, rate))
    sine = np.linalg.lstsq(sines(timed.time / period), timed.signal, rcond=_SINE_RCOND)[0]
    return np.asarray(sines(np.arange(count) / count) @ sine)


def amplitude_of(readings: Record, period: float, rate: float, noise: float) -> float:
    """√(2 (variance - noise²)) over the last period, as for a sine. It is zero if there are no readings."""
    if not len(readings.time):
        return 0.0
    return math.sqrt(2 * max(float(last_period(readings, period, rate).var()) - noise**2, 0.0))


def peak_of(readings: Record, centre: float, newest: int, context: int) -> float:
    """The largest distance of the `newest` readings from `centre`.

    Spikes are left out. To tell them from the signal, the `context` readings before are looked at too.
    """
    if not newest:
        return 0.0
    distance = without_spikes(np.abs(readings.signal[-newest - context :] - centre))
    return float(distance[-newest:].max())
