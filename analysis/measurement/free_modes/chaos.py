"""Telling chaos from noise, by nonlinear forecasting (Sugihara and May 1990).

The best linear filter forecasts the signal from its past. For noise that a linear circuit has coloured, however narrow
its band, the error of that forecast is unpredictable. For chaos it is not: states that lie close in a delay embedding
have a similar error. So a signal that is not periodic counts as chaotic if a state's nearest neighbours improve on the
linear forecast.

Numbers with no reason beside them were chosen on the simulated benches.
"""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from tdas.analysis.measurement.free_modes.cycles import MOST_PERIODS, last_periods
from tdas.analysis.measurement.signals.trace import Trace, strongest_period
from tdas.base.arrays import Array

_SAMPLES_PER_PERIOD = 16
_MOST_SAMPLES = _SAMPLES_PER_PERIOD * MOST_PERIODS
_FEWEST_PERIODS, _FEWEST_SAMPLES = 15, 100  # with fewer, a state has no near neighbours
_SLOW_SWITCHING = 3.0  # the period of the signal over that of its slope, above which the latter is the oscillation's

_LAGS_PER_PERIOD = 5  # the lag is the spacing of the delay coordinates
_DIMENSION = 5  # of the embedding
_FILTER_LAGS = 10  # how far back the linear filter looks
_HORIZON_LAGS = 3  # how far ahead the forecast is made
_NEIGHBOURS = 3
_IMPROVEMENT = 0.85  # the error must fall to this share of the linear one; for Gaussian noise it rises instead
_LEAST_LINEAR_ERROR = 0.02  # of the signal's rms: a signal that is forecast better than this is as good as linear

# For a signal with only a few samples to a period.
_COARSE_FEWEST_SAMPLES = 1000
_COARSE_FEWEST_VALUES = 100  # with fewer distinct values, the converter's steps would decide who is a neighbour
_COARSE_LEAST_LINEAR_ERROR = 0.2  # a signal that is forecast better from one sample to the next is not coarse


def is_chaotic(trace: Trace, channel: int) -> bool:
    """For a channel that is known not to be periodic: whether it is deterministic and nonlinear."""
    tail = last_periods(trace, channel, samples_per_period=_SAMPLES_PER_PERIOD)
    signal, step, period = tail.signal, tail.step, tail.period
    if len(signal) > _SAMPLES_PER_PERIOD:
        # Slow switching between two lobes of an attractor can outweigh the oscillation, but not in the slope.
        slope_period = strongest_period(np.diff(signal)) * step
        if slope_period < period / _SLOW_SWITCHING:
            period = slope_period
            finer = trace.averaged(period / _SAMPLES_PER_PERIOD)
            signal, step = finer.even(channel)[1][-_MOST_SAMPLES:], finer.step
    if len(signal) * step < _FEWEST_PERIODS * period or len(signal) < _FEWEST_SAMPLES:
        return False
    lag = max(round(period / step / _LAGS_PER_PERIOD), 1)
    return _neighbours_forecast_better(
        signal, lag=lag, horizon=_HORIZON_LAGS * lag, least_linear_error=_LEAST_LINEAR_ERROR
    )


def is_coarse_chaos(signal: Array) -> bool:
    """Whether a signal that jumps about like noise is chaos with only a few samples to a period."""
    signal = signal[-_MOST_SAMPLES:]
    if len(signal) <= _COARSE_FEWEST_SAMPLES or len(np.unique(signal)) <= _COARSE_FEWEST_VALUES:
        return False
    return _neighbours_forecast_better(signal, lag=1, horizon=1, least_linear_error=_COARSE_LEAST_LINEAR_ERROR)


def _neighbours_forecast_better(signal: Array, *, lag: int, horizon: int, least_linear_error: float) -> bool:
    """`lag` and `horizon` are in samples."""
    now = _FILTER_LAGS * lag  # the place of the present in each run of samples
    runs = sliding_window_view(signal - signal.mean(), now + horizon + 1)
    past, future = runs[:, : now + 1 : max(lag // 2, 1)], runs[:, -1]
    linear_error = future - past @ np.linalg.lstsq(past, future)[0]
    if linear_error.std() <= least_linear_error * signal.std():
        return False

    # Neighbours are sought in the other half of the record, or they would just be the adjacent samples.
    states = runs[:, now - (_DIMENSION - 1) * lag : now + 1 : lag]
    first, second = slice(len(runs) // 2), slice(len(runs) // 2, None)
    forecast = np.empty(len(runs))
    for asked, known in ((first, second), (second, first)):
        _, neighbours = scipy.spatial.KDTree(states[known]).query(states[asked], k=_NEIGHBOURS)
        forecast[asked] = linear_error[known][neighbours].mean(axis=1)
    return bool(np.abs(linear_error - forecast).mean() < _IMPROVEMENT * np.abs(linear_error).mean())
