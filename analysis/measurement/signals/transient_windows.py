"""Where in a record an oscillation grows or decays, as read off its envelope.

A step or a trigger starts the motion anew, so the record is first cut at sudden rises of the envelope. In each piece,
a decay runs from the envelope's top down to its floor, which is the noise or a smaller steady oscillation. A growth
is a decay with time reversed, so the same code follows the envelope backwards from its first peak. Seen from its top,
either one looks like this:

    top   ------.
                 `.
                   `-.
    floor             `--.__________
                |        |     |
              loud    settled  quiet

The window for a fit runs from `loud`, where any plateau ends, to `quiet`, which lies far enough into the floor to show
the noise. A loud circuit is not linear, so a window also offers a series of places at which to trim its loud end.

These are rules of thumb. They choose which samples are fitted, and the fit measures the rate. Their numbers were
chosen on the simulated benches, unless a reason is given.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.trace import Trace, envelope
from tdas.base.arrays import Array

# The envelope.
_ABOVE_NOISE = 7.0  # times the envelope's lower quartile or median; Gaussian noise alone all but never gets so high
_INDEPENDENT_VALUES = 300  # a weak envelope is smoothed, but only so far that this many remain
_LOWEST_LEVEL = 100 * PRECISION  # of the top: the envelope is raised to this, so that its logarithm is finite

# Jumps.
_JUMP = 4.0  # a rise by this factor within a period is too sudden for a beat
_FAINTEST_JUMP = 0.05  # of the top: a smaller jump is not worth a cut

# The shape of a growth or decay.
_LEAST_CHANGE = 1.3  # a change by less than this factor has no loud or quiet end to find
_PLATEAU = 0.9  # of the top: above it the envelope counts as level
_CLEAR_FALL = 3  # a fall by this factor, about e, sets the time scale; peaks that differ by less are alike
_FLOOR_PARTS = 5  # the floor is measured in the last of so many parts
_NEAR_FLOOR = 2  # times the floor: below it the motion has settled
_DEEP = 4  # times the floor: from a lower top it is not clear where the motion settles
_INTO_FLOOR = 1.5  # times the length of the fall: so long a window shows the noise as well
_NO_DITHER = 0.2  # of the converter's step: noise below this does not move it between its levels,
_STUCK_LEVEL = 0.7  # and then it shows nothing of an amplitude below this part of a step

# Trimming.
_FOLDS_PER_TRIM = 0.4  # each trim lowers the amplitude at the loud end by the factor exp(0.4) = 1.5,
_FEWEST_TRIMS = 8  # unless that would cut the window into fewer parts than this
_TRIMS_KEPT = 3  # the narrowest window is still so many parts long


class Window(NamedTuple):
    """One growth or decay. Times are in s."""

    starts: Array
    """The times at which the loud end may be cut, the widest window first. For a growth they run backwards."""
    quiet: float
    """The time of the quiet end."""
    over: float
    """The time at which the transient is over: a growth has reached its plateau, or a decay its floor."""
    levels: tuple[float, float]
    """The amplitude before and after."""
    energy: float
    """The sum of the squared envelope over the window, by which windows are ranked."""

    @property
    def grows(self) -> bool:
        """Whether the quiet end comes first."""
        return bool(self.quiet < self.starts[0])

    @property
    def folds(self) -> float:
        """By how many factors of e the amplitude changes, whether up or down."""
        before, after = self.levels
        return abs(math.log(after / before))


def amplitude_of(trace: Trace, channel: int, period: float) -> tuple[Array, Array, int]:
    """Even times, the envelope at the `period` in s, and its width: how many samples each of its values rests on.

    The envelope of a constant signal is zero. Any other is positive throughout.
    """
    time, signal = trace.even(channel)
    per_period = period / (time[1] - time[0])
    cycles = 1
    level = envelope(signal, per_period)
    if level.max() < _ABOVE_NOISE * np.median(level):  # the transient is weak or slow, so average over more cycles
        cycles = max(1, int(len(time) / per_period / _INDEPENDENT_VALUES))
        level = envelope(signal, per_period, cycles)
    width = max(3, round(per_period * cycles))  # `envelope` uses three samples at least
    return time, np.maximum(level, _LOWEST_LEVEL * level.max()), width


def find_windows(trace: Trace, channel: int, period: float, quantum: float, *, cut: bool) -> list[Window]:
    """The growths and decays of an oscillation of about this `period`, in s. A constant signal has none.

    `quantum` is the converter's step. With `cut`, the record is cut at jumps. Leave it off where it is known that
    nothing from outside has acted on the circuit.
    """
    time, level, width = amplitude_of(trace, channel, period)
    if not level.any():
        return []
    saturated = np.interp(time, trace.time, trace.saturated) > 0
    cuts = jumps(level, width) if cut else []
    windows = []
    for rows in _pieces(len(time), cuts, width):
        top = int(level[rows].argmax())
        decay = rows[top:]
        growth = rows[_first_peak(level[rows]) :: -1]
        # A decay may have begun within one width before its top, which the envelope cannot resolve.
        before_top = rows[max(top - width, 0)]
        for path, outermost in ((decay, before_top), (growth, growth[0])):
            descent = _Descent(time[path], level[path], saturated[path], width)
            window = _window(descent, quantum, outermost_start=time[outermost])
            if window is not None:
                windows.append(window)
    return windows


def jumps(level: Array, width: int) -> list[int]:
    """The samples at which a step or a trigger starts the motion anew, from an envelope and its width."""
    # For each sample: the highest level over the width that ends there, and the level one width later.
    before = scipy.ndimage.maximum_filter1d(level, width, origin=(width - 1) // 2, mode="nearest")[:-width]
    after = level[width:]
    worth_a_cut = max(_FAINTEST_JUMP * level.max(), _ABOVE_NOISE * np.percentile(level, 25))
    sudden = (after > _JUMP * before) & (after > worth_a_cut)
    if not sudden.any():
        return []
    # Marks within a width of each other belong to one jump. The envelope starts to rise half a width before it.
    labels, _ = scipy.ndimage.label(scipy.ndimage.maximum_filter1d(sudden, width))
    return [(run.start + run.stop) // 2 + width // 2 for (run,) in scipy.ndimage.find_objects(labels)]


def _pieces(count: int, cuts: list[int], width: int) -> list[Array]:
    """The rows between the cuts, without those next to a cut, where the envelope is that of the jump itself."""
    pieces = []
    for first, stop in itertools.pairwise([0, *cuts, count]):
        if first > 0:
            first += width // 2
        if stop < count:
            stop -= width // 4
        if first < stop:
            pieces.append(np.arange(first, stop))
    return pieces


def _first_peak(level: Array) -> int:
    """Where a growth ends: at the first clear peak that is of the order of the highest. Chaos may go higher later."""
    highest_yet = np.maximum.accumulate(level)
    has_grown = (highest_yet > _JUMP * level[0]) & (highest_yet > level.max() / _CLEAR_FALL)
    has_dropped = _LEAST_CHANGE * level < highest_yet
    return int(level[: _first_true(has_grown & has_dropped)].argmax())


class _Descent(NamedTuple):
    """An envelope from its top towards its floor. For a growth, the times run backwards."""

    time: Array
    level: Array
    saturated: Array
    width: int
    """How many samples each value of the envelope rests on."""


class _Landmarks(NamedTuple):
    """The three places in the sketch at the top of this file, as rows of a descent."""

    loud: int
    settled: int
    """One past the last row, if the motion never settles."""
    quiet: int


def _window(descent: _Descent, quantum: float, outermost_start: float) -> Window | None:
    """The window of a descent, or None if it is too short or too shallow. No window starts beyond `outermost_start`."""
    time, level = descent.time, descent.level
    if len(level) < _FEWEST_TRIMS:
        return None
    top, floor = float(level[0]), _floor(descent)
    if top < _LEAST_CHANGE * floor:
        return None
    stuck_level = _STUCK_LEVEL * quantum if floor < _NO_DITHER * quantum else 0.0
    marks = _landmarks(descent, floor, stuck_level)
    lowest_visible = max(floor, min(stuck_level, top / _LEAST_CHANGE))
    starts = _starts(descent, marks, folds=math.log(top / lowest_visible), outermost=outermost_start)

    if time[-1] < time[0]:  # a growth
        over, levels = marks.loud, (floor, top)
    elif top < _DEEP * floor:
        over, levels = len(level) - 1, (top, floor)
    else:
        over, levels = min(marks.settled, len(level) - 1), (top, floor)
    energy = float((level[marks.loud : marks.quiet + 1] ** 2).sum())
    return Window(starts, quiet=float(time[marks.quiet]), over=float(time[over]), levels=levels, energy=energy)


def _floor(descent: _Descent) -> float:
    """The level at which a descent ends: the median of its last part, or its very end if it is still falling."""
    last_part = descent.level[-(len(descent.level) // _FLOOR_PARTS) :]
    return float(min(np.median(last_part), descent.level[-descent.width :].max()))


def _landmarks(descent: _Descent, floor: float, stuck_level: float) -> _Landmarks:
    """`stuck_level` is the amplitude below which the converter no longer moves, or zero if noise keeps it moving."""
    level, width = descent.level, descent.width
    top, last = level[0], len(level) - 1
    fallen = _first_true(level < top / _CLEAR_FALL)
    loud = int(np.flatnonzero(level[:fallen] >= _PLATEAU * top)[-1])

    # The node of a beat would pass for the end, so the envelope is smoothed over twice the time of its first fall.
    # The running mean square can come out negative by rounding.
    reach = 2 * max(fallen - loud, width)
    rms = top * np.sqrt(np.abs(scipy.ndimage.uniform_filter1d((level / top) ** 2, reach)))
    smooth = np.minimum(rms, scipy.ndimage.maximum_filter1d(level, reach))
    settled = loud + _first_true(smooth[loud:] < max(_NEAR_FLOOR * floor, stuck_level))

    if top < _DEEP * floor:
        quiet = last
    elif stuck_level:  # later readings are constant, and would show less noise than there is
        quiet = settled
    else:
        quiet = loud + int(_INTO_FLOOR * (settled - loud)) + width
    return _Landmarks(loud, settled, min(quiet, last))


def _starts(descent: _Descent, marks: _Landmarks, folds: float, outermost: float) -> Array:
    """The times at which the loud end may be cut, for a descent by so many factors of e. There is at least one."""
    time, width = descent.time, descent.width
    rows_per_trim = _FOLDS_PER_TRIM * max(marks.settled - marks.loud, width) / folds
    stride = max(min(rows_per_trim, (marks.quiet - marks.loud) / _FEWEST_TRIMS), 1.0)

    # Start after the last saturated sample of the fall, as long as that leaves two widths to fit.
    fall_end = max(min(marks.settled, marks.quiet - 2 * width), 0)
    saturated_rows = np.flatnonzero(descent.saturated[:fall_end])
    first = marks.loud
    if len(saturated_rows):
        first = max(first, int(saturated_rows[-1]) + 1)
    stop = max(marks.quiet - _TRIMS_KEPT * stride, first + 1)
    starts = time[np.arange(first, stop, stride).astype(int)]

    has_plateau = marks.loud >= 2 * max(width, stride)
    if has_plateau or len(saturated_rows):
        return np.asarray(starts)
    # Nothing shows that the top is nonlinear, so the widest windows include it.
    in_order_of_time = np.unique(np.append([outermost, time[0]], starts))
    return in_order_of_time[::-1] if time[-1] < time[0] else in_order_of_time


def _first_true(mask: Array) -> int:
    """The index of the first true entry, or the length if there is none."""
    return int(mask.argmax()) if mask.any() else len(mask)
