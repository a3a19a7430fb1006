"""The likelihood of one response model, with its linear coefficients at their best.

The Kalman filter whitens the readings and every regressor alike. What remains is ordinary least squares, with further
rows for the priors. Derivatives are taken with the filter's gains held fixed. They then depend on past readings alone,
which keeps the estimate free of bias although the loop feeds the noise back (Ljung, System Identification, chapter 13).
"""

import functools
import math

import numpy as np

from tdas.analysis.measurement.identification.kalman import KalmanFilter, States
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.identification.priors import theta_prior
from tdas.analysis.measurement.identification.response_model import (
    ResponseModel,
    design_of,
    in_reading,
    slopes_of,
    system_of,
)
from tdas.analysis.measurement.least_squares import solve
from tdas.base.arrays import Array

_WARMING_UP = math.tau  # the filter needs about a period of readings to know the state


class Estimate:
    """A model and the data, with all that follows from the two. Nothing in it changes."""

    def __init__(self, model: ResponseModel, data: Observations) -> None:
        self.model, self.data = model, data
        self.filter = KalmanFilter(system_of(model, data))
        self.design = design_of(model, data)
        readings = in_reading(model, data.y[:, None])
        white = self.filter.whiten(np.concatenate((self.design.regressors, readings)))
        priors = self.design.prior_rows()
        self._prior_slopes, misses = theta_prior(model.theta, len(model.poles), data.omega_doubt)
        self.matrix = np.vstack((white[:, :-1], priors, np.zeros((len(misses), len(self.design.regressors)))))
        """A row for each reading, one for each coefficient's prior, and some for that of `theta`."""
        target = np.concatenate((white[:, -1], np.zeros(len(priors)), -misses))
        self.coefficients = solve(self.matrix, target)
        self.residual = target - self.matrix @ self.coefficients
        """For the rows of `matrix`."""
        self.deviance = float(self.residual @ self.residual + np.log(self.filter.variance).sum())
        """-2 ln(likelihood × prior), up to a constant."""
        self.unexplained = readings[0] - self.design.contribution(self.coefficients)
        """The data as a signal, less all the regressors' part."""

    @property
    def innovations(self) -> Array:
        """The prediction errors, each over its standard deviation."""
        return np.asarray(self.residual[: self.data.count])

    @property
    def residues(self) -> Array:
        """r, for each pole."""
        return self.model.modes_of(self.coefficients[self.design.slices["residues"]])

    @functools.cached_property
    def states(self) -> States:
        """The filter's estimates."""
        return self.filter.states(self.unexplained)

    def modes(self, states: Array) -> Array:
        """The x_i at each reading, from `states.predicted` or `states.filtered`.

        Early in a piece the filter does not yet know the state, so the smoother's estimate stands in.
        """
        is_early = (self.data.ages < _WARMING_UP)[:, None]
        return self.model.modes_of(np.where(is_early, self.states.smoothed, states))

    @functools.cached_property
    def slopes(self) -> Array:
        """The derivatives by the model's `theta`, as further columns for `matrix`."""
        signals = slopes_of(self.model, self.data, self.residues, self.modes(self.states.filtered))
        slopes = np.zeros((len(self.matrix), len(signals)))
        slopes[: self.data.count] = self.filter.whiten(signals)
        slopes[-len(self._prior_slopes) :] = self._prior_slopes
        return slopes

    @property
    def jacobian(self) -> Array:
        """The derivatives by `theta`, and then by the linear coefficients."""
        return np.hstack((self.slopes, self.matrix))

    @property
    def free_jacobian(self) -> Array:
        """Without the latency if that is zero. A negative one would imitate a direct term, but cannot be."""
        return self.jacobian if self.model.latency > 0 else np.delete(self.jacobian, self.model.states, axis=1)
