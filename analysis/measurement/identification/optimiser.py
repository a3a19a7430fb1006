"""The search for the likeliest response model.

It alternates between three things, each with the others held: the poles and the latency, by the method of Levenberg
and Marquardt; the variances of the noise; and the nonlinear terms, which follow from the estimated oscillation.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tdas.analysis.measurement.identification.kalman import KalmanFilter
from tdas.analysis.measurement.identification.likelihood import Estimate
from tdas.analysis.measurement.identification.noise_model import Noise, Source, likelier_variances
from tdas.analysis.measurement.identification.nonlinear_terms import nonlinear_terms
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.identification.priors import marginal_deviance
from tdas.analysis.measurement.identification.response_model import (
    NONLINEAR_BLOCKS,
    ResponseModel,
    in_mode,
    system_of,
)
from tdas.analysis.measurement.least_squares import solve, triangle_of
from tdas.analysis.measurement.signals.spectral_lines import find_lines
from tdas.base.arrays import Array

_FASTEST_GROWTH = 1.0  # over ω; no delayed feedback holds more
_LOWEST_FREQUENCY, _HIGHEST_FREQUENCY = 0.05, 0.9  # of ω, and of the Nyquist frequency
_LOWEST_OSCILLATION = 0.2  # of ω, for the first pair; ω is a rough value of its frequency
_QUICKEST_POLE = 15.0  # over ω; a quicker one cannot be told from latency
_FEWEST_E_FOLDS = 3.0  # of a real pole within a piece; a slower one is a drift
_LONGEST_LATENCY = 3 * math.tau
_LATENCY_GRID = math.tau / 24  # an eighth of the probe's shortest wave
_STRAYED = 0.4  # of ω: a pole so far from every guess is checked by a second search
_CONVERGED = 0.05  # of the deviance: a step that gains less, a quarter of an error, is the last
_DAMPINGS = (0.0, 1e-3, 0.03, 1.0, 30.0)  # that are tried in turn, in units of each parameter's own curvature
_SETTLED, _SETTLED_PER_READING = 2.0, 0.002  # of the deviance: a pass that changes it by less is the last
_MOST_PASSES = 8
_DIVERGED = 1.3  # times the amplitude before; a correction that large is no longer a small term
_OUTLIER = 4.0  # standard deviations; Gaussian noise goes further 6 times in 100,000
_UNEVEN = 1.5  # times the usual length of an exchange: if some take longer, the computer disturbs the loop


def fit_one_pair(data: Observations, guesses: Sequence[complex], longest_latency: float) -> Estimate:
    """Fit a single mode, from the best of some guesses at its pole."""
    noise, latencies = Noise.first_guess(data), np.arange(0, longest_latency, _LATENCY_GRID)
    found = _search(data, guesses, noise, latencies)
    if min(abs(found.model.poles[0] - guess) for guess in guesses) < _STRAYED:
        return found
    # Under control and with no probe, a forgiving filter lets quite different plants explain the same decay.
    variances = np.minimum(noise.variances, noise.variances[Source.METER])
    strict = _search(data, guesses, noise._replace(variances=variances), latencies)
    return min(found, strict, key=lambda estimate: estimate.deviance)


def _search(data: Observations, guesses: Sequence[complex], noise: Noise, latencies: Array) -> Estimate:
    starts = [_with_best_latency(Estimate(ResponseModel(np.array([p]), 0.0, noise), data), latencies) for p in guesses]
    estimate = min((descend(start, 4) for start in starts), key=lambda estimate: estimate.deviance)
    estimate = descend(Estimate(_with_likelier_noise(estimate), data), 4)
    rival = _with_best_latency(estimate, latencies)  # the better pole and noise may tell another story
    if abs(rival.model.latency - estimate.model.latency) > _LATENCY_GRID:
        estimate = min(estimate, descend(rival, 4), key=lambda estimate: estimate.deviance)
    return refit(estimate)


def fit_from(data: Observations, poles: Array, latency: float, has_direct: bool) -> Estimate:
    """Fit a model of a known order, from values that are already near."""
    model = ResponseModel(poles, latency, Noise.first_guess(data), has_direct)
    start = Estimate(model.at(np.clip(model.theta, *bounds(model, data))), data)
    return refit(Estimate(_with_likelier_noise(descend(start, 2)), data))


def refit(estimate: Estimate) -> Estimate:
    """Alternate until the deviance no longer changes."""
    for _ in range(_MOST_PASSES):
        before = estimate.deviance
        estimate = Estimate(_with_likelier_noise(estimate), estimate.data)
        estimate = descend(_with_new_terms(estimate), 4)
        if abs(estimate.deviance - before) < max(_SETTLED, _SETTLED_PER_READING * estimate.data.count):
            break
    return estimate


def bounds(model: ResponseModel, data: Observations) -> tuple[Array, Array]:
    """Of `theta`."""
    poles, pairs, nyquist = len(model.poles), int(model.turning.sum()), math.pi / data.step
    highest_rates = np.where(model.turning, _FASTEST_GROWTH, -_FEWEST_E_FOLDS / data.ages.max())
    low = np.concatenate((np.full(poles, -min(nyquist, _QUICKEST_POLE)), np.full(pairs, _LOWEST_FREQUENCY), [0.0]))
    low[poles] = _LOWEST_OSCILLATION
    high = np.concatenate((highest_rates, np.full(pairs, _HIGHEST_FREQUENCY * nyquist), [_LONGEST_LATENCY]))
    return low, high


def descend(estimate: Estimate, steps: int) -> Estimate:
    """Move the poles and the latency downhill, for up to so many steps."""
    data = estimate.data
    low, high = bounds(estimate.model, data)
    for _ in range(steps):
        theta = estimate.model.theta
        # The last rows of this factor hold what a change of the linear coefficients cannot imitate.
        triangle = triangle_of(np.column_stack((estimate.matrix, estimate.slopes, estimate.residual)))
        slopes, wanted = np.hsplit(triangle[-len(theta) - 1 : -1, -len(theta) - 1 :], [-1])
        downhill = (slopes.T @ wanted)[:, 0]
        slopes = np.where(((theta <= low) & (downhill < 0)) | ((theta >= high) & (downhill > 0)), 0.0, slopes)
        for damping in _DAMPINGS:
            damped = np.vstack((slopes, math.sqrt(damping) * np.diag(np.linalg.norm(slopes, axis=0))))
            move = solve(damped, np.append(wanted, np.zeros(len(theta))))
            if np.linalg.norm(slopes @ move) ** 2 < _CONVERGED:
                return estimate
            trial = Estimate(estimate.model.at(np.clip(theta + move, low, high)), data)
            if trial.deviance < estimate.deviance:
                break
        else:
            return estimate
        gain, estimate = estimate.deviance - trial.deviance, trial
        if gain < _CONVERGED:
            break
    return estimate


def _with_best_latency(estimate: Estimate, latencies: Array) -> Estimate:
    """Try a grid of latencies for a single mode. They all share one filter, which makes this quick."""
    model, data = estimate.model, estimate.data
    pushes = np.hstack([data.pushes(model.poles[0], latency) for latency in latencies])
    white = estimate.filter.whiten(in_mode(model, 0, pushes))
    rows = estimate.matrix[: data.count]
    readings = estimate.innovations + rows @ estimate.coefficients
    others = np.hstack((rows[:, estimate.design.indices("disturbances")], estimate.slopes[: data.count, :-1]))
    misfits = [
        abs(triangle_of(np.column_stack((others, white[:, place :: len(latencies)], readings)))[-1, -1])
        for place in range(len(latencies))
    ]
    return Estimate(dataclasses.replace(model, latency=float(latencies[np.argmin(misfits)])), data)


def _with_likelier_noise(estimate: Estimate) -> ResponseModel:
    model, data = estimate.model, estimate.data
    z = estimate.modes(estimate.states.predicted)[:, 0]
    noise = model.noise.following(data, z, complex(estimate.residues[0]), model.latency)
    if data.write_spans.max() > _UNEVEN:
        noise = noise._replace(outliers=np.maximum(noise.outliers * (estimate.innovations / _OUTLIER) ** 2, 1.0))

    def innovations_for(variances: Array) -> tuple[Array, Array]:
        trial = dataclasses.replace(model, noise=noise._replace(variances=variances))
        kalman = KalmanFilter(system_of(trial, data))
        return kalman.whiten(estimate.unexplained[None])[:, 0], kalman.variance

    sources = [source for source in Source if source != Source.OTHER_MODES or len(model.poles) > 1]
    variances = likelier_variances(innovations_for, noise.variances, sources, data.swing)
    lines = model.lines
    if not lines:
        found = find_lines(data.time, estimate.innovations, data.step / data.omega)
        lines = tuple(line for line in found if not line.is_near(data.omega / math.tau))
    return dataclasses.replace(model, noise=noise._replace(variances=variances), lines=lines)


def _with_new_terms(estimate: Estimate) -> Estimate:
    """Rebuild the nonlinear terms from the estimated oscillation, and give them the priors that the data allow."""
    model, data = estimate.model, estimate.data
    before, after = (estimate.modes(states)[:, 0] for states in estimate.states[:2])
    midway = np.roll(after, 1) * np.exp(model.poles[0] * data.intervals / 2)
    midway = (midway + before * np.exp(-model.poles[0] * data.intervals / 2)) / 2
    terms = nonlinear_terms(data, before, np.where(data.is_first, 0.0, midway), complex(estimate.residues[0]))
    wide = Estimate(dataclasses.replace(model, terms=terms), data)

    rows, chosen = wide.matrix[: data.count], wide.design.indices(*NONLINEAR_BLOCKS)
    others = np.hstack((wide.slopes[: data.count], np.delete(rows, chosen, axis=1)))
    readings = wide.innovations + rows[:, chosen] @ wide.coefficients[chosen]
    groups = np.concatenate((np.tile(terms.motion.groups, 2), np.tile(terms.drive.groups, 2), terms.reading.groups))
    prior = model.prior.updated(marginal_deviance(rows[:, chosen], others, readings, data.count), groups)

    # In a series that diverges the terms cancel each other, and z outgrows the signal.
    largest = _DIVERGED * max(np.abs(after).max(), np.ptp(data.y) / 2)
    while True:
        estimate = Estimate(dataclasses.replace(model, terms=terms, prior=prior), data)
        if not prior.can_narrow or np.abs(estimate.modes(estimate.states.filtered)[:, 0]).max() < largest:
            return estimate
        prior = prior.narrowed()
