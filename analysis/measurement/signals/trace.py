"""Samples of a signal, and what can be read off them without a model of the circuit.

- `Trace` holds the samples, whose times may be uneven. `checked_trace` makes one from a caller's arrays.
- `strongest_period` and `likely_periods` are peaks of the periodogram.
- `envelope` is the amplitude at one frequency as time goes on, such as a lock-in amplifier would show.
- `quantum`, `white_noise` and `clipped` describe the converter: its step, its noise and the ends of its range.

The estimates take one channel as a plain array of evenly spaced samples, and count time in samples.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tdas.base.arrays import Array, on_even_grid
from tdas.base.errors import InputError

FEWEST_SAMPLES = 12
"""Nothing is fitted to fewer samples. One damped sine on an offset already has five parameters."""
MAD_TO_SIGMA = 1.4826
"""The standard deviation of Gaussian noise, divided by the median of its absolute value."""

# The numbers from here on were chosen on the simulated benches. These are for uneven times.
_LONGEST_STEP = 3  # times the mean interval, so that one long gap does not pass for the typical step
_CROWDED = 2.5  # times as many samples as an even grid would have: an adaptive solver has crowded them somewhere
_GRID_TOLERANCE = 0.05  # of the span: how well whole numbers of steps must add up to it, for samples on a grid

# These are for spectra.
_ABOVE_NOISE = 5.0  # in power: a band of the spectrum that stands this high is no ripple of the noise
_DISTINCT = 1.65  # as a ratio: frequencies nearer to each other than this count as one peak
_BAND_EDGES = 200  # evenly spaced in the logarithm of the frequency
_FURTHER_PERIODS = 2  # that are offered besides the strongest

# These are for the converter.
_READINGS_PER_LEVEL = 4  # on average: if values repeat more often than this, the signal is quantised
_STEP_PERCENTILE = 20  # of the gaps between levels; it is low, because a level that never occurs leaves a double gap
_FEWEST_CLIPPED = 4  # samples at the very same extreme value
_THINNEST_PEAK = 1e-3  # of the swing: it stands in for the converter's step where that is smaller
_CLIPPED_SHARE = 0.45  # a smooth peak gives 0.25 or less, as `clipped` explains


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
        """The samples from one time to another, both included. The two may be given in either order."""
        low, high = sorted((start, stop))
        return self.part(slice(self.time.searchsorted(low), self.time.searchsorted(high, "right")))

    @property
    def span(self) -> float:
        """The time from the first sample to the last."""
        return float(self.time[-1] - self.time[0])

    @property
    def step(self) -> float:
        """The typical interval between samples: half of the time is spent in shorter ones, and half in longer ones.

        A plain median would be ruled by the many tiny steps that a simulator such as SPICE takes at an edge.
        """
        steps = np.sort(np.diff(self.time))
        typical = steps[steps.cumsum().searchsorted(steps.sum() / 2)]
        return float(min(typical, _LONGEST_STEP * steps.mean()))

    def averaged(self, width: float) -> "Trace":
        """The means over bins of a whole number of steps, which last no longer than `width`.

        The running mean of exp(λt) is a multiple of exp(λt), so the rates and frequencies of the modes are unchanged.
        Samples that are crowded far closer than the typical step are averaged even if `width` is under two steps.
        """
        step = self.step
        size = max(int(width / step), 1)
        is_crowded = len(self.time) * step >= _CROWDED * self.span
        if size == 1 and not is_crowded:
            return self
        bins = self._steps_from_start(step) // size
        firsts = np.flatnonzero(np.diff(bins, prepend=-1))  # the first sample of each bin
        counts = np.add.reduceat(self.counts, firsts)
        time = self.time[0] + np.add.reduceat((self.time - self.time[0]) * self.counts, firsts) / counts
        values = np.add.reduceat(self.values * self.counts[:, None], firsts) / counts[:, None]
        binned = Trace(time, values, counts, saturated=np.logical_or.reduceat(self.saturated, firsts))
        if len(counts) > 2 and counts[-1] < counts[-2]:  # the last bin is incomplete
            return binned.part(slice(-1))
        return binned

    def _steps_from_start(self, step: float) -> Array:
        """Each sample's time in steps. On a grid these are whole numbers, so jitter moves no sample to another bin."""
        whole_steps = np.append(0, np.rint(np.diff(self.time) / step).cumsum())
        if math.isclose(whole_steps[-1] * step, self.span, rel_tol=_GRID_TOLERANCE):
            return whole_steps
        return np.asarray((self.time - self.time[0]) / step)

    def even(self, channel: int) -> tuple[Array, Array]:
        """Evenly spaced times, and one channel's values interpolated to them."""
        return on_even_grid(self.time, self.values[:, channel], self.step)


