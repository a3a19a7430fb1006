"""The kind of motion that a settled signal shows: rest, a cycle, or chaos.

It is periodic if it repeats, to within its noise, after some lag. It is chaotic if it does not, and yet its nearest
neighbours in a delay embedding foretell it better than any linear filter does (Sugihara and May 1990). Noise that a
linear circuit has coloured fails that test, however narrow its band, and counts as rest.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.analysis.measurement.signals.trace import Trace, quantum, strongest_period, white_noise
from tdas.base.arrays import Array

Motion = Literal["rest", "transient", "periodic", "chaotic"]
Trend = Literal["decaying", "growing", "steady"]
LEAST_CHANGE = 0.03
"""Of the amplitude over a window; real limit cycles drift by a percent or two."""
_REPEATS = 0.12  # the mismatch after one period, over that of unrelated stretches; chaos stays above 0.2
_PER_PERIOD = 64  # samples to which a cycle is interpolated
_MOST_PERIODS = 200  # the last so many decide
_FEWEST_FOR_CHAOS = 15  # periods; with fewer, a state has no near neighbours
_NONLINEAR_GAIN = 0.85  # of the linear prediction's error; for Gaussian noise the neighbours make it larger


class Cycle(NamedTuple):
    """A periodic motion. `mode` is its strongest harmonic, with the rate at which its amplitude creeps."""

    period: float
    mode: Mode
    window: tuple[float, float]


def trend_of(mode: Mode, span: float) -> Trend:
    """Steady, unless the rate is significant and matters over so many seconds."""
    if abs(mode.rate) < SIGNIFICANT * mode.rate_error or abs(mode.rate) * span < LEAST_CHANGE:
        return "steady"
    return "growing" if mode.rate > 0 else "decaying"


def is_quiet(signal: Array) -> bool:
    """Whether a signal moves no more than its white noise and the converter's steps explain."""
    return bool(
        signal.std() < max(1.5 * white_noise(signal), quantum(signal) if len(np.unique(signal)) > 1 else math.inf)
    )


def _last_periods(trace: Trace, channel: int, per_period: int) -> tuple[Array, float, float, float]:
    """The end of a signal with about so many samples a period, their step, its strongest period, and its noise."""
    period = strongest_period(trace.even(channel)[1]) * trace.step
    trace = trace.between(trace.time[-1] - _MOST_PERIODS * period, trace.time[-1]).averaged(period / per_period)
    time, signal = trace.time, trace.values[:, channel]
    if len(time) < 8:
        return signal, trace.span, period, 0.0
    grid = np.arange(time[0], time[-1], min(period / per_period, trace.step))
    return scipy.interpolate.CubicSpline(time, signal)(grid), float(grid[1] - grid[0]), period, white_noise(signal)


