"""Fitting a model whose terms are given, by feasible generalised least squares.

The parameters are first fitted as if the noise were white. The residual then gives a noise model: the noise of each
channel, its growth with the amplitude, and process noise. If that changes anything, the fit is repeated under it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement import least_squares
from tdas.analysis.measurement.free_modes.model import Model, Parameters, Terms
from tdas.analysis.measurement.free_modes.modes import energies
from tdas.analysis.measurement.free_modes.noise import loudness_weights
from tdas.analysis.measurement.free_modes.process_noise import Noise, ProcessNoise, Whitener, estimate_noise
from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.trace import Trace, sines
from tdas.base.arrays import Array

FASTEST_RATE = 1.5
"""In e-folds from one sample to the next. A quicker mode cannot be told from a single odd reading."""
_HIGHEST_OMEGA = 0.999 * math.pi  # rad per sample: at the Nyquist frequency itself the sine vanishes
_LOWEST_OMEGA = 1e-2  # rad per window: and so it does at zero
_LARGEST_CORRECTION = math.tau  # a nonlinear correction or a chirp of more than a cycle is not a small one

_MOST_SAMPLES = 4000  # it bounds the cost; a longer window is represented by bursts that are spread evenly over it
_BURSTS = 8
_ITERATIONS = (25, 8)  # the most that are spent under white noise, and then under the noise model
_NOISY_MODES = 2  # only the strongest so many carry process noise, which bounds the cost
_ROUNDING_NOISE = 100 * PRECISION  # of the swing: a smaller residual is arithmetic, with no structure worth modelling


class Samples(NamedTuple):
    """One window of a trace, in the model's units: time runs from 0 to 1, and the mean is removed."""

    t: Array
    y: Array
    """[channel, sample]"""
    step: float
    """The typical interval of t."""
    weights: Array
    """[channel, sample], before anything is known about the noise."""
    swing: Array
    """[channel, 1]: the largest |y|, which is never zero."""
    mean: Array
    start: float
    """In s."""
    span: float
    """In s."""
    lines: Sequence[float]
    """The frequencies in Hz of steady lines, such as hum. Each is fitted as a sine beside the model."""

    @classmethod
    def of(cls, trace: Trace, lines: Sequence[float]) -> "Samples | None":
        """None if a channel is silent."""
        kept = trace
        if len(trace.time) > _MOST_SAMPLES:
            length = _MOST_SAMPLES // _BURSTS
            firsts = np.linspace(0, len(trace.time) - length, _BURSTS).astype(int)
            kept = trace.part(np.unique(firsts[:, None] + np.arange(length)))
        start, mean = float(trace.time[0]), trace.values.mean(axis=0)
        y = (kept.values - mean).T
        swing = np.abs(y).max(axis=1, keepdims=True)
        if not swing.all():
            return None
        return cls(
            t=(kept.time - start) / trace.span,
            y=y,
            step=trace.step / trace.span,
            weights=np.sqrt(kept.counts / kept.counts.mean()) / swing,
            swing=swing,
            mean=mean,
            start=start,
            span=trace.span,
            lines=lines,
        )

    @property
    def channels(self) -> int:
        """How many there are."""
        return len(self.y)

    def columns(self, model: Model, t: Array) -> Array:
        """The design matrix of one channel: the model's columns, then a cosine and a sine for each line."""
        lines = [sines(frequency * self.span * t)[:, :2] for frequency in self.lines]
        return np.hstack((model.terms.columns(model.theta, t), *lines))

    def design(self, model: Model) -> Array:
        """[channel, sample, column], in which each channel has columns of its own."""
        single = self.columns(model, self.t)
        if self.channels == 1:
            return single[None]
        return np.kron(np.eye(self.channels)[:, None, :], single)

    def least_variance(self, weights: Array) -> float:
        """The variance of the weighted residual below which no recording is believed."""
        return float(PRECISION * (weights * self.swing).mean()) ** 2


class Estimate(NamedTuple):
    """The result of least squares under a fixed noise model."""

    model: Model
    linear: Array
    """[channel, column]"""
    cost: float
    """The sum of squares of the whitened residual."""


