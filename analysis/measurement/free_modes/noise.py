"""The noise under a fit: the meter's, which is white, and the circuit's, which shakes the modes themselves.

Noise in the circuit makes a mode's amplitude wander, which a fit that assumes white residuals takes for
signal. Here each mode carries a random part z' = Λ z + white noise. Its precision matrix is banded, so the
likelihood is exact and costs time in proportion to the samples, even or not.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.base.arrays import Array


class Shaking:
    """The random parts of some modes. The state holds, per sample, each mode's real and imaginary part."""

    def __init__(self, time: Array, exponents: Array, shapes: Array, weights: Array) -> None:
        samples, self.width = len(time), 2 * len(exponents)
        steps = np.diff(time)[:, None]
        scale = np.sqrt(np.median(steps) / steps)
        # An innovation is u z[k] - v z[k-1]. A growing mode's run backwards: that differs only by a multiple
        # of the mode itself, and stays bounded.
        grows = exponents.real > 0
        self._u, self._v = (scale * np.exp(-exponents * steps * grows), scale * np.exp(exponents * steps * ~grows))
        self._pinned = (np.where(grows, samples - 1, 0), np.arange(len(exponents)))
        self.log_determinant = 2 * self.width * float(np.log(scale).sum())
        diagonal = np.zeros((samples, len(exponents)))
        diagonal[1:] += np.abs(self._u) ** 2
        diagonal[:-1] += np.abs(self._v) ** 2
        diagonal[self._pinned] += 1
        link, d = -self._u.conj() * self._v, self.width
        prior = np.zeros((d + 2, samples, d))
        prior[0], prior[d, :-1] = diagonal.repeat(2, axis=1), link.real.repeat(2, axis=1)
        prior[d + 1, :-1, ::2], prior[d - 1, :-1, 1::2] = link.imag, -link.imag

        shapes = shapes / (np.linalg.norm(shapes * weights.mean(axis=1), axis=1, keepdims=True) + 1e-300)
        self.seen = weights.T[..., None] * np.stack((shapes.real, -shapes.imag), 1).reshape(d, -1).T
        """[sample, channel, state]: what the weighted channels show of the state."""
        gram, data = self.seen.mT @ self.seen, np.zeros_like(prior)
        for offset in range(d):
            data[offset, :, : d - offset] = np.diagonal(gram, -offset, 1, 2)
        self._prior, self._data = prior.reshape(d + 2, -1), data.reshape(d + 2, -1)

    def factor(self, strength: float) -> Array:
        """The Cholesky factor of the state's precision, given the data."""
        return np.asarray(
            scipy.linalg.cholesky_banded(self._prior / strength + self._data, lower=True, check_finite=False)
        )

    def gather(self, columns: Array) -> Array:
        """From weighted columns [channel, sample, column] to the state's space."""
        return np.asarray((self.seen.mT @ columns.transpose(1, 0, 2)).reshape(-1, columns.shape[2]))

    def innovations(self, state: Array) -> Array:
        """The kicks that make a state [sample, state, column], as rows."""
        z = state[:, ::2] + 1j * state[:, 1::2]
        kicks = self._u[..., None] * z[1:] - self._v[..., None] * z[:-1]
        rows = np.vstack((kicks.reshape(-1, z.shape[2]), z[self._pinned]))
        return np.vstack((rows.real, rows.imag))


def _solve(factor: Array, right: Array) -> Array:
    return np.asarray(scipy.linalg.cho_solve_banded((factor, True), right, check_finite=False))


class Whitener:
    """Turns columns [channel, sample, column] into rows whose plain sum of squares is the right one."""

    def __init__(self, weights: Array, shaking: Shaking | None = None, strength: float = 0.0) -> None:
        self.weights, self.shaking, self._strength = weights, shaking, strength
        self._factor = shaking.factor(strength) if shaking else np.empty(0)

    def __call__(self, columns: Array) -> Array:
        """The first rows are what is left for the meter, channel after channel. The kicks follow."""
        columns, count = columns * self.weights[..., None], columns.shape[2]
        if self.shaking is None:
            return np.asarray(columns.reshape(-1, count))
        state = _solve(self._factor, self.shaking.gather(columns)).reshape(-1, self.shaking.width, count)
        left = columns - (self.shaking.seen @ state).transpose(1, 0, 2)
        return np.vstack((left.reshape(-1, count), self.shaking.innovations(state) / math.sqrt(self._strength)))

    def meter(self, residual: Array) -> Array:
        """The meter's part of a residual [channel, sample], weighted."""
        return self(residual[..., None])[: residual.size].reshape(residual.shape)