def find_cycle(trace: Trace, channel: int) -> Cycle | None:
    """The cycle that a signal repeats at least twice, if there is one."""
    y, step, strongest, noise = _last_periods(trace, channel, _PER_PERIOD)
    count, y = len(y), y - y.mean()
    longest = min(count // 2, round(16.5 * strongest / step))
    if longest < 0.8 * strongest / step or count < 16:
        return None
    power, lags = np.append(0, np.cumsum(y**2)), np.arange(longest + 2)
    overlap = scipy.signal.correlate(y, y)[count - 1 :][lags]
    mismatch = (power[count - lags] + power[-1] - power[lags] - 2 * overlap) / (count - lags) / (2 * y.var())
    before, here, after = mismatch[:-2], mismatch[1:-1], mismatch[2:]
    dips = np.flatnonzero((here <= before) & (here < after) & (lags[1:-1] > 0.6 * strongest / step))
    if not len(dips):
        return None
    shifts = (before - after)[dips] / (2 * (before - 2 * here + after)[dips])  # of the parabola's vertex
    depths = np.maximum(here[dips] - (before - after)[dips] * shifts / 4, 0)
    excess = depths.min() - min(noise**2 / y.var(), 0.5)
    # The shortest lag that is about as good as the best: period 2 shows only as a worse match after one turn.
    best = int(np.argmax(depths < 2 * depths.min() + (_REPEATS / 4) ** 2))
    if excess > _REPEATS**2:
        return None
    end = float(trace.time[-1])
    return Cycle(*_creep(y, step, float(dips[best] + 1 + shifts[best]), strongest), (end - (count - 1) * step, end))


def _creep(y: Array, step: float, lag: float, strongest: float) -> tuple[float, Mode]:
    """Compare the signal with itself ever more periods later. The difference gives a gain and a shift in time."""
    spline, repeats = scipy.interpolate.CubicSpline(np.arange(len(y)), y), 1
    while True:
        early = np.arange(len(y) - math.ceil(repeats * lag))
        late = early + repeats * lag
        design = np.column_stack(
            ((spline(late) + y[early]) / 2, (spline(late, 1) + spline(early, 1)) / 2, 0 * late + 1)
        )
        coefficients = np.linalg.lstsq(design, spline(late) - y[early])[0]
        lag -= float(np.clip(coefficients[1], -lag / 8, lag / 8)) / repeats
        if repeats == (most := max(1, min(4 * repeats, int(len(y) / 2 / lag)))) or repeats > most:
            break
        repeats = most
    left = spline(late) - y[early] - design @ coefficients
    independent = max(len(early) * step / strongest * 4, 4)  # samples; neighbours share their noise
    errors = left.std() / np.linalg.norm(design[:, :2], axis=0) * math.sqrt(len(early) / independent)
    span, omega = repeats * lag * step, math.tau * max(round(lag * step / strongest), 1) / (lag * step)
    rate, amplitude = float(coefficients[0]) / span, math.sqrt(2) * float(y.std())
    return lag * step, Mode(
        rate, float(errors[0]) / span, omega, omega * float(errors[1]) * step / span, amplitude, 1.0
    )


def is_chaotic(trace: Trace, channel: int) -> bool:
    """For a signal that is not periodic: whether it is deterministic and nonlinear."""
    y, step, period, _ = _last_periods(trace, channel, 16)
    slope_period = strongest_period(np.diff(y)) * step if len(y) > 16 else period
    if slope_period < period / 3:  # slow switching between lobes outweighs the oscillation itself
        period = slope_period
        y, step = trace.averaged(period / 16).even(channel)[1][-16 * _MOST_PERIODS :], trace.averaged(period / 16).step
    lag = max(round(period / step / 5), 1)
    if len(y) * step < _FEWEST_FOR_CHAOS * period or len(y) < 100:
        return False
    return _is_foretold(y, lag, 3 * lag, 0.02)


def is_coarse_chaos(signal: Array) -> bool:
    """Whether a signal that jumps about like noise is chaos with only a few samples to a period."""
    y = signal[-16 * _MOST_PERIODS :]
    return len(np.unique(y)) > 100 and len(y) > 1000 and _is_foretold(y, 1, 1, 0.2)


def _is_foretold(y: Array, lag: int, horizon: int, least: float) -> bool:
    """Whether neighbours foretell what a linear filter leaves, if that is at `least` such a share of the signal."""
    windows = np.lib.stride_tricks.sliding_window_view(y - y.mean(), 10 * lag + horizon + 1)
    past, future = windows[:, : 10 * lag + 1 : max(lag // 2, 1)], windows[:, -1]
    left = future - past @ np.linalg.lstsq(past, future)[0]
    states, half = windows[:, 6 * lag : 10 * lag + 1 : lag], len(windows) // 2
    foretold = np.empty(len(left))
    for asked, known in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
        foretold[asked] = left[known][scipy.spatial.KDTree(states[known]).query(states[asked], 3)[1]].mean(axis=1)
    return bool(np.abs(left - foretold).mean() < _NONLINEAR_GAIN * np.abs(left).mean() and left.std() > least * y.std())
