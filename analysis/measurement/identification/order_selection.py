"""How many poles a response has, and whether it has a direct term.

The method is forward selection. The present model has up to three rivals: itself with one more real pole, with one
more pair, and with a direct term. The rival with the lowest Bayesian information criterion takes its place, until none
is better. A rival is judged with the noise model and the priors of the present model, so that their errors compare.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.identification.objective import Objective
from tdas.analysis.measurement.identification.optimiser import Estimate, alternate, best_of
from tdas.analysis.measurement.identification.response_model import MOST_STATES, latency_of, with_latency
from tdas.analysis.measurement.identification.statistical_tests import information_criterion
from tdas.analysis.measurement.least_squares import Solution
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES
from tdas.base.arrays import Array

# Where the search for a new part starts. These were chosen on the simulated benches.
_NEW_PAIRS = -0.05 + 1j * np.geomspace(0.45, 3.0, 12)  # over the frequency of the first pair
_NEW_DECAY_RATES = np.geomspace(0.05, 5, 6)  # of a real pole, over omega
_LATENCY_SHIFTS = np.arange(-2, 3)  # in readings, for a direct term


class _Candidate(NamedTuple):
    objective: Objective
    solution: Solution


def select_order(estimate: Estimate, until: float = math.inf) -> Estimate:
    """Add as many poles, and a direct term, as the readings up to the time `until` (in s) ask for."""
    time = estimate.objective.data.time
    judged = time <= max(until, time[min(FEWEST_SAMPLES, len(time) - 1)])
    most_states = min(MOST_STATES, int(judged.sum()) // FEWEST_SAMPLES)
    while True:
        present = _Candidate(estimate.objective, estimate.solution)
        rival = min(_rivals(present, most_states), key=lambda model: _score(model, judged), default=present)
        if not _score(rival, judged) < _score(present, judged):
            return estimate
        estimate = alternate(rival.objective, rival.solution.theta, passes=2)


def _score(model: _Candidate, judged: Array) -> float:
    data, structure = model.objective.data, model.objective.structure
    # Each state brings one number for its pole, one for its residue, and a starting value in each piece.
    parameters = structure.states * (2 + data.pieces) + int(structure.has_direct)
    errors, prior_errors = np.split(model.solution.residual, [data.count])
    return information_criterion(errors[judged], prior_errors, parameters, data.count)


def _rivals(present: _Candidate, most_states: int) -> list[_Candidate]:
    structure, rivals = present.objective.structure, []
    if structure.states + 1 <= most_states:
        rivals.append(_with_real_pole(present))
    if structure.states + 2 <= most_states:
        rivals.append(_with_pair(present))
    rivals = [rival for rival in rivals if not _has_pole_on_bound(rival)]
    if not structure.has_direct:
        rivals.append(_with_direct_term(present))
    return rivals


def _has_pole_on_bound(model: _Candidate) -> bool:
    """A pole that has run into a bound stands in for something else, such as a drift."""
    structure, theta = model.objective.structure, model.solution.theta
    low, high = structure.bounds(model.objective.data)
    on_bound = (theta <= low) | (theta >= high)
    return bool(on_bound[: structure.states].any())  # the latency, which follows the poles, may well be zero


def _with_real_pole(present: _Candidate) -> _Candidate:
    """A quick real pole delays the force by 1/rate. The latency may have stood in for that, so less is tried too."""
    latency = latency_of(present.solution.theta)
    guesses = [
        (complex(-rate), start) for rate in _NEW_DECAY_RATES for start in sorted({latency, max(latency - 1 / rate, 0)})
    ]
    return _with_pole(present, guesses, is_pair=False)


def _with_pair(present: _Candidate) -> _Candidate:
    theta = present.solution.theta
    frequency = present.objective.structure.poles(theta)[0].imag
    return _with_pole(present, [(pole, latency_of(theta)) for pole in _NEW_PAIRS * frequency], is_pair=True)


def _with_pole(present: _Candidate, guesses: list[tuple[complex, float]], is_pair: bool) -> _Candidate:
    """The model with one more pole, from the best of some guesses at that pole and the latency."""
    structure = present.objective.structure
    poles = structure.poles(present.solution.theta)
    larger = replace(structure, is_pair=(*structure.is_pair, is_pair))
    objective = replace(present.objective, structure=larger)
    starts = [larger.theta(np.append(poles, pole), latency) for pole, latency in guesses]
    return _Candidate(objective, best_of(objective, starts, keep=1))


def _with_direct_term(present: _Candidate) -> _Candidate:
    """The direct term jumps as the latency passes a tick. No descent can follow that, so several ticks are tried."""
    theta = present.solution.theta
    objective = replace(present.objective, structure=replace(present.objective.structure, has_direct=True))
    starts = [with_latency(theta, latency) for latency in latency_of(theta) + objective.data.step * _LATENCY_SHIFTS]
    return _Candidate(objective, best_of(objective, starts, keep=1))
