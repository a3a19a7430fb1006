"""A first look at a stretch: which channel and period to follow, where its transient is, and how it ends.

The envelope shows the growths and decays (`window`). With control off, the growth out of the quiet is the one that
counts; otherwise ringing comes first, and then the clearest change. What follows it is told apart as rest, a cycle or
chaos (`motion`). A rise or fall that the cycle or the chaos itself goes through again and again is no transient.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from tdas.analysis.measurement.free_modes.mode_fit import POOR, ModeFit
from tdas.analysis.measurement.free_modes.settled_motion import (
    LEAST_CHANGE,
    Cycle,
    Motion,
    find_cycle,
    is_chaotic,
    is_coarse_chaos,
    is_quiet,
    trend_of,
)
from tdas.analysis.measurement.free_modes.small_signal import PER_PERIOD, Subject
from tdas.analysis.measurement.least_squares import PRECISION, SIGNIFICANT
from tdas.analysis.measurement.signals.disturbances import Line, set_aside, spikes
from tdas.analysis.measurement.signals.trace import (
    FEWEST_SAMPLES,
    Trace,
    clipped,
    likely_periods,
    quantum,
    strongest_period,
    white_noise,
)
from tdas.analysis.measurement.signals.transient_windows import Window, amplitude_of, find_windows
from tdas.base.arrays import Array

Loop = Literal["open", "closed"] | None
_NEGLIGIBLE = 1e-3  # of the energy of a channel's strongest transient
_DEEP = 2.0  # e-folds: no cycle or chaos dies away so far, and so cleanly, by itself
_FAINT_CYCLE = 0.03  # of a decay's start: a larger cycle leaves too little of the decay to be linear


class Candidate(NamedTuple):
    """One channel at one period, and a part of it that may be the transient."""

    subject: Subject
    lines: Sequence[Line]
    window: Window

    @property
    def channel(self) -> int:
        """The channel's place in the record."""
        return self.subject.channels[0]

    @property
    def is_level(self) -> bool:
        """Whether the envelope showed no change, so that the window is the whole record."""
        return not self.window.folds

    @property
    def loud(self) -> float:
        """A time at the loud end that is clear of whatever started the transient."""
        return float(self.window.starts[0 if self.is_level else min(2, len(self.window.starts) - 1)])

    def glance(self) -> ModeFit | None:
        """A quick fit of at most two modes."""
        starts = self.loud, self.window.starts[len(self.window.starts) // 3]  # the loud end may be far from linear
        return next(filter(None, (self.subject.fit(start, self.window.quiet, 2, plain=True) for start in starts)), None)


class Classification(NamedTuple):
    """What the first look found."""

    candidate: Candidate
    motion: Motion
    cycle: Cycle | None
    has_transient: bool
    """False if the cycle or the chaos is all that there is to measure."""
    amplitudes: tuple[float, float, float]
    """At the start, the largest, and at the end."""


def classify(trace: Trace, loop: Loop, whole: bool) -> Classification | None:
    """None if there is nothing to look at. With `whole`, no window is sought."""
    moving = np.flatnonzero(np.ptp(trace.values, axis=0) > 0).tolist() if len(trace.time) >= FEWEST_SAMPLES else []
    if not moving:
        return None
    trace = trace.part(~np.any([spikes(trace.time, trace.values[:, channel]) for channel in moving], axis=0))
    candidates = [candidate for channel in moving for candidate in _candidates(trace, channel, loop, whole)]
    return _with_ending(max(candidates, key=_merit) if len(candidates) > 1 else candidates[0])


def _candidates(trace: Trace, channel: int, loop: Loop, whole: bool) -> list[Candidate]:
    signal, values = trace.values[:, channel], trace.values.copy()
    values[:, channel], lines = set_aside(trace.time, signal, trace.step, find_cycle(trace, channel) is not None)
    trace = trace._replace(values=values, saturated=trace.saturated | clipped(signal))
    even, found = trace.even(channel)[1], []
    for samples in likely_periods(even) if loop is None else [strongest_period(even, per_octave=True)]:
        subject = Subject(trace, [channel], min(samples * trace.step, trace.span), [line.frequency for line in lines])
        windows = []
        if not whole and subject.period < trace.span / 2:
            coarse = trace.averaged(subject.period / PER_PERIOD)
            windows = find_windows(coarse, channel, subject.period, quantum(signal), cut=loop is None)
        for grows in (False, True):
            if kind := [window for window in windows if window.grows == grows]:
                found.append(Candidate(subject, lines, max(kind, key=lambda w: w.energy * min(w.folds, 1))))
        if not windows:
            starts = trace.time[0] + trace.span / 8 * np.arange(1 if whole else 5)
            found.append(Candidate(subject, lines, Window(starts, trace.time[-1], trace.time[0], (1, 1), math.inf)))
    if loop is not None:  # a free circuit may overshoot, but it rises by e only where it grows
        return [max(found, key=lambda c: (loop == "open" and c.window.grows and c.window.folds > 1, c.window.folds))]
    most = max((c.window.energy for c in found if not c.is_level), default=0.0)
    return [candidate for candidate in found if candidate.window.energy > _NEGLIGIBLE * most]


def _merit(candidate: Candidate) -> tuple[bool, bool, float]:
    found, period = candidate.glance(), candidate.subject.period
    if found is None or found.leader.omega * period > 2 * math.tau:  # averaged too coarsely for that mode
        return False, False, -math.inf
    mode = found.leader
    rings = mode.omega > max(math.pi / period, abs(mode.rate), 4 / found.span) and found.misfit < POOR
    trace = candidate.subject.trace
    energy = trace.between(found.start, found.start + found.span).values[:, candidate.channel].var() * found.span
    noise = white_noise(trace.values[:, candidate.channel]) + PRECISION * mode.amplitude
    return rings, trend_of(mode, found.span) != "steady", float(energy * (1 - found.misfit) ** 2 / noise**2)


def _with_ending(candidate: Candidate) -> Classification:
    (trace, _, period, _), window, channel = candidate.subject, candidate.window, candidate.channel
    time, level, _ = amplitude_of(trace.averaged(period / PER_PERIOD), channel, period)
    amplitudes = (float(level[0]), float(level.max()), float(level[-1]))
    later = level[len(level) // 2 :]
    recurs = candidate.is_level or later.min() / 1.5 < window.levels[0] < 1.5 * later.max()
    coarse = is_coarse_chaos(trace.values[:, channel])
    rings_down = (coarse or recurs) and _is_ring_down(candidate)  # a drive may start it again and again
    if coarse and not rings_down and not find_cycle(trace.part(slice(-1000, None)), channel):
        return Classification(candidate, "chaotic", None, False, amplitudes)
    if recurs and rings_down:
        return Classification(candidate, "transient", None, True, amplitudes)
    if time[0] < window.over < time[-1]:
        starts = [window.over, (window.over + time[-1]) / 2, max(time[-1] - 5 * period, window.over)]
    else:  # no floor shows, but the last third may be steady
        starts = [time[-1] - trace.span / 3]
    for tail in [trace] * bool(recurs) + [trace.between(start, time[-1]) for start in starts]:
        if len(tail.time) < 2 * FEWEST_SAMPLES or tail.span < 2 * period:
            continue
        if is_quiet(tail.values[:, channel]):
            return Classification(candidate, "rest", None, True, amplitudes)
        cycle = find_cycle(tail, channel)
        if cycle and abs(cycle.mode.rate) < LEAST_CHANGE / tail.span + SIGNIFICANT * cycle.mode.rate_error:
            # A slow decay looks steady for a few periods, so the cycle must be seen to change far more slowly.
            pace = window.folds / abs(window.over - window.starts[0] + 1e-300) if not window.grows else math.inf
            if (
                tail is not trace
                and not candidate.is_level
                and abs(cycle.mode.rate) + cycle.mode.rate_error > pace / 10
            ):
                continue
            clear = window.grows or cycle.mode.amplitude < _FAINT_CYCLE * window.levels[0]
            return Classification(
                candidate, "periodic", cycle, tail is not trace and (clear or candidate.is_level), amplitudes
            )
        if not cycle and is_chaotic(tail, channel):
            return Classification(candidate, "chaotic", None, tail is not trace and not candidate.is_level, amplitudes)
    if recurs and _is_shaken(candidate, time, level):
        return Classification(candidate, "rest", None, False, amplitudes)
    moving = window.grows or time[-1] - window.over < 2 * period
    return Classification(candidate, "transient" if moving else "rest", None, True, amplitudes)


def _is_shaken(candidate: Candidate, time: Array, level: Array) -> bool:
    """Whether noise drives a stable circuit: it gets as loud elsewhere, and damped modes do not describe the whole."""
    window = candidate.window
    first, last = sorted((float(window.starts[0]), window.quiet))
    margin = (last - first) / 2
    elsewhere = level[(time < first - margin) | (time > last + margin)]
    if candidate.is_level or elsewhere.max(initial=0.0) < max(window.levels) / 1.5:
        return False
    whole = candidate.subject.fit(time[0], time[-1], 2, plain=True)
    return whole is None or whole.misfit > 2 * POOR


def _is_ring_down(candidate: Candidate) -> bool:
    found = candidate.glance() if candidate.window.folds > _DEEP and not candidate.window.grows else None
    return found is not None and found.misfit < POOR / 3 and found.leader.rate * found.span < -_DEEP
