"""Samples of a signal, and what can be read off them without a model: periods, envelope, noise and clipping."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tdas.base.arrays import Array, on_even_grid
from tdas.base.errors import InputError

FEWEST_SAMPLES = 12
MAD_TO_SIGMA = 1.4826
"""The standard deviation of Gaussian noise over the median of its size."""
_ABOVE_NOISE = 5.0  # in power: a band of the spectrum that stands this high is no ripple of the noise
_DISTINCT = 1.65  # as a ratio: frequencies nearer to each other than this count as one peak


class Trace(NamedTuple):
    """Finite samples in order of time."""

    time: Array
    values: Array
    """[sample, channel]"""
    counts: Array
    """How many readings each sample averages."""
    saturated: Array
    """Where the reading was clipped, or an output sat at a limit."""

    def part(self, rows: slice | Array) -> "Trace":
        """Some of the samples."""
        return Trace(*(column[rows] for column in self))

    def between(self, start: float, stop: float) -> "Trace":
        """The samples from one time to another, in either order."""
        low, high = sorted((start, stop))
        return self.part(slice(self.time.searchsorted(low), self.time.searchsorted(high, "right")))

    @property
    def span(self) -> float:
        """From the first sample to the last."""
        return float(self.time[-1] - self.time[0])

    @property
    def step(self) -> float:
        """The typical interval; for an adaptive grid, the one that most of the time is spent in."""
        steps = np.sort(np.diff(self.time))
        usual = steps[steps.cumsum().searchsorted(steps.sum() / 2)]
        return float(min(usual, 3 * steps.mean()))  # so that one long gap does not set it

    def averaged(self, width: float) -> "Trace":
        """Averaged over bins of a whole number of steps, up to `width`. That leaves the exponents as they are."""
        step = self.step
        size = int(width / step)
        if size < 2 and len(self.time) * step < 2.5 * self.span:  # nor does an adaptive grid crowd its samples
            return self
        ticks = np.append(0, np.rint(np.diff(self.time) / step).cumsum())
        if not math.isclose(ticks[-1] * step, self.span, rel_tol=0.05):  # not on a grid
            ticks = (self.time - self.time[0]) / step
        firsts = np.flatnonzero(np.diff(ticks // max(size, 1), prepend=-1))
        counts = np.add.reduceat(self.counts, firsts)
        time = self.time[0] + np.add.reduceat((self.time - self.time[0]) * self.counts, firsts) / counts
        values = np.add.reduceat(self.values * self.counts[:, None], firsts) / counts[:, None]
        binned = Trace(time, values, counts, np.logical_or.reduceat(self.saturated, firsts))
        return binned.part(slice(-1)) if len(counts) > 2 and counts[-1] < counts[-2] else binned

    def even(self, channel: int) -> tuple[Array, Array]:
        """One channel on an even grid."""
        return on_even_grid(self.time, self.values[:, channel], self.step)


def strongest_period(signal: Array, *, per_octave: bool = False) -> float:
    """The period of the spectrum's highest peak, in samples. In power `per_octave`, a drift counts for little."""
    size = scipy.fft.next_fast_len(max(2 * len(signal), min(8 * len(signal), 1 << 14)))
    power = np.abs(np.fft.rfft(signal - signal.mean(), size))[1:] ** 2
    if per_octave:
        power = np.maximum(power - _ABOVE_NOISE * np.median(power), 0) * np.arange(1, len(power) + 1) + power
    return float(size / (1 + power.argmax()))