def checked_trace(time: ArrayLike, values: ArrayLike, saturated: ArrayLike | None) -> Trace:
    """A caller's samples, without those that are not finite or that repeat a time.

    An infinite value means that the instrument was over its range, so the next sample is marked as saturated.
    A channel with hardly any finite values is set to zero, so that it does not cost the other channels their samples.
    """
    t, y = np.asarray(time, float), np.asarray(values, float)
    if t.ndim != 1 or y.ndim not in (1, 2) or len(y) != len(t):
        raise InputError(f"time must have the shape [n] and values [n] or [n, channels], not {t.shape} and {y.shape}.")
    if not (np.diff(t) >= 0).all():
        raise InputError("The time stamps must be finite and in order. Sort the samples.")
    if y.ndim == 1:
        y = y[:, None]
    has_readings = np.isfinite(y).sum(axis=0) >= min(FEWEST_SAMPLES, len(t))
    y = np.where(has_readings, y, 0.0)
    marked = np.zeros(len(t), bool) if saturated is None else np.asarray(saturated, bool)
    after_overrange = np.roll(np.isinf(y).any(axis=1), 1)
    keep = np.isfinite(y).all(axis=1) & (np.diff(t, prepend=-np.inf) > 0)
    return Trace(t, y, counts=np.ones(len(t)), saturated=marked | after_overrange).part(keep)


def strongest_period(signal: Array, *, per_octave: bool = False) -> float:
    """The period of the periodogram's highest peak, in samples. A constant signal gives one longer than itself.

    With `per_octave`, the power above the noise is multiplied by the frequency, so that a drift counts for little.
    """
    # Padding with zeros interpolates the spectrum: eightfold where that is cheap, and at least twofold.
    size = scipy.fft.next_fast_len(max(2 * len(signal), min(8 * len(signal), 1 << 14)))
    power = np.abs(np.fft.rfft(signal - signal.mean(), size))[1:] ** 2
    cycles = np.arange(1, len(power) + 1)  # in the padded length
    if per_octave:
        above_noise = np.maximum(power - _ABOVE_NOISE * np.median(power), 0)
        power = power + above_noise * cycles
    return float(size / cycles[power.argmax()])


def likely_periods(signal: Array) -> list[float]:
    """The strongest period, and then up to two others that stand out in the spectrum of the slope. All are in samples.

    Taking the slope weakens slow motion. So it shows ringing that rides on steps, on a slower drive or on a drift.
    """
    found = [strongest_period(signal)]
    periods, power = _slope_spectrum(signal)
    for _ in range(_FURTHER_PERIODS):
        same_peak = np.abs(np.log(periods / found[-1])) < math.log(_DISTINCT)
        power[same_peak] = 0
        if not power.any():
            break
        found.append(float(periods[power.argmax()]))
    return found