class Regression(NamedTuple):
    """An estimate, with the noise model that its residual gives."""

    estimate: Estimate
    residual: Array
    """[channel, sample]"""
    noise: Noise

    @property
    def model(self) -> Model:
        """The terms and their fitted parameters."""
        return self.estimate.model


def regress(samples: Samples, start: Model) -> Regression:
    """Fit the parameters and the noise model in turn. The strongest mode is put first, where the terms allow it."""
    model, whitener = start, Whitener(samples.weights)
    for iterations in _ITERATIONS:
        estimate = descend(samples, model, whitener, iterations=iterations)
        residual = samples.y - samples.design(estimate.model) @ estimate.linear.ravel()
        noise = _noise_model(samples, estimate, residual)
        is_unchanged = noise.whitener.process is None and np.allclose(noise.whitener.weights, whitener.weights)
        model, whitener = estimate.model, noise.whitener
        if is_unchanged:
            break

    by_strength = np.argsort(-mode_energies(samples, estimate))
    if by_strength[0] != 0 and not model.terms.singles_out_first_mode:
        reordered = Model.of(Parameters(model.parameters.exponents[by_strength]), like=model.terms)
        estimate = descend(samples, reordered, whitener, iterations=0)
        noise = _noise_model(samples, estimate, residual)
    return Regression(estimate, residual, noise)


def descend(samples: Samples, start: Model, whiten: Whitener, *, iterations: int) -> Estimate:
    """Least squares under a fixed noise model. With no iterations, only the linear coefficients are solved for."""
    terms = start.terms
    data = whiten(samples.y[..., None])[:, 0]

    def problem(theta: Array) -> tuple[Array, Array]:
        return whiten(samples.design(Model(terms, theta))), data

    def slopes(at: least_squares.Solution) -> Array:
        return whiten(terms.slopes(at.theta, samples.t, at.linear.reshape(samples.channels, -1)))

    low, high = _bounds(terms, len(start.theta), samples.step)
    found = least_squares.refine(problem, start.theta, low=low, high=high, rounds=iterations, exact=slopes)
    return Estimate(Model(terms, found.theta), found.linear.reshape(samples.channels, -1), found.cost)


def mode_energies(samples: Samples, estimate: Estimate) -> Array:
    """The energy of each mode, with every channel scaled to its swing."""
    terms, theta = estimate.model
    return energies(terms.waves(theta, samples.t), terms.amplitudes(estimate.linear).T / samples.swing.T)


def _bounds(terms: Terms, parameters: int, step: float) -> tuple[Array, Array]:
    """The lowest and the highest θ."""
    rates, omegas = slice(len(terms.oscillates)), slice(len(terms.oscillates), terms.order)
    high = np.full(parameters, _LARGEST_CORRECTION)
    high[rates] = FASTEST_RATE / step
    high[omegas] = _HIGHEST_OMEGA / step
    low = -high
    low[omegas] = _LOWEST_OMEGA
    return low, high


def _noise_model(samples: Samples, estimate: Estimate, residual: Array) -> Noise:
    terms, theta = estimate.model
    amplitudes = terms.amplitudes(estimate.linear).T  # [mode, channel]

    # Each channel is weighted by its own noise. The weights keep their geometric mean, so that likelihoods compare.
    scatter = np.maximum(residual.std(axis=1, keepdims=True) / samples.swing, PRECISION)
    weights = samples.weights * np.exp(np.log(scatter).mean()) / scatter
    if scatter[0] > _ROUNDING_NOISE:
        envelope = np.abs(terms.waves(theta, samples.t) @ amplitudes[:, 0])
        weights = weights * loudness_weights(residual[0], envelope)

    strongest = np.argsort(-mode_energies(samples, estimate))[:_NOISY_MODES]
    exponents = estimate.model.parameters.exponents
    process = ProcessNoise(samples.t, exponents[strongest], shapes=amplitudes[strongest], weights=weights)
    jacobian = np.concatenate((terms.slopes(theta, samples.t, estimate.linear), samples.design(estimate.model)), axis=2)
    return estimate_noise(
        residual, jacobian, weights=weights, process=process, least_variance=samples.least_variance(weights)
    )
