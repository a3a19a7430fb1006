"""The search for the best response of a given order.

The noise model and the nonlinear terms follow from a fit, and the fit depends on them in turn. So the search
alternates, as iterated generalised least squares does:

1. With the `Objective` held fixed, Levenberg-Marquardt moves the poles and the latency.
2. The residual gives the steady lines and the noise model.
3. The fitted oscillation gives the nonlinear terms, and the marginal likelihood gives their priors.

The numbers of starts, steps and passes were chosen on the simulated benches.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement import least_squares
from tdas.analysis.measurement.identification.noise_model import NoiseModel
from tdas.analysis.measurement.identification.nonlinear_terms import nonlinear_terms
from tdas.analysis.measurement.identification.objective import Objective
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.identification.priors import NonlinearPrior, marginal_deviance
from tdas.analysis.measurement.identification.response_model import (
    NONLINEAR_BLOCKS,
    Decomposition,
    Structure,
    column_groups,
    latency_of,
    with_latency,
)
from tdas.analysis.measurement.least_squares import Solution
from tdas.analysis.measurement.signals.spectral_lines import find_lines
from tdas.base.arrays import Array

_LATENCY_SPACING = math.tau / 12  # between starting points: a twelfth of a period
_STEPS_FROM_A_START = 8
_STEPS_IN_A_PASS = 6
_STEPS_AFTER_NARROWING = 3
_FINAL_STEPS = 12
_DIVERGED = 1.3  # times the amplitude before; a correction that large is no longer a small term


class Estimate(NamedTuple):
    """A finished fit."""

    objective: Objective
    solution: Solution
    """The minimum of that objective."""
    parts: Decomposition
    """Of the last pass. The objective's noise model and nonlinear terms were made from it."""


def fit_one_pair(data: Observations, guesses: Sequence[complex], longest_latency: float) -> Estimate:
    """Fit a single pair of poles, from the best of some guesses at it. The arguments are in scaled units."""
    objective = Objective(data, Structure(), NoiseModel.white(data.count), NonlinearPrior())
    latencies = np.arange(0, longest_latency, _LATENCY_SPACING)
    starts = [objective.structure.theta(np.array([pole]), latency) for pole in guesses for latency in latencies]
    rough = best_of(objective, starts, keep=3)

    # With coloured noise allowed for, another latency may fit best.
    objective = _with_new_noise(objective, objective.decompose(rough))
    starts = [rough.theta, *(with_latency(rough.theta, latency) for latency in latencies)]
    return alternate(objective, best_of(objective, starts, keep=2).theta, passes=3)


def best_of(objective: Objective, starts: Sequence[Array], keep: int) -> Solution:
    """Descend from the `keep` starting points that fit best as they are, and return the best result."""
    low, high = objective.structure.bounds(objective.data)
    ranked = sorted(starts, key=lambda theta: objective.solve(np.clip(theta, low, high)).cost)
    tried = [_descend(objective, theta, _STEPS_FROM_A_START) for theta in ranked[:keep]]
    return min(tried, key=lambda solution: solution.cost)


def alternate(objective: Objective, theta: Array, passes: int) -> Estimate:
    """Take the three steps above once or more, and then descend a last time."""
    for _ in range(passes):
        objective, solution = _descend_without_diverging(objective, theta, _STEPS_IN_A_PASS)
        theta, parts = solution.theta, objective.decompose(solution)
        objective = _with_new_nonlinearity(_with_new_noise(objective, parts), theta, parts)
    objective, solution = _descend_without_diverging(objective, theta, _FINAL_STEPS)
    return Estimate(objective, solution, parts)


def _descend(objective: Objective, theta: Array, steps: int) -> Solution:
    low, high = objective.structure.bounds(objective.data)
    return least_squares.refine(objective.problem, theta, low, high, steps)


def _descend_without_diverging(objective: Objective, theta: Array, steps: int) -> tuple[Objective, Solution]:
    """Descend, and narrow the nonlinear priors for as long as the Taylor series diverges."""
    solution = _descend(objective, theta, steps)
    while objective.prior.can_narrow and _diverges(objective, solution):
        objective = replace(objective, prior=objective.prior.narrowed())
        solution = _descend(objective, solution.theta, _STEPS_AFTER_NARROWING)
    return objective, solution


def _diverges(objective: Objective, solution: Solution) -> bool:
    """Whether z has outgrown both the signal and its last estimate, as it does when large terms cancel each other."""
    terms = objective.structure.nonlinear
    if terms is None:
        return False
    before = max(np.abs(terms.z).max(), np.ptp(objective.data.y) / 2)
    return not np.abs(objective.decompose(solution).z).max() < _DIVERGED * before


def _with_new_noise(objective: Objective, parts: Decomposition) -> Objective:
    """Fit the noise model to the residual. Steady lines are looked for until some are found."""
    data, structure, residual = objective.data, objective.structure, parts.residual
    if not structure.lines:
        found = find_lines(data.time, residual, float(np.median(np.diff(data.time))))
        lines = tuple(line for line in found if not line.is_near(data.omega / math.tau))
        structure = replace(structure, lines=lines)
        residual = residual - sum(line.at(data.time) for line in lines)  # from now on the model holds them
    noise = objective.noise.refitted(residual, np.abs(parts.z), data.has_stalls)
    return replace(objective, structure=structure, noise=noise)


def _with_new_nonlinearity(objective: Objective, theta: Array, parts: Decomposition) -> Objective:
    """Make the nonlinear terms from the fitted oscillation, and give them the widest priors that the data allow."""
    terms = nonlinear_terms(objective.data, parts.z, parts.residue, latency_of(theta))
    objective = replace(objective, structure=replace(objective.structure, nonlinear=terms))
    solution, count = objective.solve(theta), objective.data.count
    by_theta, by_coefficients = objective.derivatives(solution)

    # The model is linearised about this solution, and split into the nonlinear terms and all the rest.
    nonlinear = objective.regressors.at(theta).indices(*NONLINEAR_BLOCKS)
    columns = by_coefficients[:, nonlinear]
    others = np.hstack((by_theta, np.delete(by_coefficients, nonlinear, axis=1)))
    unexplained = solution.residual + columns @ solution.linear[nonlinear]
    # The rows of the terms' present priors are left out, since those are being replaced.
    rows = np.append(np.ones(count, bool), ~columns[count:].any(axis=1))
    sigma = objective.noise.sigma
    deviance = marginal_deviance(columns[rows] / sigma, others[rows] / sigma, unexplained[rows] / sigma, count)
    return replace(objective, prior=objective.prior.updated(deviance, np.concatenate(column_groups(terms))))