def likely_periods(signal: Array) -> list[float]:
    """In samples: the strongest period, then those that stand out in the signal's slope.

    The slope shows ringing that rides on steps, on a slower drive or on a drifting offset.
    """
    size, found = scipy.fft.next_fast_len(2 * len(signal)), [strongest_period(signal)]
    power = np.abs(np.fft.rfft(np.diff(signal), size)) ** 2
    edges = np.unique(np.geomspace(2, len(power), 200).astype(int))
    bands = scipy.ndimage.uniform_filter1d(np.add.reduceat(power[: edges[-1]], edges[:-1]) / np.diff(edges), 3)
    periods = 2 * size / (edges[:-1] + edges[1:] - 1)
    differencing = (2 * np.sin(math.pi * np.arange(len(power)) / size)) ** 2  # what it does to white noise
    white = np.median(power[len(power) // 2 :] / differencing[len(power) // 2 :])
    bands[bands < _ABOVE_NOISE * white * differencing[(size / periods).astype(int)]] = 0
    for _ in range(2):
        bands[np.abs(np.log(periods / found[-1])) < math.log(_DISTINCT)] = 0
        if bands.any():
            found.append(float(periods[bands.argmax()]))
    return found


def sines(turns: Array) -> Array:
    """A cosine, a sine and a constant, along a last axis."""
    return np.stack((np.cos(math.tau * turns), np.sin(math.tau * turns), np.ones_like(turns)), axis=-1)


def envelope(signal: Array, period: float, cycles: int = 1) -> Array:
    """The amplitude at the frequency 1/period (in samples), over a sliding window of so many cycles."""
    width = int(min(max(round(period * cycles), 3), len(signal)))
    kernels = np.linalg.pinv(sines(np.arange(width) / period), rcond=1e-2)
    inner = np.abs(scipy.signal.fftconvolve(signal - np.median(signal), kernels[0] + 1j * kernels[1], "valid"))
    return np.pad(inner, (width // 2, width - 1 - width // 2), "edge")


def quantum(signal: Array) -> float:
    """The converter's step; zero if the signal takes too many values to show one."""
    steps = np.diff(np.unique(signal))
    return float(np.percentile(steps, 20)) if 0 < len(steps) < len(signal) / 4 else 0.0


def white_noise(signal: Array) -> float:
    """The rms of the readings' noise, from fourth differences, in which a smooth signal all but vanishes."""
    if len(signal) < 6:
        return 0.0
    rough = MAD_TO_SIGMA * np.median(np.abs(np.diff(signal, 4))) / math.sqrt(math.comb(8, 4))
    return float(max(rough, quantum(signal) / math.sqrt(12)))


def clipped(signal: Array) -> Array:
    """Where a signal sits at its highest or lowest value for longer than a smooth peak would."""
    result, swing = np.zeros(len(signal), bool), np.ptp(signal)
    for extreme in (signal.min(), signal.max()):
        flat = signal == extreme
        # Near a smooth peak the time within a depth d grows as √d, so 16 times the depth takes 4 times as long.
        depth = 16 * max(quantum(signal), 1e-3 * swing)
        if flat.sum() >= 4 and flat.sum() > 0.45 * (np.abs(signal - extreme) < depth).sum():
            result |= flat
    return result


def checked_trace(time: ArrayLike, values: ArrayLike, saturated: ArrayLike | None) -> Trace:
    """A caller's samples without those that are not finite. An infinite one marks its neighbour as clipped."""
    t, y = np.asarray(time, float), np.asarray(values, float)
    if t.ndim != 1 or y.ndim not in (1, 2) or len(y) != len(t):
        raise InputError(f"time must have the shape [n] and values [n] or [n, channels], not {t.shape} and {y.shape}.")
    if not (np.diff(t) >= 0).all():
        raise InputError("The time stamps must be finite and in order. Sort the samples.")
    y = y[:, None] if y.ndim == 1 else y
    y = np.where(np.isfinite(y).sum(axis=0) >= min(FEWEST_SAMPLES, len(t)), y, 0.0)  # an empty channel spoils no other
    marked = np.zeros(len(t), bool) if saturated is None else np.asarray(saturated, bool)
    good = np.isfinite(y).all(axis=1) & (np.diff(t, prepend=-np.inf) > 0)
    marked = marked | np.roll(np.isinf(y).any(axis=1), 1)  # on the sample after, as this one is dropped
    return Trace(t, y, np.ones(len(t)), marked).part(good)
