"""Choosing the terms of the model, by forward selection under the Bayesian information criterion (Schwarz 1978).

The model starts as one mode and an offset. Each round tries every way to add a term: another mode, a curved baseline,
a nonlinear correction, a chirp, or harmonics. These are screened by a few iterations each, and the most promising are
fitted in full. The first that lowers the criterion is kept. The search ends when none does.

Numbers with no reason beside them were chosen on the simulated benches.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tdas.analysis.measurement.free_modes.matrix_pencil import pencil_exponents, singular_vectors
from tdas.analysis.measurement.free_modes.model import Model, Parameters, Terms
from tdas.analysis.measurement.free_modes.process_noise import Whitener
from tdas.analysis.measurement.free_modes.regression import Regression, Samples, descend, regress
from tdas.analysis.measurement.least_squares import price
from tdas.analysis.measurement.signals.trace import Trace, strongest_period
from tdas.base.arrays import Array

MOST_NONLINEAR_ORDER = 2
_MOST_BASELINE_DEGREE = 2
_MOST_HARMONIC = 5
_SAMPLES_PER_MODE = 14  # a mode has four parameters, and the noise must still show
_FOLDS_FOR_NONLINEARITY = 1.0  # over a smaller change of amplitude, a nonlinear correction is just another rate
_FOLDS_AGAINST_CHIRP = 3.0  # over a larger one, a drift of the frequency is put down to the amplitude
_CYCLES_FOR_SHAPE = 2  # fewer show neither a chirp nor harmonics

_SEARCH_PENALTY = 1.3  # a factor on the criterion's penalty, because each term is picked as the best of many
_SCREENING_ITERATIONS = 4
_FITTED_IN_FULL = 3  # the most extensions in one round
_EXACT = 3.0  # times the least variance that is believed: such a fit leaves nothing to explain
_STEEPEST_GUESS = 20.0  # e-folds over the window
_MODE_ORDERS = (2, 1)  # of a mode that oscillates, and of one that does not


def select_model(samples: Samples, guess: complex, *, max_modes: int, modes_only: bool) -> Regression:
    """The fit with the terms that the data call for. `guess` is a rough exponent, per window length."""
    max_modes = min(max_modes, max(1, len(samples.t) // _SAMPLES_PER_MODE))
    vectors = singular_vectors(samples.t, samples.y / samples.swing, samples.step)
    guesses = [*(pencil_exponents(vectors, order, samples.step) for order in _MODE_ORDERS), np.array([guess])]
    starts = [Model.of(Parameters(exponents)) for exponents in guesses]
    best = regress(samples, _screened(samples, starts, samples.weights)[0])

    while best.noise.variance > _EXACT * samples.least_variance(best.noise.whitener.weights):
        extensions: list[Model] = []
        if len(best.model.terms.oscillates) < max_modes:
            extensions += _with_another_mode(samples, best, vectors)
        if not modes_only:
            extensions += [best.model.with_terms(terms) for terms in _with_another_term(best.model)]
        better = _first_improvement(samples, best, extensions, max_modes)
        if better is None:
            break
        best = better
    return best


def spectral_guess(trace: Trace) -> complex:
    """An exponent per window length, from the spectrum's peak and the rms of the first and the last third.

    It is a start for the fit that does not rest on the matrix pencil.
    """
    signal = trace.even(0)[1]
    third = max(len(signal) // 3, 1)
    early, late = signal[:third].std(), signal[-third:].std()
    omega = math.tau * (len(signal) - 1) / strongest_period(signal)
    if early == 0 or late == 0:  # a silent end
        return complex(_STEEPEST_GUESS * np.sign(late - early), omega)
    rate = 1.5 * math.log(late / early)  # the two thirds' centres lie 2/3 of the window apart
    return complex(np.clip(rate, -_STEEPEST_GUESS, _STEEPEST_GUESS), omega)


def can_show_nonlinearity(model: Model) -> bool:
    """Whether the first mode's amplitude changes enough for a nonlinear correction to be fitted."""
    return bool(abs(model.parameters.exponents[0].real) > _FOLDS_FOR_NONLINEARITY)


def _with_another_mode(samples: Samples, best: Regression, signal_vectors: Array) -> Iterator[Model]:
    """Two kinds of start: all modes found afresh in the signal, or one found in the residual and added."""
    terms, parameters = best.model.terms, best.model.parameters
    residual_vectors = singular_vectors(samples.t, best.residual / samples.swing, samples.step)
    for order in _MODE_ORDERS:
        yield Model.of(Parameters(pencil_exponents(signal_vectors, terms.order + order, samples.step)))
        added = pencil_exponents(residual_vectors, order, samples.step)
        yield Model.of(parameters._replace(exponents=np.append(parameters.exponents, added)), like=terms)


def _with_another_term(model: Model) -> Iterator[Terms]:
    terms, exponent = model.terms, model.parameters.exponents[0]
    for degree in range(terms.baseline_degree + 1, _MOST_BASELINE_DEGREE + 1):
        yield terms._replace(baseline_degree=degree)
    if terms.nonlinear_order < MOST_NONLINEAR_ORDER and can_show_nonlinearity(model):
        yield terms._replace(nonlinear_order=terms.nonlinear_order + 1)
    if exponent.imag > _CYCLES_FOR_SHAPE * math.tau:
        if not terms.has_chirp and abs(exponent.real) < _FOLDS_AGAINST_CHIRP:
            yield terms._replace(has_chirp=True)
        if terms.highest_harmonic < _MOST_HARMONIC:  # two at a time, as a symmetric circuit has no even ones
            yield terms._replace(highest_harmonic=terms.highest_harmonic + 2)


def _first_improvement(
    samples: Samples, best: Regression, extensions: Sequence[Model], max_modes: int
) -> Regression | None:
    ranked = _screened(samples, [best.model, *extensions], best.noise.whitener.weights)
    for terms, theta in ranked[:_FITTED_IN_FULL]:
        if terms == best.model.terms:  # the rest are less promising than no extension at all
            break
        if len(terms.oscillates) <= max_modes and terms.has_distinct_modes(theta):
            found = regress(samples, Model(terms, theta))
            is_better = _criterion(samples, found) < _criterion(samples, best)
            if is_better and found.model.terms.has_distinct_modes(found.model.theta):
                return found
    return None


def _screened(samples: Samples, starts: Sequence[Model], weights: Array) -> list[Model]:
    """Each start after a few iterations under white noise, sorted by the criterion with the best first."""
    readings, scored = samples.y.size, []
    for start in starts:
        estimate = descend(samples, start, Whitener(weights), iterations=_SCREENING_ITERATIONS)
        deviance = readings * math.log(estimate.cost + readings * samples.least_variance(weights))
        scored.append((deviance + _penalty(samples, start.terms), estimate.model))
    return [model for _, model in sorted(scored, key=lambda entry: entry[0])]


def _criterion(samples: Samples, found: Regression) -> float:
    return found.noise.deviance + _penalty(samples, found.model.terms)


def _penalty(samples: Samples, terms: Terms) -> float:
    return _SEARCH_PENALTY * price(terms.parameter_count(samples.channels), samples.y.size)
