"""Whether a signal is periodic, with its period and the slow drift of its amplitude.

A signal is periodic if it repeats, to within its noise, after some lag. The measure is the mismatch

    D(lag) = mean of (y(t + lag) - y(t))² / (2 var y),

which is 0 for an exact repeat and 1 for unrelated stretches. White noise adds its share of the variance to it. The
period may be a multiple of that of the strongest spectral peak, as it is after a period doubling.

Numbers with no reason beside them were chosen on the simulated benches.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.signals.trace import Trace, strongest_period, white_noise
from tdas.base.arrays import Array

MOST_PERIODS = 200
"""Only the last so many periods of a signal are looked at."""
_SAMPLES_PER_PERIOD = 64  # to which a cycle is interpolated
_FEWEST_TO_INTERPOLATE = 8  # samples
_FEWEST_TO_COMPARE = 16  # samples

# Lags, in periods of the strongest spectral peak.
_SHORTEST_LAG = 0.6
_LONGEST_LAG = 16.5  # it covers four period doublings
_LEAST_RANGE = 0.8  # the record must allow lags up to this

_REPEATS = 0.12**2  # the largest mismatch of a cycle, beyond its noise; that of chaos stays above 0.2²
_NEGLIGIBLE_MISMATCH = 0.03**2
_MOST_NOISE = 0.5  # no more of the mismatch than this is put down to noise

_LAG_GROWTH = 4  # the factor by which the number of periods in the lag grows, as the period gets more precise
_LARGEST_SHIFT = 1 / 8  # of a period: beyond it, a shift in time is not linear
_INDEPENDENT_PER_PERIOD = 4  # samples; neighbouring ones share their noise


class Cycle(NamedTuple):
    """A periodic motion. Times are in s."""

    period: float
    mode: Mode
    """Its strongest harmonic, with the rate at which the amplitude drifts."""
    window: tuple[float, float]


class LastPeriods(NamedTuple):
    """The end of one channel, on an even grid. Times are in s."""

    signal: Array
    step: float
    period: float
    """Of the strongest spectral peak."""
    noise: float
    """The rms of its white noise."""


def last_periods(trace: Trace, channel: int, *, samples_per_period: int) -> LastPeriods:
    """The end of a channel, resampled. If it has too few samples for that, they are returned as they are."""
    period = strongest_period(trace.even(channel)[1]) * trace.step
    end = trace.time[-1]
    trace = trace.between(end - MOST_PERIODS * period, end).averaged(period / samples_per_period)
    time, signal = trace.time, trace.values[:, channel]
    if len(time) < _FEWEST_TO_INTERPOLATE:
        return LastPeriods(signal, step=trace.span, period=period, noise=0.0)
    grid = np.arange(time[0], time[-1], min(period / samples_per_period, trace.step))
    resampled = scipy.interpolate.CubicSpline(time, signal)(grid)
    return LastPeriods(resampled, step=float(grid[1] - grid[0]), period=period, noise=white_noise(signal))


def find_cycle(trace: Trace, channel: int) -> Cycle | None:
    """The cycle that a channel goes through at least twice. None if there is none, or if the channel ends silent."""
    tail = last_periods(trace, channel, samples_per_period=_SAMPLES_PER_PERIOD)
    tail = tail._replace(signal=tail.signal - tail.signal.mean())
    if len(tail.signal) < _FEWEST_TO_COMPARE or not tail.signal.var():
        return None
    lag = _repeating_lag(tail)
    if lag is None:
        return None
    period, mode = _period_and_drift(tail, lag)
    end = float(trace.time[-1])
    return Cycle(period, mode, window=(end - (len(tail.signal) - 1) * tail.step, end))


def mismatch(y: Array, lags: Array) -> Array:
    """D at whole lags, for a signal of zero mean."""
    count = len(y)
    energy_before = np.append(0, np.cumsum(y**2))  # of the samples before each index
    products = scipy.signal.correlate(y, y)[count - 1 :][lags]
    squared_differences = energy_before[count - lags] + energy_before[-1] - energy_before[lags] - 2 * products
    return np.asarray(squared_differences / (count - lags) / (2 * y.var()))


def _repeating_lag(tail: LastPeriods) -> float | None:
    """The lag after which the signal repeats, in samples."""
    y, period = tail.signal, tail.period / tail.step
    longest = min(len(y) // 2, round(_LONGEST_LAG * period))
    if longest < _LEAST_RANGE * period:
        return None
    lags = np.arange(longest + 2)
    curve = mismatch(y, lags)
    is_minimum = (curve[1:-1] <= curve[:-2]) & (curve[1:-1] < curve[2:])
    minima = lags[1:-1][is_minimum & (lags[1:-1] > _SHORTEST_LAG * period)]
    if not len(minima):
        return None

    # A parabola through each minimum and its neighbours places it between the samples.
    before, here, after = curve[minima - 1], curve[minima], curve[minima + 1]
    shifts = (before - after) / (2 * (before - 2 * here + after))
    depths = np.maximum(here - (before - after) * shifts / 4, 0)
    from_noise = min(tail.noise**2 / y.var(), _MOST_NOISE)
    if depths.min() - from_noise > _REPEATS:
        return None
    # Every multiple of the period repeats too, so take the shortest lag that is about as good as the best.
    shortest = np.argmax(depths < 2 * depths.min() + _NEGLIGIBLE_MISMATCH)
    return float(minima[shortest] + shifts[shortest])


def _period_and_drift(tail: LastPeriods, lag: float) -> tuple[float, Mode]:
    """Refine the lag by comparing the signal with itself ever more periods later, up to half of its length.

    To first order, later - earlier = gain × y + shift × y' + offset. The shift corrects the lag, and the gain is the
    relative change of the amplitude.
    """
    y, step = tail.signal, tail.step
    spline = scipy.interpolate.CubicSpline(np.arange(len(y)), y)
    repeats = 1
    while True:
        early = np.arange(len(y) - math.ceil(repeats * lag))
        late = early + repeats * lag
        difference = spline(late) - y[early]
        value = (spline(late) + y[early]) / 2
        slope = (spline(late, nu=1) + spline(early, nu=1)) / 2
        design = np.column_stack((value, slope, np.ones(len(early))))
        coefficients = np.linalg.lstsq(design, difference)[0]
        gain, shift = coefficients[:2]
        lag -= float(np.clip(shift, -_LARGEST_SHIFT * lag, _LARGEST_SHIFT * lag)) / repeats
        more_repeats = min(_LAG_GROWTH * repeats, int(len(y) / 2 / lag))
        if more_repeats <= repeats:
            break
        repeats = more_repeats

    scatter = (difference - design @ coefficients).std()
    independent = _INDEPENDENT_PER_PERIOD * max(len(early) * step / tail.period, 1)
    gain_error, shift_error = scatter / np.linalg.norm(design[:, :2], axis=0) * math.sqrt(len(early) / independent)
    period, separation = lag * step, repeats * lag * step
    strongest_harmonic = max(round(period / tail.period), 1)
    omega = math.tau * strongest_harmonic / period
    return period, Mode(
        rate=float(gain) / separation,
        rate_error=float(gain_error) / separation,
        omega=omega,
        omega_error=omega * float(shift_error) * step / separation,
        amplitude=math.sqrt(2) * float(y.std()),
        share=1.0,
    )
