"""Which window of a decay under control to believe.

A wide window gives small errors, but its loud end may be too nonlinear for the model. So the windows are tried from
the widest on, and the first that passes two tests is taken:

1. The prediction errors at its loud end are as small as elsewhere. The last window is excused from this.
2. Its rate agrees with that from one of the next two windows, if any of those can be compared with it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.identification.decay_windows import Window
from tdas.analysis.measurement.identification.loop_modes import leading_mode
from tdas.analysis.measurement.identification.response import Response
from tdas.analysis.measurement.identification.statistical_tests import agree, has_unit_variance

_LOUD_END = 1 / 3  # of the largest amplitude, and above
_WINDOWS_COMPARED = 2


class WindowFit(NamedTuple):
    """What one window shows."""

    response: Response
    modes: list[Mode]
    """Of the loop, the rightmost first. There are none if the fit failed."""


class Choice(NamedTuple):
    """The fit that was chosen."""

    fit: WindowFit
    leader: Mode
    """Its leading mode, with an error that allows for the choice."""


def choose_window(windows: Sequence[Window], fit_window: Callable[[Window], WindowFit]) -> Choice | None:
    """The first of the windows that passes, if any. A fit is slow, so each is made only once it is needed."""

    @functools.cache
    def fit_at(place: int) -> WindowFit:
        return fit_window(windows[place])

    last = len(windows) - 1
    for place in range(len(windows)):
        fit = fit_at(place)
        if not fit.modes or not (place == last or _fits_loud_end(fit.response)):
            continue
        leader = leading_mode(fit.modes)
        narrower = map(fit_at, range(place + 1, len(windows))[:_WINDOWS_COMPARED])
        # A narrower window that shows fewer poles has lost sight of one, and is no check. In the widest window,
        # though, the further poles may only mimic the limit cycle, so there every narrower window counts.
        fewest_states = fit.response.states if place > 0 else 0
        if not _is_confirmed(leader, (other for other in narrower if other.response.states >= fewest_states)):
            continue
        if 0 < place < last and fit_at(place - 1).response.states > fit.response.states:
            leader = _allowing_for_lost_pole(leader, fit_at(place + 1))
        return Choice(fit, leader)
    return None


def _fits_loud_end(response: Response) -> bool:
    return has_unit_variance(response.innovations[response.amplitude >= _LOUD_END * response.amplitude.max()])


def _is_confirmed(leader: Mode, others: Iterable[WindowFit]) -> bool:
    """Whether one of the other fits agrees on the rate, or none of them has a rate."""
    is_contradicted = False
    for other in others:
        if other.modes:
            rival = leading_mode(other.modes)
            if agree(leader.rate - rival.rate, leader.rate_error, rival.rate_error):
                return True
            is_contradicted = True
    return not is_contradicted


def _allowing_for_lost_pole(leader: Mode, narrower: WindowFit) -> Mode:
    """A pole that has sunk into the noise still biases the rate, by about as much as the next window moves it."""
    if not narrower.modes:
        return leader
    return with_added_error(leader, leading_mode(narrower.modes).rate - leader.rate)


def with_added_error(mode: Mode, error: float) -> Mode:
    """The mode with a systematic error of its rate added in quadrature."""
    return dataclasses.replace(mode, rate_error=math.hypot(mode.rate_error, error))
