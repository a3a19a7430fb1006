"""Finding an oscillation's period, its envelope, and the part of a record in which it decays or grows."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.modes import PRECISION
from tdas.base.arrays import Array, on_even_grid


class Trace(NamedTuple):
    """Finite samples in order of time."""

    time: Array
    values: Array
    """[sample, channel]"""
    counts: Array
    """How many readings each sample averages."""
    spoilt: Array
    """Where something was clipped or saturated."""

    def part(self, rows: slice | Array) -> "Trace":
        """Some of the samples."""
        return Trace(*(column[rows] for column in self))

    def between(self, start: float, stop: float) -> "Trace":
        """The samples from one time to another, in either order."""
        low, high = sorted((start, stop))
        return self.part(slice(self.time.searchsorted(low), self.time.searchsorted(high, "right")))

    @property
    def step(self) -> float:
        """The typical interval; for an adaptive grid, the one that most of the time is spent in."""
        steps = np.sort(np.diff(self.time))
        usual = steps[steps.cumsum().searchsorted(steps.sum() / 2)]
        return float(min(usual, 3 * steps.mean()))

    def averaged(self, width: float) -> "Trace":
        """Averaged over bins of a whole number of steps, up to `width`. That leaves the exponents as they are."""
        step = self.step
        size = int(width / step)
        if size < 2 and len(self.time) * step < 2.5 * (self.time[-1] - self.time[0]):
            return self
        ticks = np.append(0, np.rint(np.diff(self.time) / step).cumsum())
        if abs(ticks[-1] * step - (self.time[-1] - self.time[0])) > 0.05 * ticks[-1] * step:  # not on a grid
            ticks = (self.time - self.time[0]) / step
        firsts = np.flatnonzero(np.diff(ticks // max(size, 1), prepend=-1))
        counts = np.add.reduceat(self.counts, firsts)
        time = self.time[0] + np.add.reduceat((self.time - self.time[0]) * self.counts, firsts) / counts
        values = np.add.reduceat(self.values * self.counts[:, None], firsts) / counts[:, None]
        binned = Trace(time, values, counts, np.logical_or.reduceat(self.spoilt, firsts))
        return binned.part(slice(-1)) if len(counts) > 2 and counts[-1] < counts[-2] else binned

    def even(self, channel: int) -> tuple[Array, Array]:
        """One channel on an even grid."""
        return on_even_grid(self.time, self.values[:, channel], self.step)


def periods(signal: Array, sharpened: bool) -> list[float]:
    """Likely periods, in samples. `sharpened` adds those of ringing that rides on a slower drive."""
    size = scipy.fft.next_fast_len(2 * len(signal))
    power = np.abs(np.fft.rfft(signal - signal.mean(), size)) ** 2
    found = [size / (1 + power[1:].argmax())]
    if sharpened:
        slope = np.abs(np.fft.rfft(np.diff(signal), size)) ** 2
        edges = np.unique(np.geomspace(2, len(slope), 200).astype(int))
        bands = scipy.ndimage.uniform_filter1d(np.add.reduceat(slope[: edges[-1]], edges[:-1]) / np.diff(edges), 3)
        centres = (edges[:-1] + edges[1:] - 1) / 2
        noise = np.median(power[len(power) // 2 :]) * (2 * np.sin(math.pi * centres / size)) ** 2
        bands = np.where(bands > 5 * noise, bands, 0.0)
        for _ in range(2):
            for period in found:
                bands[np.abs(np.log(size / centres / period)) < 0.5] = 0
            if bands.any():
                found.append(size / centres[bands.argmax()])
    return [float(period) for period in found]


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
    """The converter's step, or a tiny number if there is none."""
    steps = np.diff(np.unique(signal))
    return float(np.percentile(steps, 20)) if 0 < len(steps) < len(signal) / 4 else 0.0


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


class Window(NamedTuple):
    """Times in a record. For a growing signal `loud` comes after `quiet`."""

    loud: float
    quiet: float
    limit: float
    """How far beyond `loud` the same motion may reach."""
    stride: float
    """A signed time in which the amplitude falls noticeably, going from `loud` to `quiet`."""
    energy: float