class Noise(NamedTuple):
    """What the residual of one fit says."""

    whitener: Whitener
    deviance: float
    """-2 log likelihood, up to a constant. Unrestricted, so that models can be compared."""
    covariance: Array
    variance: float


def assess(weights: Array, residual: Array, jacobian: Array, shaking: Shaking, floor: float) -> Noise:
    """Find the shaking's strength for a linearised fit, by restricted likelihood.

    `floor` is the least variance to believe.
    """
    j, r = (Whitener(weights)(columns) for columns in (jacobian, residual[..., None]))
    sizes = np.linalg.norm(j, axis=0) + 1e-300
    q, singular, rows = np.linalg.svd(j / sizes, full_matrices=False)
    back = rows.T / np.maximum(singular, 1e-13) / sizes[:, None]
    both = np.hstack((q, r))
    plain, gathered = both.T @ both, np.asfortranarray(shaking.gather(both.reshape(*residual.shape, -1)))
    freedom = max(len(r) - q.shape[1], 1)

    def judge(strength: float) -> tuple[float, float, float, float, Array]:
        gram, volume = plain, 0.0
        if strength:
            factor = shaking.factor(strength)
            gram = plain - gathered.T @ _solve(factor, gathered)
            volume = 2 * np.log(factor[0]).sum() + factor.shape[1] * math.log(strength) - shaking.log_determinant
        information = gram[:-1, :-1] + 1e-13 * np.eye(q.shape[1])
        inverse = np.linalg.inv(information)
        step = inverse @ gram[:-1, -1]
        variance = max(gram[-1, -1] - gram[-1, :-1] @ step, 0) / freedom + floor
        restricted = freedom * math.log(variance) + volume + np.linalg.slogdet(information)[1]
        return restricted, len(r) * math.log(variance * freedom) + volume, strength, variance, inverse

    trials = [judge(0.0)]
    strength = 1 / residual.shape[1] ** 2
    while strength < 1e4 and trials[-1][0] < min(trial[0] for trial in trials) + 12:
        trials.append(judge(strength))
        # Long strides while the likelihood climbs steeply, short ones near its top.
        strength *= 8 if trials[-2][0] - trials[-1][0] > 60 else 2.5
    least, _, strength, variance, _ = min(trials, key=lambda trial: trial[0] + 2 * (trial[2] > 0))
    # Averaging over the strengths that the data allow keeps the errors honest when the shaking is marginal.
    belief = np.exp([(least - trial[0]) / 2 for trial in trials]) * ([5] + [1] * (len(trials) - 1))
    covariance = sum(share * trial[3] * trial[4] for share, trial in zip(belief / belief.sum(), trials, strict=True))
    whitener = Whitener(weights, shaking if strength else None, strength)
    return Noise(whitener, min(trial[1] for trial in trials), back @ covariance @ back.T, variance)


def correlation(residual: Array) -> float:
    """The correlation of neighbouring samples, of an array [channel, sample]."""
    return float((residual[:, 1:] * residual[:, :-1]).sum() / ((residual**2).sum() + 1e-300))


def excess_near(white: Array, cycles: float) -> float:
    """How much more noise than average lies near a frequency, given in cycles per window. At least 1."""
    power = (np.abs(np.fft.rfft(white, axis=1)) ** 2).mean(axis=0)[1:]
    near = power[np.argsort(np.abs(np.arange(1, len(power) + 1) - cycles))[: max(24, int(cycles))]]
    ratio = float(near.mean() / (power.mean() + 1e-300))
    return ratio if ratio > 1 + 2 / math.sqrt(near.size) else 1.0


def loudness_weights(residual: Array, amplitude: Array) -> Array:
    """Weights for noise whose variance is a + b amplitude². They are all 1 unless b is significant.

    Their geometric mean is 1, so that likelihoods with different weights can be compared.
    """
    power, squares = (amplitude / (amplitude.max() + 1e-300)) ** 2, residual**2 + 1e-300
    variances = 1 + np.append(0.0, np.geomspace(1, 1e6, 19))[:, None] * power
    variances /= np.exp(np.log(variances).mean(axis=1, keepdims=True))
    deviances = len(residual) * np.log((squares / variances).mean(axis=1))
    deviances[0] -= SIGNIFICANT**2
    return np.asarray(variances[deviances.argmin()] ** -0.5)
