"""Where in a record an oscillation grows or decays, read off its envelope.

A step or a trigger starts the motion anew, so the record is first cut at such jumps. In each piece a growth runs from
the quiet up to the envelope's top, and a decay from the top down into the noise.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.trace import Trace, envelope
from tdas.base.arrays import Array

_JUMP = 4.0  # a rise by this factor within a period is too sudden for a beat
_CLEAR = 7.0  # times the envelope's lower quartile, which Gaussian noise never reaches
_FAINTEST = 0.05  # of the loudest: a smaller jump is not worth a cut
_PLATEAU = 0.9  # of the top: above it the envelope counts as level
_SHALLOW = 1.3  # a change by less than this factor has no loud or quiet end to find
_RUNGS = 8  # the fewest steps into which a window is cut for trimming


class Window(NamedTuple):
    """One growth or decay."""

    starts: Array
    """The times at which the loud end may be cut, the widest window first. For a growth they run backwards."""
    quiet: float
    """The other end."""
    over: float
    """From when the motion has settled."""
    levels: tuple[float, float]
    """The amplitude before and after."""
    energy: float

    @property
    def grows(self) -> bool:
        """Whether the quiet end comes first."""
        return bool(self.quiet < self.starts[0])

    @property
    def folds(self) -> float:
        """The size of the change in amplitude, as a natural logarithm."""
        return abs(math.log(self.levels[1] / self.levels[0]))


def amplitude_of(trace: Trace, channel: int, period: float) -> tuple[Array, Array, int]:
    """Even times, the envelope there, and how many samples each value of it rests on."""
    time, signal = trace.even(channel)
    samples = period / (time[1] - time[0])
    level, cycles = envelope(signal, samples), 1
    if level.max() < _CLEAR * np.median(level):  # weak or slow: average over more cycles, down to 300 values
        cycles = max(1, int(len(time) / samples / 300))
        level = envelope(signal, samples, cycles)
    return time, np.maximum(level, 100 * PRECISION * level.max() + 1e-300), max(3, round(samples * cycles))


def find_windows(trace: Trace, channel: int, period: float, quantum: float, *, cut: bool) -> list[Window]:
    """The growths and decays at about one period, in s. Without `cut`, nothing outside is taken to have acted."""
    time, level, width = amplitude_of(trace, channel, period)
    saturated = np.interp(time, trace.time, trace.saturated) > 0
    windows = []
    for first, last in itertools.pairwise([0, *(jumps(level, width) if cut else ()), len(time)]):
        # Within half a width of a jump the envelope is that of the jump.
        rows = np.arange(first + width // 2 * (first > 0), last - width // 4 * (last < len(time)))
        if len(rows) >= _RUNGS:
            top = int(level[rows].argmax())
            for way in (rows[top:], rows[_first_summit(level[rows]) :: -1]):
                # A decay may have begun within the width before its top, which the envelope cannot resolve.
                lead_in = rows[max(top - width, 0)] if way[-1] >= way[0] else way[0]
                if len(way) >= _RUNGS and (
                    found := _descent(time[way], level[way], saturated[way], width, quantum, time[lead_in])
                ):
                    windows.append(found)
    return windows


def _first_summit(level: Array) -> int:
    """Where a growth ends: at the first clear peak that is of the order of the highest. Chaos may go higher later."""
    highest = np.maximum.accumulate(level)
    past = np.flatnonzero((_SHALLOW * level < highest) & (highest > highest[-1] / 3) & (highest > _JUMP * level[0]))
    return int(level[: past[0] if len(past) else None].argmax())


def jumps(level: Array, width: int) -> list[int]:
    """The samples at which a step or a trigger starts the motion anew."""
    before = scipy.ndimage.maximum_filter1d(level, width, origin=(width - 1) // 2, mode="nearest")[:-width]
    after = level[width:]
    sudden = (after > _JUMP * before) & (after > max(_FAINTEST * level.max(), _CLEAR * np.percentile(level, 25)))
    if not sudden.any():
        return []
    runs = scipy.ndimage.find_objects(scipy.ndimage.label(scipy.ndimage.maximum_filter1d(sudden, width))[0])
    return [(run.start + run.stop) // 2 + width // 2 for (run,) in runs]  # it rises half a width before the jump


def _descent(time: Array, level: Array, saturated: Array, width: int, quantum: float, lead_in: float) -> Window | None:
    """For an envelope that runs from its top towards the quiet, forwards or backwards in time."""
    size, top = len(level), float(level[0])
    floor = float(min(np.median(level[-max(size // 5, 1) :]), level[-width:].max()))
    if top < _SHALLOW * floor:
        return None
    third = int(np.argmax(np.append(level, 0) < top / 3))
    loud = int(np.flatnonzero(level[:third] >= _PLATEAU * top)[-1])
    # Smoothed over the time of a fall to a third, or the nodes of a beat would pass for the end.
    reach = 2 * max(third - loud, width)
    rms = top * np.sqrt(np.abs(scipy.ndimage.uniform_filter1d((level / top) ** 2, reach)))
    smooth = np.minimum(rms, scipy.ndimage.maximum_filter1d(level, reach))
    stuck = 0.7 * quantum if floor < 0.2 * quantum else 0.0  # with no noise, a converter sticks at its last step
    sunk = loud + int(np.argmax(np.append(smooth[loud:], 0) < max(2 * floor, stuck)))
    # Half as much again of the floor shows the noise, unless the readings stick there.
    quiet = size - 1 if top < 4 * floor else min(size - 1, sunk if stuck else loud + int(1.5 * (sunk - loud)) + width)
    folds = math.log(top / max(floor, min(stuck, top / _SHALLOW)))
    stride = max(min(0.4 * max(sunk - loud, width) / folds, (quiet - loud) / _RUNGS), 1.0)
    clean = int(np.flatnonzero(np.append(True, saturated[: max(min(sunk, quiet - 2 * width), 0)]))[-1])
    starts = time[np.arange(max(loud, clean), max(quiet - 3 * stride, max(loud, clean) + 1), stride).astype(int)]
    grows = time[-1] < time[0]
    if not clean and loud < 2 * max(width, stride):  # there is no plateau
        starts = np.unique(np.append([lead_in, time[0]], starts))[:: -1 if grows else 1]
    over = time[loud] if grows else time[min(sunk if top >= 4 * floor else size, size - 1)]
    energy = float((level[loud : quiet + 1] ** 2).sum())
    return Window(starts, float(time[quiet]), float(over), (floor, top) if grows else (top, floor), energy)
