"""The envelope of a decay under control, and the windows in which that decay may be fitted.

A circuit is linear only at small amplitudes, and it is not known beforehand how small. So there is a series of
windows, each of which keeps the readings below a ceiling half as high as the one before. `window_choice` picks one.
The thresholds were chosen on the simulated benches.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from tdas.analysis.measurement.identification.observations import Piece
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES
from tdas.base.arrays import Array

_BASELINE_PERIODS = 4  # the baseline is a running median over so many
_FLOOR_PERCENTILE = 25  # of the envelope: the level at rest
_LOWEST_FLOOR = 1e-6  # of the top, for a signal without noise

# These are in units of the floor.
_AT_REST = 1.5  # below this a decay has ended
_LOUD = 3.0  # above this the envelope is more than noise
_TRANSIENT = 5.0  # a top that is fainter holds too little of a transient
_LOWEST_CEILING = 2 * _TRANSIENT
_LINEAR = 100.0  # below this the speed of a decay is judged

_QUICK = 0.4  # e-folds in a period; in a slower decay the free modes show one by one
_JUST_BELOW = 0.999  # a factor that finds where the envelope leaves a plateau
_CEILINGS = 1.01 * 0.5 ** np.arange(6)  # of the top; the first lets every reading in
_REST_PERIODS = 8  # after the last loud moment; they show the noise
_SHORTEST_PIECE = 2  # periods
_MOST_PIECES = 4  # each brings its own starting states, and takes time to fit

Window = list[Piece]
"""The runs of readings that are fitted together. There are several where kicks lift the signal above the ceiling."""


@dataclass(frozen=True)
class Envelope:
    """The size of an oscillation over time."""

    time: Array
    level: Array
    period: float

    @classmethod
    def of(cls, time: Array, signal: Array, period: float) -> "Envelope":
        """The largest swing about the baseline within each half period."""
        per_period = max(3, round(period / np.median(np.diff(time))))
        baseline = scipy.ndimage.median_filter(signal, _BASELINE_PERIODS * per_period + 1, mode="mirror")
        return cls(time, scipy.ndimage.maximum_filter1d(np.abs(signal - baseline), per_period // 2 + 1), period)

    @property
    def top(self) -> float:
        """The highest level."""
        return float(self.level.max())

    @property
    def floor(self) -> float:
        """The level at rest."""
        return max(float(np.percentile(self.level, _FLOOR_PERCENTILE)), _LOWEST_FLOOR * self.top)

    @property
    def has_transient(self) -> bool:
        """Whether the top stands clear of the floor. That is not so in silence. All that follows needs it."""
        return self.top > 0 and self.top >= _TRANSIENT * self.floor

    @property
    def last_loud(self) -> float:
        """The last time at which the level is more than noise."""
        return float(self.time[self.level > _LOUD * self.floor][-1])

    def mean_rate(self) -> float:
        """Of the fall from the top to the noise, in 1/s. The envelope is smoothed, so the true one is no slower."""
        start = int(self.level.argmax())
        quiet = np.flatnonzero(self.level[start:] < _LOUD * self.floor)
        if not len(quiet):
            return 0.0
        return math.log(_LOUD * self.floor / self.top) / float(self.time[start + quiet[0]] - self.time[start])

    def is_quick(self) -> bool:
        """Whether the last stretch of the decay from the top, the linear one, is quick."""
        start, floor = int(self.level.argmax()), self.floor
        time, level = self.time[start:], self.level[start:]
        at_rest = np.flatnonzero(level < _AT_REST * floor)
        if len(at_rest):
            level = level[: at_rest[0] + 1]
        level = np.maximum.accumulate(level[::-1])[::-1]  # the highest level still to come, which bridges beats
        first = int(np.argmax(level < min(level[0], _LINEAR * floor) * _JUST_BELOW))
        last = int(np.argmax(level < _LOUD * floor))
        if last <= first:
            return False
        return bool(math.log(level[first] / level[last]) * self.period > _QUICK * (time[last] - time[first]))


def decay_windows(envelope: Envelope, whole: bool) -> list[Window]:
    """The windows to try, the widest first. With `whole` there is only one, which leaves nothing out."""
    if whole:
        end, ceilings = math.inf, [math.inf]
    else:
        end = envelope.last_loud + _REST_PERIODS * envelope.period
        lowest = _LOWEST_CEILING * envelope.floor
        ceilings = [ceiling for ceiling in envelope.top * _CEILINGS if ceiling > lowest] or [math.inf]
    windows = [_long_runs(envelope, (envelope.level < ceiling) & (envelope.time <= end)) for ceiling in ceilings]
    return [window for window in windows if window]


def _long_runs(envelope: Envelope, allowed: Array) -> Window:
    """The first few runs of allowed readings that are long enough to fit."""
    labels, _ = scipy.ndimage.label(allowed)
    runs = [envelope.time[rows] for rows in scipy.ndimage.find_objects(labels)]
    long = [run for run in runs if len(run) > FEWEST_SAMPLES and run[-1] - run[0] > _SHORTEST_PIECE * envelope.period]
    return [(float(run[0]), float(run[-1])) for run in long[:_MOST_PIECES]]
