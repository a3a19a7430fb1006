"""Process noise: noise inside the circuit, which drives the modes themselves.

It makes each mode's amplitude and phase wander, and a fit that assumes white residuals takes that for signal. So the
residual is modelled as

    residual = Re Σ shape_i z_i + white measurement noise,    z_i' = Λ_i z_i + complex white noise.

The random parts z at all samples make up the state. Its precision matrix (the inverse of its covariance) is banded, as
each sample is linked only to its neighbours. So the likelihood is exact, and costs time in proportion to the number of
samples, even or not. The best estimate of the state is that of a Kalman smoother.

There is one unknown, the `strength`: the variance of the process noise in one step over that of the measurement noise.
It is estimated by restricted maximum likelihood (Patterson and Thompson 1971), which allows for the parameters that
the fit has already used up. "Deviance" means -2 log likelihood, up to a constant.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.base.arrays import Array

_ROUNDING = 1e-13  # relative to 1, smaller singular values are rounding errors
_AKAIKE_PENALTY = 2.0  # the deviance that one more parameter, the strength, must gain
# The search for the strength, and its prior. These were chosen on the simulated benches.
_STRONGEST = 1e4
_PAST_THE_BEST = 12.0  # in deviance: the search ends where the likelihood has fallen to exp(-6) of its best
_STEEP = 60.0  # in deviance: after a step that gains so much, the best is still far off
_LONG_STRIDE, _SHORT_STRIDE = 8.0, 2.5  # factors from one strength to the next
_PRIOR_OF_NONE = 5.0  # the prior weight of no process noise, where every other strength that is tried has 1


class ProcessNoise:
    """The random parts z of some modes. For each sample, the state holds the real and imaginary part of each z.

    `shapes` is [mode, channel], the complex amplitude with which each channel sees each mode. `weights` is
    [channel, sample], in inverse proportion to the measurement noise.
    """

    def __init__(self, time: Array, exponents: Array, shapes: Array, weights: Array) -> None:
        self.states_per_sample = 2 * len(exponents)
        steps = np.diff(time)[:, None]
        scale = np.sqrt(np.median(steps) / steps)  # the noise of one step has a variance in proportion to its length
        # The innovation of a step is later * z[k] - earlier * z[k-1]. A growing mode is run backwards in time. That
        # changes z only by a multiple of the mode itself, which is fitted anyway, and keeps z bounded.
        grows = exponents.real > 0
        self._later = scale * np.exp(np.where(grows, -exponents, 0) * steps)
        self._earlier = scale * np.exp(np.where(grows, 0, exponents) * steps)
        # The value from which each z starts counts as one more innovation.
        self._initial = (np.where(grows, len(time) - 1, 0), np.arange(len(exponents)))
        self._log_determinant = 2 * self.states_per_sample * float(np.log(scale).sum())  # of the prior precision

        self.observation = _observation_matrices(shapes, weights)
        """[sample, channel, state]: what the weighted channels show of the state."""
        self._prior_precision = self._prior_bands(len(time))
        self._data_precision = self._data_bands(len(time))

    def _prior_bands(self, samples: int) -> Array:
        """The matrix of the sum of squared innovations. Row d holds the d-th diagonal below the main one."""
        width = self.states_per_sample
        diagonal = np.zeros((samples, width // 2))
        diagonal[1:] += np.abs(self._later) ** 2
        diagonal[:-1] += np.abs(self._earlier) ** 2
        diagonal[self._initial] += 1
        # A complex link between consecutive samples is the real block [[Re, -Im], [Im, Re]], `width` rows down.
        link = -self._later.conj() * self._earlier
        bands = np.zeros((width + 2, samples, width))
        bands[0] = diagonal.repeat(2, axis=1)
        bands[width, :-1] = link.real.repeat(2, axis=1)
        bands[width + 1, :-1, ::2] = link.imag
        bands[width - 1, :-1, 1::2] = -link.imag
        return bands.reshape(width + 2, -1)

    def _data_bands(self, samples: int) -> Array:
        """What the readings add to the precision, stored in the same way. It links only the states of one sample."""
        width = self.states_per_sample
        blocks = self.observation.mT @ self.observation
        bands = np.zeros((width + 2, samples, width))
        for offset in range(width):
            bands[offset, :, : width - offset] = np.diagonal(blocks, -offset, axis1=1, axis2=2)
        return bands.reshape(width + 2, -1)

    def cholesky(self, strength: float) -> Array:
        """The banded Cholesky factor of the state's precision, given the data."""
        precision = self._prior_precision / strength + self._data_precision
        return np.asarray(scipy.linalg.cholesky_banded(precision, lower=True, check_finite=False))

    def log_determinant(self, cholesky: Array, strength: float) -> float:
        """Of the weighted residual's covariance, for measurement noise of unit variance."""
        return float(2 * np.log(cholesky[0]).sum() + cholesky.shape[1] * math.log(strength) - self._log_determinant)

    def back_project(self, columns: Array) -> Array:
        """Apply the transposed observation matrices to weighted columns [channel, sample, column]."""
        return np.asarray((self.observation.mT @ columns.transpose(1, 0, 2)).reshape(-1, columns.shape[2]))

    def innovations(self, state: Array) -> Array:
        """The noise that would produce a state [sample, state, column], as real rows."""
        z = state[:, ::2] + 1j * state[:, 1::2]
        of_steps = self._later[..., None] * z[1:] - self._earlier[..., None] * z[:-1]
        rows = np.vstack((of_steps.reshape(-1, z.shape[2]), z[self._initial]))
        return np.vstack((rows.real, rows.imag))


