"""Quick estimates of the period and the noise of a live signal, from a few periods of it.

The period is a peak of the spectrum that the autocorrelation confirms. The noise is the error of linear prediction:
a few damped sines follow exactly from their own past, and white noise does not.
"""

import math

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from tdas.analysis.measurement.signals.disturbances import set_aside
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.measurement.signals.trace import likely_periods, sines
from tdas.base.arrays import Array

_PREDICTION_ORDER = 8  # two past readings predict one sine, so this allows for four modes or harmonics
_MEDIAN_CHI_SQUARED = 5.35  # for six degrees of freedom: nine readings, less the three coefficients of a sine
_FEWEST_PERIODS = 4
_FEWEST_PER_PERIOD = 4  # samples

# These were chosen on the simulated benches.
_EVEN_ENOUGH = 0.2  # of the usual step: the most by which the steps may differ within one prediction
_FEWEST_PREDICTIONS = 40
_FEWEST_FOR_PERIOD = 20  # samples
_FEWEST_FOR_RANGE = 8  # samples

# The contrast is the autocorrelation after a period, less that after half a period. A sine has 1 - (-1) = 2, and noise
# has about 0.3. The levels between them were chosen on the simulated benches.
_CLEAN_CONTRAST = 1.4
_RIDING_CONTRAST = 0.9  # for an oscillation on top of a slower motion
_WEAK_CONTRAST = 0.75


def without_spikes(signal: Array) -> Array:
    """The signal with its highest and its lowest reading replaced by the median, if they are far from all the others.

    They are far if they lie outside the others' range by more than its width. This needs no smooth signal, so unlike
    `spike_detection` it works on a handful of readings.
    """
    if len(signal) < _FEWEST_FOR_RANGE:
        return signal
    ordered = np.sort(signal)
    low, high = ordered[1], ordered[-2]
    is_far = np.abs(signal - (low + high) / 2) > 1.5 * (high - low)
    return np.where(is_far, np.median(signal), signal)


def reading_noise(record: Record, period: float) -> float:
    """The rms error with which each reading is predicted from the eight before it.

    Uneven time steps would pass for noise, so only evenly spaced runs of readings are used. If there are too few, the
    most even ones are used and overstate the noise. Then the scatter about a sine of the given `period`, in s, is
    returned if it is smaller.
    """
    readings = sliding_window_view(record.signal, _PREDICTION_ORDER + 1)
    times = sliding_window_view(record.time, _PREDICTION_ORDER + 1)
    steps = np.diff(times)
    unevenness = np.ptp(steps, axis=1) / np.median(steps)
    needed = np.sort(unevenness)[:_FEWEST_PREDICTIONS][-1]  # the tolerance that admits enough runs
    usable = unevenness <= max(_EVEN_ENOUGH, needed)
    noise = _prediction_error(readings[usable] - record.signal.mean())
    if needed > _EVEN_ENOUGH:
        return min(noise, _scatter_about_sine(times, readings, period))
    return noise


def _prediction_error(runs: Array) -> float:
    """The rms residual when the last reading of each row is regressed on the others and a constant."""
    design = np.column_stack((runs[:, :-1], np.ones(len(runs))))
    latest = runs[:, -1]
    return float((latest - design @ np.linalg.lstsq(design, latest)[0]).std())


def _scatter_about_sine(times: Array, runs: Array, period: float) -> float:
    """The rms noise, from the median misfit when each row of readings is given a sine and a constant of its own."""
    design, readings = sines(times / period), runs[..., None]
    residuals = readings - design @ (np.linalg.pinv(design) @ readings)
    return math.sqrt(np.median((residuals**2).sum(axis=1)) / _MEDIAN_CHI_SQUARED)


def autocorrelation(signal: Array, lag: int) -> float:
    """The correlation coefficient of a signal with itself `lag` samples later. It is zero for a silent signal."""
    early, late = signal[:-lag] - signal[:-lag].mean(), signal[lag:] - signal[lag:].mean()
    size = np.linalg.norm(early) * np.linalg.norm(late)
    return float(early @ late / size) if size else 0.0


def period_of(signal: Array, rate: float) -> float:
    """The period in samples, or zero unless the signal holds four periods of a clear oscillation.

    `rate` is the sampling rate in Hz, by which mains hum is recognised and left out.
    """
    if len(signal) < _FEWEST_FOR_PERIOD:
        return 0.0
    signal, _ = set_aside(np.arange(len(signal)) / rate, signal, 1 / rate, is_cycle=True)
    strongest, *others = likely_periods(signal)

    def is_resolved(period: float) -> bool:
        return _FEWEST_PER_PERIOD <= period <= len(signal) / _FEWEST_PERIODS

    contrast = _contrast(signal, strongest) if is_resolved(strongest) else 0.0
    if contrast > _CLEAN_CONTRAST:
        return strongest
    # A chaotic circuit may switch slowly between two lobes, and oscillate about each. The switching is then the
    # strongest period. Subtracting the running mean over a shorter period takes it away.
    for period in others:
        if period < strongest and is_resolved(period):
            oscillation = signal - scipy.ndimage.uniform_filter1d(signal, round(period))
            if _contrast(oscillation, period) > _RIDING_CONTRAST:
                return period
    return strongest if contrast > _WEAK_CONTRAST else 0.0


def _contrast(signal: Array, period: float) -> float:
    return autocorrelation(signal, round(period)) - autocorrelation(signal, round(period / 2))
