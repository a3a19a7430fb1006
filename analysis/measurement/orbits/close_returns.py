"""The periods of unstable orbits, from close returns of a chaotic signal.

A chaotic motion that comes near an unstable periodic orbit follows it for a while, so the signal nearly repeats after
the orbit's period. The mismatch at a lag L is the rms of y(t) - y(t - L) over a window of about that length, divided by
the rms of y there. For each lag the window with the least mismatch is found. A lag at which that has a low local
minimum is a close return (Lathrop and Kostelich, Phys. Rev. A 40, 4028).

A turn is one oscillation of the signal. An orbit that closes after n turns is said to have the order n.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.signals.trace import strongest_period, white_noise
from tdas.base.arrays import Array, on_even_grid

# These limit the work.
_MOST_TURNS = 4
_SAMPLES_PER_TURN = 32  # denser readings are averaged down to between this and twice as many
_MOST_SAMPLES = 1 << 15  # the latest are used
_FRACTIONS = np.linspace(-1, 1, 21)  # of a sample, which are added to a whole lag to refine it

# These were chosen on the simulated benches.
_FEWEST_SAMPLES_PER_TURN = 5
_FEWEST_TURNS = 12  # in the signal
_SHORTEST_LAG = 0.6  # turns
_CLOSE = 0.3  # a return with a smaller mismatch is close
_NOISE_ALLOWANCE = 2.0  # times the noise, on top of _CLOSE; the difference of two readings alone has √2 times
_DISTINCT = 0.15  # a window whose mismatch is smaller after fewer turns belongs to a shorter orbit
_QUIET = 0.1  # of the median variance: a quieter window is near a fixed point, where every lag seems to return
_SMOOTHING = 0.01  # of the strongest period: the signal is averaged over this before its slope is taken


class Return(NamedTuple):
    """A period that a chaotic signal nearly repeats, so that an unstable orbit probably has it."""

    order: int
    """Its number of turns."""
    period: float
    """In s."""
    mismatch: float
    """Of the closest return, over the signal's rms."""
    size: float
    """The signal's rms there."""


class _Match(NamedTuple):
    """The window that repeats best after a lag, which is in samples."""

    lag: float
    mismatch: float
    size: float


def mean_turn(signal: Array) -> float:
    """The number of samples in one turn.

    It is the strongest period of the signal's slope. There the slower motions count for less than in the signal itself,
    such as subharmonics and the switching between the lobes of an attractor.
    """
    width = max(int(_SMOOTHING * strongest_period(signal, per_octave=True)), 2)
    return strongest_period(np.diff(scipy.ndimage.uniform_filter1d(signal, width)))


def close_returns(time: Array, signal: Array) -> list[Return]:
    """The closest return of each order up to four, the lowest order first.

    There are none in a signal that is constant, too short or too coarsely sampled.
    """
    step = float(np.median(np.diff(time)))
    _, y = on_even_grid(time, signal, step)
    turn = mean_turn(y)
    averaged = max(int(turn / _SAMPLES_PER_TURN), 1)
    y = y[: len(y) // averaged * averaged].reshape(-1, averaged).mean(axis=1)[-_MOST_SAMPLES:]
    turn, step = turn / averaged, step * averaged
    if turn < _FEWEST_SAMPLES_PER_TURN or len(y) < _FEWEST_TURNS * turn:
        return []

    noise = white_noise(y)
    found: list[Return] = []
    for rough in _local_minima(y, turn):
        match = _refined(y, rough.lag, turn)
        order = round(match.lag / turn)
        if 1 <= order <= _MOST_TURNS and match.mismatch < _CLOSE + _NOISE_ALLOWANCE * noise / rough.size:
            found.append(Return(order, period=match.lag * step, mismatch=match.mismatch, size=match.size))
    orders = sorted({one.order for one in found})
    return [min((one for one in found if one.order == order), key=lambda one: one.mismatch) for order in orders]


def _local_minima(y: Array, turn: float) -> list[_Match]:
    """The whole lags that return more closely than the lags on either side."""
    longest = int((_MOST_TURNS + 0.5) * turn) + 1  # any longer one rounds to too many turns, even when refined
    matches = []
    for lag in range(int(_SHORTEST_LAG * turn), longest + 2):
        mismatch, size = _compare(y[lag:], y[:-lag], width=round(max(lag, turn)))
        best = mismatch.argmin()
        matches.append(_Match(lag, float(mismatch[best]), float(size[best])))
    triples = zip(matches, matches[1:], matches[2:], strict=False)
    return [match for shorter, match, longer in triples if shorter.mismatch >= match.mismatch < longer.mismatch]


def _refined(y: Array, lag: float, turn: float) -> _Match:
    """The best lag within a sample of a whole one. Its mismatch is infinite if every window is of a shorter orbit."""
    spline = scipy.interpolate.CubicSpline(np.arange(len(y)), y)
    samples = np.arange(int(lag) + 2, len(y))  # so late that every trial lag looks back to within the signal
    width = round(max(lag, turn))

    # An orbit of two turns also repeats after four, so the windows that repeat after a divisor are left out.
    turns = round(lag / turn)
    allowed = np.ones(len(samples) - width, bool)
    for divisor in range(1, turns):
        if turns % divisor == 0:
            mismatch, _ = _compare(y[samples], spline(samples - lag * divisor / turns), width)
            allowed &= mismatch > _DISTINCT

    best = _Match(lag, mismatch=math.inf, size=0.0)
    for trial in lag + _FRACTIONS:
        mismatch, size = _compare(y[samples], spline(samples - trial), width)
        mismatch[~allowed] = np.inf
        at = mismatch.argmin()
        if mismatch[at] < best.mismatch:
            best = _Match(float(trial), float(mismatch[at]), float(size[at]))
    return best


def _compare(y: Array, earlier: Array, width: int) -> tuple[Array, Array]:
    """The mismatch and the rms of y in each window of `width` samples. A quiet window's mismatch is infinite."""
    variance = np.maximum(_moving_mean(y**2, width) - _moving_mean(y, width) ** 2, 0)
    loud = variance > _QUIET * np.median(variance)
    squares = _moving_mean((y - earlier) ** 2, width)
    relative = np.divide(squares, variance, out=np.full(len(variance), np.inf), where=loud)
    return np.sqrt(relative), np.sqrt(variance)


def _moving_mean(values: Array, width: int) -> Array:
    """Entry i is the mean of values[i : i + width], for i below len(values) - width."""
    sum_before = np.append(0, values[:-1].cumsum())
    return np.asarray((sum_before[width:] - sum_before[:-width]) / width)