def _slope_spectrum(signal: Array) -> tuple[Array, Array]:
    """The periods of logarithmically spaced bands, and the first difference's power in each. Mere noise gives zero."""
    size = scipy.fft.next_fast_len(2 * len(signal))
    power = np.abs(np.fft.rfft(np.diff(signal), size)) ** 2
    edges = np.unique(np.geomspace(2, len(power), _BAND_EDGES).astype(int))
    periods = 2 * size / (edges[:-1] + edges[1:] - 1)  # at the middle of each band
    bands = np.add.reduceat(power[: edges[-1]], edges[:-1]) / np.diff(edges)
    bands = scipy.ndimage.uniform_filter1d(bands, 3)

    # Differencing multiplies the power at f cycles per sample by (2 sin πf)². The upper half of the spectrum is taken
    # to hold only white noise.
    power_gain = (2 * np.sin(math.pi * np.arange(len(power)) / size)) ** 2
    upper_half = slice(len(power) // 2, None)
    noise = np.median(power[upper_half] / power_gain[upper_half])
    bands[bands < _ABOVE_NOISE * noise * power_gain[(size / periods).astype(int)]] = 0
    return periods, bands


def sines(turns: Array) -> Array:
    """The regressors for a sine on an offset: cos 2πx, sin 2πx and 1 along a new last axis, for x = `turns`."""
    return np.stack((np.cos(math.tau * turns), np.sin(math.tau * turns), np.ones_like(turns)), axis=-1)


def envelope(signal: Array, period: float, cycles: int = 1) -> Array:
    """The amplitude of a sine of this `period`, in samples, fitted to a window of so many `cycles` around each sample.

    Within half a window of either end, the nearest value is repeated.
    """
    width = int(min(max(round(period * cycles), 3), len(signal)))  # three coefficients need three samples
    # The fit is linear in the samples, so sliding it along is a convolution. Where the window cannot tell the three
    # regressors apart, `rcond` keeps the noise from being amplified.
    cosine, sine, _ = np.linalg.pinv(sines(np.arange(width) / period), rcond=1e-2)
    amplitude = np.abs(scipy.signal.fftconvolve(signal - np.median(signal), cosine + 1j * sine, "valid"))
    return np.pad(amplitude, (width // 2, width - 1 - width // 2), "edge")


def quantum(signal: Array) -> float:
    """The converter's step. It is zero if the signal is constant, or takes too many different values to show one."""
    gaps = np.diff(np.unique(signal))
    if 0 < len(gaps) < len(signal) / _READINGS_PER_LEVEL:
        return float(np.percentile(gaps, _STEP_PERCENTILE))
    return 0.0


def white_noise(signal: Array) -> float:
    """The rms of the readings' noise, or zero if there are too few readings to tell.

    It comes from the median of the fourth differences, in which a smooth signal all but vanishes. It is at least the
    rounding error q/√12 of a converter with the step q.
    """
    if len(signal) < 6:  # fewer than two differences
        return 0.0
    noise_gain = math.sqrt(1 + 4**2 + 6**2 + 4**2 + 1)  # the fourth difference has the weights 1, -4, 6, -4, 1
    scatter = MAD_TO_SIGMA * np.median(np.abs(np.diff(signal, 4))) / noise_gain
    return float(max(scatter, quantum(signal) / math.sqrt(12)))


def clipped(signal: Array) -> Array:
    """A mask of where a signal sits at its highest or lowest value for longer than a smooth peak would.

    A smooth peak is a parabola, so the time within a depth d of its top grows as √d. Of the samples within 16 steps of
    the converter from the top, a quarter at most then lie on the top step. Clipping puts far more of them there.
    """
    result = np.zeros(len(signal), bool)
    depth = 16 * max(quantum(signal), _THINNEST_PEAK * np.ptp(signal))
    for extreme in (signal.min(), signal.max()):
        at_extreme = signal == extreme
        near_extreme = np.abs(signal - extreme) < depth
        if at_extreme.sum() >= _FEWEST_CLIPPED and at_extreme.sum() > _CLIPPED_SHARE * near_extreme.sum():
            result |= at_extreme
    return result