def find_window(trace: Trace, channel: int, period: float, step_size: float) -> Window:
    """The most telling stretch of free motion. `period` is in s, `step_size` is the converter's."""
    time, signal = trace.even(channel)
    samples = period / (time[1] - time[0])
    level, cycles = envelope(signal, samples), 1
    if level.max() < 8 * np.median(level):  # weak or slow: average over more cycles
        cycles = max(1, int(len(time) / samples / 300))
        level = envelope(signal, samples, cycles)
    width = max(3, round(samples * cycles))
    spoilt = np.interp(time, trace.time, trace.spoilt) > 0
    edges = [0, *_jolts(level, width), len(time)]
    windows = []
    for first, last in itertools.pairwise(edges):
        rows = np.arange(first + width * (first > 0), last - width // 4 * (last < len(time)))
        if len(rows) < 8:
            continue
        top, fifth = level[rows].max(), max(len(rows) // 5, 1)
        fall, rise = (top / (np.median(level[part]) + 1e-300) for part in (rows[-fifth:], rows[:fifth]))
        if rise > 1.3 and fall < min(rise, 3):
            rows = rows[::-1]
        loud, quiet, stride = _descent(level[rows], spoilt[rows], width, step_size)
        limit = first if rows[0] < rows[-1] else rows[0]
        if spoilt[rows[:loud]].any():
            limit = rows[np.flatnonzero(spoilt[rows[:loud]])[-1] + 1]
        energy = (level[rows[loud : quiet + 1]] ** 2).sum() * min(max(fall, rise) - 0.99, 3)
        tick = time[rows[1]] - time[rows[0]]
        windows.append(Window(time[rows[loud]], time[rows[quiet]], time[limit], stride * tick, float(energy)))
    whole = Window(time[0], time[-1], time[0], (time[-1] - time[0]) / 8, 0.0)
    return max(windows, key=lambda window: window.energy, default=whole)


def _jolts(level: Array, width: int) -> list[int]:
    """Where a step or a trigger starts the motion anew: a rise too sudden for a beat or for growth."""
    before = scipy.ndimage.maximum_filter1d(level, width, origin=(width - 1) // 2, mode="nearest")[:-width]
    after = level[width:]
    noise = np.percentile(level, 25)
    sudden = (after > 4 * before) & (after > 0.05 * level.max()) & (after > 7 * noise)
    runs, _ = scipy.ndimage.label(scipy.ndimage.maximum_filter1d(sudden, width) if len(sudden) else sudden)
    # The envelope starts to rise half a window before the jolt.
    return (
        [(run.start + run.stop) // 2 + width // 2 for (run,) in scipy.ndimage.find_objects(runs)] if len(runs) else []
    )


def _descent(level: Array, spoilt: Array, width: int, step_size: float) -> tuple[int, int, float]:
    """For an envelope that runs from loud to quiet: the first and last useful sample, and a stride."""
    size, top = len(level), level.max()
    tail = float(np.median(level[-max(size // 5, 1) :]))
    if top < 1.3 * tail:
        clean = np.flatnonzero(spoilt)[-1] + 1 if spoilt.any() else 0
        return int(clean) if size - clean > 3 * width else 0, size - 1, size / 8
    loud = int(level.argmax())
    third = loud + int(np.argmax(np.append(level[loud:], 0) < top / 3))
    loud += int(np.flatnonzero(level[loud:third] >= 0.9 * top)[-1])
    smooth = (
        np.sqrt(np.abs(scipy.ndimage.uniform_filter1d((level / top) ** 2, max(2 * (third - loud), 2 * width)))) * top
    )
    smooth = np.minimum(smooth, scipy.ndimage.maximum_filter1d(level, max(2 * (third - loud), 2 * width)))
    stuck = max(0.7 * step_size if tail < 0.2 * step_size else 0.0, 100 * PRECISION * top)
    sunk = loud + int(np.argmax(np.append(smooth[loud:], 0) < max(2 * tail, stuck)))
    quiet = min(size - 1, sunk if stuck > 2 * tail else loud + int(1.5 * (sunk - loud)) + width)
    if top < 4 * tail:
        quiet = size - 1
    folds = math.log(top / max(tail, stuck))
    stride = min(0.5 * max(sunk - loud, width) / folds, (quiet - loud) / 8)
    late = np.flatnonzero(spoilt[: max(min(sunk, quiet - 2 * width), 0)])
    return max(loud, int(late[-1]) + 1 if len(late) else 0), quiet, max(stride, 1.0)
