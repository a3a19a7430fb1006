"""Quick estimates from a few periods of a live signal: its period and its noise."""

import math

import numpy as np
import scipy

from tdas.analysis.measurement.signals.disturbances import set_aside
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.measurement.signals.trace import likely_periods, sines
from tdas.base.arrays import Array


def without_spikes(signal: Array) -> Array:
    """With each lone reading that lies far outside the range of all the others replaced by their median."""
    if len(signal) < 8:
        return signal
    _, low, *_, high, _ = np.sort(signal)
    return np.where(np.abs(signal - (low + high) / 2) > 1.5 * (high - low), np.median(signal), signal)


def reading_noise(record: Record, period: float) -> float:
    """What eight readings do not foretell of the next. Uneven steps would pass for noise, so they are left out.

    Where too few even ones remain, what a sine through the nine leaves over may be a closer bound.
    """
    windows, times = (np.lib.stride_tricks.sliding_window_view(column, 9) for column in (record.signal, record.time))
    steps = np.diff(times)
    unevenness = np.ptp(steps, axis=1) / np.median(steps)
    tolerated = max(0.2, np.sort(unevenness)[:40][-1])
    past = windows[unevenness <= tolerated] - record.signal.mean()
    design = np.column_stack((past[:, :-1], np.ones(len(past))))
    noise = float((past[:, -1] - design @ np.linalg.lstsq(design, past[:, -1])[0]).std())
    if tolerated <= 0.2:
        return noise
    basis, readings = sines(times / period), windows[..., None]
    left = ((readings - basis @ (np.linalg.pinv(basis) @ readings)) ** 2).sum(axis=1)
    return min(noise, math.sqrt(np.median(left) / 5.35))  # the median of χ² with six degrees of freedom


def autocorrelation(signal: Array, lag: int) -> float:
    """The correlation of a signal with itself `lag` samples later."""
    early, late = signal[:-lag] - signal[:-lag].mean(), signal[lag:] - signal[lag:].mean()
    return float(early @ late / (np.linalg.norm(early) * np.linalg.norm(late) + 1e-300))


def period_of(signal: Array, rate: float) -> float:
    """In samples; zero unless four periods of a clear oscillation are there. It may ride on a slower motion."""
    if len(signal) < 20:
        return 0.0
    time = np.arange(len(signal)) / rate
    signal = set_aside(time, signal, 1 / rate, is_cycle=True)[0]
    strongest, *others = likely_periods(signal)
    # A sine is like itself after a period and opposite after half of one: a contrast of 2, where noise gives 0.3.
    # A clean cycle comes first. Chaos may switch slowly between lobes, with the oscillation on top of that.
    for period, contrast in [
        (strongest, 1.4),
        *((other, 0.9) for other in others if other < strongest),
        (strongest, 0.75),
    ]:
        if 4 <= period <= len(signal) / 4:
            quick = signal - scipy.ndimage.uniform_filter1d(signal, round(period)) * (period != strongest)
            if autocorrelation(quick, round(period)) - autocorrelation(quick, round(period / 2)) > contrast:
                return period
    return 0.0