def _observation_matrices(shapes: Array, weights: Array) -> Array:
    """Each mode is scaled to unit size in the weighted channels. One of zero amplitude stays unseen."""
    sizes = np.linalg.norm(shapes * weights.mean(axis=1), axis=1, keepdims=True)
    shapes = shapes / np.where(sizes == 0, 1, sizes)
    by_state = np.stack((shapes.real, -shapes.imag), axis=1).reshape(2 * len(shapes), -1)
    return np.asarray(weights.T[..., None] * by_state.T)


def _solve(cholesky: Array, right: Array) -> Array:
    return np.asarray(scipy.linalg.cho_solve_banded((cholesky, True), right, check_finite=False))


class Whitener:
    """Turns generalised least squares into ordinary least squares. With no `process`, it only applies the weights."""

    def __init__(self, weights: Array, process: ProcessNoise | None = None, strength: float = 0.0) -> None:
        self.weights, self.process, self._strength = weights, process, strength
        self._cholesky = process.cholesky(strength) if process else np.empty(0)

    def __call__(self, columns: Array) -> Array:
        """From columns [channel, sample, column] to rows whose sum of squares is χ², times the noise's variance.

        The first rows are the measurement noise, channel after channel. The innovations of the process noise follow.
        """
        count = columns.shape[2]
        weighted = columns * self.weights[..., None]
        if self.process is None:
            return np.asarray(weighted.reshape(-1, count))
        state = _solve(self._cholesky, self.process.back_project(weighted))
        state = state.reshape(-1, self.process.states_per_sample, count)
        measurement = weighted - (self.process.observation @ state).transpose(1, 0, 2)
        innovations = self.process.innovations(state) / math.sqrt(self._strength)
        return np.vstack((measurement.reshape(-1, count), innovations))

    def measurement_noise(self, residual: Array) -> Array:
        """The part of a residual [channel, sample] that process noise does not explain, weighted."""
        return self(residual[..., None])[: residual.size].reshape(residual.shape)


class Noise(NamedTuple):
    """The noise model that the residual of one fit leads to."""

    whitener: Whitener
    deviance: float
    """From the ordinary likelihood, as restricted ones cannot be compared between models."""
    covariance: Array
    """Of the fit's parameters."""
    variance: float
    """Of the weighted measurement noise."""


class _Trial(NamedTuple):
    """The likelihood at one strength."""

    strength: float
    restricted_deviance: float
    deviance: float
    variance: float
    inverse_information: Array

    @property
    def penalised_deviance(self) -> float:
        return self.restricted_deviance + (_AKAIKE_PENALTY if self.strength else 0.0)


