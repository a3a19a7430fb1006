"""The small-signal exponent of one growth or decay.

Where a circuit is loud it is not linear, so the window's loud end is trimmed step by step. The widest window is taken
in which the model holds. The main test of that is Hausman's (1978): if the model is right, a fit to a part of the
window agrees with the fit to all of it, and is less precise.

Numbers with no reason beside them were chosen on the simulated benches.
"""

import dataclasses
import math
from collections.abc import Sequence

from tdas.analysis.measurement.free_modes.mode_fit import ModeFit
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.free_modes.order_selection import MOST_NONLINEAR_ORDER, can_show_nonlinearity
from tdas.analysis.measurement.free_modes.subject import Subject
from tdas.analysis.measurement.least_squares import contradicts

_STARTS_TRIED = (0, 1, 2, 3, 5, 7, 10, 14, 19, 26)  # their indices; the gaps grow, which bounds the cost
_LOUDEST_STARTS = 2  # a failed fit at so many does not end the search, as the loudest part may be no transient at all
_TRUSTED_MODES = 2  # more modes can mimic a nonlinearity, so they must be needed in the next window too
_SURE = 10.0  # standard errors
# A part of the window gives an error and a residual that are smaller by these factors only if the rest did not fit.
_SMALLER_ERROR, _SMALLER_RESIDUAL = 1.3, 1.1

# Shares of the rate.
_TRUNCATION_ERROR = 0.004  # how far the series of the nonlinear correction was off, in simulated circuits
_USELESS_ERROR = 0.2  # an error this large means that the samples are too few to fit another order
_ASSUMED_BIAS = 0.1  # is allowed for in that case


def fit_linear_range(subject: Subject, starts: Sequence[float], quiet: float, *, max_modes: int) -> ModeFit | None:
    """The fit from `quiet` to the first of `starts` at which the model holds. The starts go from loud to quiet.

    If it holds at none, the narrowest usable fit is returned. None means that no window shows more than noise.
    """
    best: ModeFit | None = None
    best_holds = False
    for index in sorted({min(index, len(starts) - 1) for index in _STARTS_TRIED}):
        found = subject.fit(starts[index], quiet, max_modes=max_modes)
        if found is None:
            if best is None and index < _LOUDEST_STARTS:
                continue
            break
        if best and best_holds and len(found.modes) >= len(best.modes):  # its many modes are confirmed
            break
        if best and _has_lost_the_rate(found, best):
            continue
        best, best_holds = found, _model_holds(found, subject, starts[index + 1 :], quiet)
        if best_holds and len(best.modes) <= _TRUSTED_MODES:
            break
    return best


def small_signal_mode(found: ModeFit, *, may_be_nonlinear: bool) -> Mode:
    """The leading mode, with an error that allows for a nonlinearity.

    A bias that is just too small to be detected is still larger than the statistical error. So where the circuit is or
    may be nonlinear, the result comes from a fit with one more order of the nonlinear correction than was detected.
    """
    leader = found.leader
    is_nonlinear = found.model.terms.nonlinear_order > 0
    if not (is_nonlinear or may_be_nonlinear) or not can_show_nonlinearity(found.model):
        return leader
    if _has_close_neighbour(leader, found.modes):  # a close pair can take any shape already
        return leader
    corrected = found.with_next_nonlinear_order().nearest(leader)
    if corrected.rate_error < _USELESS_ERROR * abs(leader.rate):
        return _widened(corrected, _TRUNCATION_ERROR * leader.rate) if is_nonlinear else corrected
    return _widened(leader, _ASSUMED_BIAS * leader.rate)


def _has_lost_the_rate(narrow: ModeFit, wide: ModeFit) -> bool:
    """Whether a rate that was sure is now smaller than its error, as happens when terms stand in for one another."""
    return narrow.leader.rate_error > abs(wide.leader.rate) > _SURE * wide.leader.rate_error


def _model_holds(found: ModeFit, subject: Subject, quieter_starts: Sequence[float], quiet: float) -> bool:
    if found.model.terms.nonlinear_order >= MOST_NONLINEAR_ORDER:  # nothing says that the series has converged
        return False
    if found.is_poor:
        return False
    if 0 < 2 * found.strongest.rate < found.leader.rate:  # the leader may be a power of the strongest mode
        return False
    # The second and the fourth of the narrower windows are compared, or the only one.
    for start in quieter_starts[1:4:2] or quieter_starts:
        part = subject.samples(start, quiet)
        narrow = found.refitted_to(part) if part else None
        if narrow and _is_refuted(found, narrow):
            return False
    return True


def _is_refuted(wide: ModeFit, narrow: ModeFit) -> bool:
    """Whether the fit to a part of the window contradicts the leading exponent, or measures it more precisely."""
    leader = wide.leader
    other = narrow.nearest(leader)
    return (
        contradicts(leader.rate - other.rate, leader.rate_error, other.rate_error)
        or contradicts(leader.omega - other.omega, leader.omega_error, other.omega_error)
        or (leader.rate_error > _SMALLER_ERROR * other.rate_error and wide.scatter > _SMALLER_RESIDUAL * narrow.scatter)
    )


def _has_close_neighbour(leader: Mode, modes: Sequence[Mode]) -> bool:
    """Whether the leader's frequency lies within the line width of another oscillating mode."""
    others = [mode for mode in modes if mode is not leader and mode.omega]
    return any(abs(mode.omega - leader.omega) <= abs(mode.rate) for mode in others)


def _widened(mode: Mode, systematic_error: float) -> Mode:
    return dataclasses.replace(mode, rate_error=math.hypot(mode.rate_error, systematic_error))
