"""The small-signal exponent of one growth or decay.

Where a circuit is loud it is not linear, so the window's loud end is trimmed step by step. The first window is taken
whose leading exponent no narrower one contradicts (Hausman's test) or measures more sharply.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.free_modes.mode_fit import MOST_BEND, ModeFit
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.least_squares import contradicts
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES, Trace

PER_PERIOD = 16
"""Samples that are kept of a period; finer data are averaged."""
_PER_WINDOW = 120  # and so many of a window at least, so that a quick decay is not averaged away
_LEAST_EVIDENCE = 60.0  # χ² of the modes; a search through pure noise reaches about 35
_ABOVE_WANDER = 5.0  # an amplitude of so many times the rms that the circuit's noise drives is no chance excursion
_LEFT_OVER = 0.004  # of the rate: how far the series of the bend was off, in simulated circuits
_SURE = 10.0  # standard errors
_SHARPER = 1.3  # fewer samples give an error so much smaller only if the others did not fit


class Subject(NamedTuple):
    """Some channels of a record, the oscillation's period in s, and the frequencies of steady lines in Hz."""

    trace: Trace
    channels: Sequence[int]
    period: float
    lines: Sequence[float]

    def samples(self, start: float, stop: float) -> Trace | None:
        """What is fitted between two times, if that is enough."""
        part = self.trace.between(start, stop)
        part = part._replace(values=part.values[:, self.channels])
        if len(part.time) < FEWEST_SAMPLES or not np.ptp(part.values, axis=0).all():
            return None
        part = part.averaged(min(self.period / PER_PERIOD, abs(stop - start) / _PER_WINDOW))
        return part if len(part.time) >= FEWEST_SAMPLES else None

    def fit(self, start: float, stop: float, max_modes: int, *, plain: bool = False) -> ModeFit | None:
        """The fit between two times, unless it shows only noise."""
        part = self.samples(start, stop)
        found = part and ModeFit(part, self.lines, max_modes, plain=plain)
        return found if found and is_signal(found) else None


def is_signal(found: ModeFit) -> bool:
    """Whether the modes stand clear of the meter's noise, and of the motion that the circuit's noise drives."""
    loudest = max(mode.amplitude for mode in found.modes)
    return found.evidence > _LEAST_EVIDENCE and loudest > _ABOVE_WANDER * found.wander and not found.is_on_bound


def trimmed(subject: Subject, starts: Sequence[float], quiet: float, max_modes: int) -> ModeFit | None:
    """The fit from `quiet` to the first of `starts` at which the model holds."""
    best, holds = None, False
    for place in _rungs(len(starts)):
        found = subject.fit(starts[place], quiet, max_modes)
        if found is None and best is None and place < 2:  # the very loudest part may be no transient at all
            continue
        if found is None or (best and holds and len(found.modes) >= len(best.modes)):
            break
        if best and found.leader.rate_error > abs(best.leader.rate) > _SURE * best.leader.rate_error:
            continue  # its terms stand in for one another
        narrower = (subject.samples(other, quiet) for other in starts[place + 1 :][:4][1::2] or starts[place + 1 :])
        # With the last order of bend in use, nothing says that the series has converged.
        holds = (
            found.terms.bend < MOST_BEND
            and not found.is_poor
            and not _leads_by_a_product(found)
            and not any(part and _is_refuted(found, found.on(part)) for part in narrower)
        )
        best = found
        if holds and len(found.modes) <= 2:  # more can mimic a kink, so they must be needed in the next window too
            break
    return best


def _leads_by_a_product(found: ModeFit) -> bool:
    """Whether the leader grows as a product of the strongest mode with itself would: twice as fast, or more."""
    strongest = max(found.modes, key=lambda mode: mode.share)
    return 0 < 2 * strongest.rate < found.leader.rate


def _rungs(count: int) -> list[int]:
    """Which of so many starts are tried: the first few, and then ever fewer."""
    return sorted({min(round(1.35**power) - 1, count - 1) for power in range(12)})


def _is_refuted(wide: ModeFit, narrow: ModeFit) -> bool:
    lead = wide.leader
    other = min(narrow.modes, key=lambda mode: abs(mode.exponent - lead.exponent))
    return (
        contradicts(lead.rate - other.rate, lead.rate_error, other.rate_error)
        or contradicts(lead.omega - other.omega, lead.omega_error, other.omega_error)
        or (lead.rate_error > _SHARPER * other.rate_error and wide.scatter > 1.1 * narrow.scatter)
    )


def small_signal(found: ModeFit, nonlinear: bool) -> Mode:
    """The leader. Where the circuit is or may be `nonlinear`, one order more is allowed for than is seen."""
    lead = found.leader
    alone = all(mode is lead or abs(mode.omega - lead.omega) > abs(mode.rate) for mode in found.modes if mode.omega)
    if not (found.can_bend and alone and (nonlinear or found.terms.bend)):  # a close pair can take any shape already
        return lead
    allowed = min(found.cautious().modes, key=lambda mode: abs(mode.exponent - lead.exponent))
    if allowed.rate_error < 0.2 * abs(lead.rate):
        rest = _LEFT_OVER * lead.rate * bool(found.terms.bend)
        return dataclasses.replace(allowed, rate_error=math.hypot(allowed.rate_error, rest))
    return dataclasses.replace(lead, rate_error=math.hypot(lead.rate_error, 0.1 * lead.rate))  # too few samples to tell