class _Likelihood:
    """The likelihood of a linearised fit, as a function of the strength.

    `basis` has orthonormal columns that span the weighted Jacobian, and `residual` is one weighted column.
    """

    def __init__(self, basis: Array, residual: Array, process: ProcessNoise, least_variance: float) -> None:
        self._process, self._least_variance = process, least_variance
        self._readings, self._parameters = basis.shape
        columns = np.hstack((basis, residual))
        self._white_products = columns.T @ columns
        samples, channels = process.observation.shape[:2]
        self._projected = np.asfortranarray(process.back_project(columns.reshape(channels, samples, -1)))

    def at(self, strength: float) -> _Trial:
        # The products of the columns with one another under the inverse covariance, by Woodbury's identity.
        products, log_determinant = self._white_products, 0.0
        if strength:
            cholesky = self._process.cholesky(strength)
            products = products - self._projected.T @ _solve(cholesky, self._projected)
            log_determinant = self._process.log_determinant(cholesky, strength)
        information = products[:-1, :-1] + _ROUNDING * np.eye(self._parameters)
        inverse = np.linalg.inv(information)
        # The parameters would move under this noise model. The sum of squares is the one after that move.
        move = inverse @ products[:-1, -1]
        sum_of_squares = max(products[-1, -1] - products[-1, :-1] @ move, 0)
        freedom = max(self._readings - self._parameters, 1)
        variance = sum_of_squares / freedom + self._least_variance
        return _Trial(
            strength=strength,
            restricted_deviance=freedom * math.log(variance) + log_determinant + np.linalg.slogdet(information)[1],
            deviance=self._readings * math.log(variance * freedom) + log_determinant,
            variance=variance,
            inverse_information=inverse,
        )

    def scan(self, weakest: float) -> list[_Trial]:
        """No process noise first, then rising strengths until the best has been passed."""
        trials, strength = [self.at(0.0)], weakest
        while strength < _STRONGEST:
            previous = trials[-1].restricted_deviance
            if not previous < min(trial.restricted_deviance for trial in trials) + _PAST_THE_BEST:
                break
            trials.append(self.at(strength))
            gain = previous - trials[-1].restricted_deviance
            strength *= _LONG_STRIDE if gain > _STEEP else _SHORT_STRIDE
        return trials


def estimate_noise(
    residual: Array, jacobian: Array, *, weights: Array, process: ProcessNoise, least_variance: float
) -> Noise:
    """The noise model for a fit with a residual [channel, sample] and a Jacobian [channel, sample, parameter].

    `least_variance` is added to that of the measurement noise, so that an exact signal has a finite likelihood.
    """
    weigh = Whitener(weights)
    weighted = weigh(jacobian)
    sizes = np.linalg.norm(weighted, axis=0)
    sizes[sizes == 0] = 1  # a parameter with no effect keeps its column of zeros, and gets a huge error
    basis, singular, rows = np.linalg.svd(weighted / sizes, full_matrices=False)
    to_parameters = rows.T / np.maximum(singular, _ROUNDING) / sizes[:, None]

    # Over n samples a random walk reaches a variance of n × strength, and it shows once that exceeds 1/n.
    weakest = 1 / residual.shape[1] ** 2
    trials = _Likelihood(basis, weigh(residual[..., None]), process, least_variance).scan(weakest)
    best = min(trials, key=lambda trial: trial.penalised_deviance)

    # Averaging over the strengths that the data allow keeps the errors honest when the process noise is marginal.
    posterior = np.exp([(best.restricted_deviance - trial.restricted_deviance) / 2 for trial in trials])
    posterior[0] *= _PRIOR_OF_NONE
    covariance = sum(
        probability * trial.variance * trial.inverse_information
        for probability, trial in zip(posterior / posterior.sum(), trials, strict=True)
    )
    return Noise(
        whitener=Whitener(weights, process, best.strength) if best.strength else weigh,
        deviance=min(trial.deviance for trial in trials),
        covariance=to_parameters @ covariance @ to_parameters.T,
        variance=best.variance,
    )
