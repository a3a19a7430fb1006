"""The sum of squares that the fit of a response minimises: its prediction errors, and then its priors.

This joins the model, the noise model and the priors into one problem of separable least squares.

An unstable pole is integrated backwards in time, where it is stable. The true prediction errors are then larger than
the residuals, by a factor that depends on the pole. With that factor the estimate has no bias in a closed loop.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from tdas.analysis.measurement import least_squares
from tdas.analysis.measurement.identification.noise_model import NoiseModel
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.identification.priors import LATENCY_WIDTH, NonlinearPrior
from tdas.analysis.measurement.identification.response_model import (
    Decomposition,
    Regressors,
    Structure,
    decompose,
    latency_of,
)
from tdas.analysis.measurement.least_squares import Solution
from tdas.base.arrays import Array

_FORGOTTEN = 20.0  # e-folds of power after which a starting state no longer matters


@dataclass(frozen=True)
class Objective:
    """Everything that is held fixed while the optimiser searches for θ."""

    data: Observations
    structure: Structure
    noise: NoiseModel
    prior: NonlinearPrior

    @cached_property
    def regressors(self) -> Regressors:
        """The design as a function of θ, not yet whitened."""
        return Regressors(self.data, self.structure, self.prior)

    @cached_property
    def _white_readings(self) -> Array:
        return self.noise.whiten(self.data.y[:, None])[:, 0]

    def problem(self, theta: Array) -> tuple[Array, Array]:
        """The matrix and the data of the least-squares problem at θ.

        There is a row for each reading, then one for the latency's prior, then one for each coefficient's prior.
        """
        design, sigma = self.regressors.at(theta), self.noise.sigma
        penalties = free_state_penalty(self.structure.poles(theta), self.data.durations)
        penalty = penalties @ np.where(self.structure.is_pair, 2, 1)
        # -2 log likelihood is count × ln(sum of squares) + penalty, so the penalty can be a factor on each error.
        factor = math.exp(penalty / (2 * self.data.count))
        priors = sigma * design.prior_rows()
        matrix = np.vstack((factor * self.noise.whiten(design.matrix), np.zeros(priors.shape[1]), priors))
        latency_prior = sigma * latency_of(theta) / LATENCY_WIDTH
        return matrix, np.concatenate((factor * self._white_readings, [latency_prior], np.zeros(len(priors))))

    def solve(self, theta: Array) -> Solution:
        """The best linear coefficients at θ."""
        return least_squares.project(self.problem, theta)

    def derivatives(self, solution: Solution) -> tuple[Array, Array]:
        """The derivatives of every row by θ, and by the linear coefficients."""
        matrix, _ = self.problem(solution.theta)
        return least_squares.slopes(self.problem, solution), matrix

    def decompose(self, solution: Solution) -> Decomposition:
        """The signal as this solution takes it apart."""
        return decompose(self.data, self.structure, self.regressors.at(solution.theta), solution.linear)


def free_state_penalty(poles: Array, durations: Array) -> Array:
    """What the unknown starting states add to -2 log likelihood, for one state of each pole.

    A piece of length T adds the logarithm of the mean power of the free motion exp(p t) over it. That is
    ln[(exp(x) - 1)/x], with x = 2 T Re p.
    """
    x = np.maximum(2 * poles.real[:, None] * durations, -_FORGOTTEN)
    # exprel(x) = (exp(x) - 1)/x = exp(x) exprel(-x), and the second form does not overflow for a large x.
    return np.asarray((np.maximum(x, 0) + np.log(scipy.special.exprel(-np.abs(x)))).sum(axis=1))
