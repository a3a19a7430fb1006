"""How many poles a response has, and whether it has a direct term.

Design takes every pole for real, so a further one must earn its place:

1. It makes the data likelier by more than the Bayesian information criterion asks.
2. The drive excites it: its residue stands clear of its error.
3. Where there are separate pieces, it returns in each group of them: fitted to the others, it predicts that group
   better than the model without it does.

Candidates are first screened by a score test, which needs no new fit.
"""

import dataclasses

import numpy as np

from tdas.analysis.measurement.identification.likelihood import Estimate
from tdas.analysis.measurement.identification.optimiser import bounds, descend, refit
from tdas.analysis.measurement.identification.response_model import ResponseModel, in_reading
from tdas.analysis.measurement.identification.standard_errors import error_root
from tdas.analysis.measurement.identification.statistical_tests import held_out_squares, is_nonzero, score_gains
from tdas.analysis.measurement.least_squares import price, triangle_of
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES
from tdas.base.arrays import Array

MOST_STATES = 6
_REAL_POLES = -np.geomspace(0.05, 6, 8)
_PAIRS = np.array([complex(-damping, 1) * ratio for ratio in np.geomspace(0.45, 3, 14) for damping in (0.04, 0.3)])
_TICK_SHIFTS = (-2, -1, 0, 1, 2)  # of the latency; it may have been standing in for a direct term
_PROMISING = 0.5  # of the price of its parameters: what a candidate must gain in the score test to be fitted
_MOST_GROUPS = 3
_STEPS = 8  # of the search, for a candidate
_SPLIT = 0.5  # of a real pole: the frequency with which it starts as a pair


def select_order(estimate: Estimate) -> Estimate:
    """Add poles and a direct term, one at a time, for as long as one earns its place."""
    while True:
        for starts in _promising(estimate):
            rival = min((descend(Estimate(start, estimate.data), _STEPS) for start in starts), key=_criterion)
            if _earns_its_place(rival, estimate):
                estimate = refit(_with_oscillation_first(rival))
                break
        else:
            return estimate


def _with_oscillation_first(estimate: Estimate) -> Estimate:
    """The nonlinear terms belong to the first mode, so that must be the pair that grows fastest."""
    model = estimate.model
    lead = int(np.where(model.turning, model.poles.real, -np.inf).argmax())
    if lead == 0:
        return estimate
    poles = np.append(model.poles[lead], np.delete(model.poles, lead))
    return Estimate(dataclasses.replace(model, poles=poles, terms=None), estimate.data)


def _parameters(model: ResponseModel) -> int:
    """Each state brings a part of a pole and a part of a residue."""
    return 2 * model.states + model.has_direct


def _criterion(estimate: Estimate) -> float:
    return estimate.deviance + price(_parameters(estimate.model), estimate.data.count)


def _promising(estimate: Estimate) -> list[list[ResponseModel]]:
    """The best further real pole, further pair and direct term, each if the score test speaks for it.

    The most promising comes first. Each is a list of the models from which to start.
    """
    model, data = estimate.model, estimate.data
    room = min(MOST_STATES, data.count // FEWEST_SAMPLES) - model.states
    low, high = bounds(model, data)
    kinds: list[list[tuple[ResponseModel, Array]]] = []
    if room >= 1:
        kinds.append([_with_pole(estimate, complex(pole)) for pole in _REAL_POLES if pole > low[0]])
    if room >= 2:
        pairs = _PAIRS * model.poles[0].imag
        kinds.append([_with_pole(estimate, pole) for pole in pairs if pole.imag < high[len(model.poles)]])
    if not model.has_direct:
        latencies = sorted({max(model.latency + shift * data.tick, 0.0) for shift in _TICK_SHIFTS})
        kinds.append([_with_direct(estimate, latency) for latency in latencies])

    promising = []
    for kind in filter(None, kinds):
        white = estimate.filter.whiten(in_reading(model, np.hstack([columns for _, columns in kind])))
        white = np.vstack((white, np.zeros((len(estimate.residual) - data.count, white.shape[1]))))
        gains = score_gains(estimate.free_jacobian, estimate.residual, np.hsplit(white, len(kind)))
        best = kind[int(np.argmax(gains))][0]
        cost = price(_parameters(best) - _parameters(model), data.count)
        if max(gains) > _PROMISING * cost:
            promising.append((max(gains) - cost, [best, *_merged(best, model)]))
    return [starts for _, starts in sorted(promising, key=lambda entry: -entry[0])]


def _merged(larger: ResponseModel, model: ResponseModel) -> list[ResponseModel]:
    """Two real poles cannot turn into a pair by themselves. So besides a second one, try a pair in their place."""
    real = np.flatnonzero(~model.turning)
    if larger.states != model.states + 1 or not len(real):
        return []
    nearest = real[np.argmin(np.abs(np.log(model.poles[real].real / larger.poles[-1].real)))]
    rate = (model.poles[nearest].real + larger.poles[-1].real) / 2
    return [dataclasses.replace(model, poles=np.append(np.delete(model.poles, nearest), rate * complex(1, -_SPLIT)))]


def _with_pole(estimate: Estimate, pole: complex) -> tuple[ResponseModel, Array]:
    """The model with one more pole, and what that could add to the readings."""
    model, data = estimate.model, estimate.data
    response = data.answer(pole, model.latency)
    larger = dataclasses.replace(model, poles=np.append(model.poles, pole))
    return larger, np.hstack((response.real, response.imag)) if pole.imag else response.real


def _with_direct(estimate: Estimate, latency: float) -> tuple[ResponseModel, Array]:
    data = estimate.data
    larger = dataclasses.replace(estimate.model, has_direct=True, latency=latency)
    return larger, data.held_force(latency)[:, None]


def _earns_its_place(rival: Estimate, simpler: Estimate) -> bool:
    model, data = rival.model, rival.data
    low, high = bounds(model, data)
    is_on_bound = bool(((model.theta <= low) | (model.theta >= high))[:-1].any())
    if is_on_bound or _criterion(rival) >= _criterion(simpler):
        return False
    return _is_excited(rival, simpler) and _predicts_better(rival, simpler)


def _is_excited(rival: Estimate, simpler: Estimate) -> bool:
    """The poles are held here. Their errors would hide a residue that is plainly there."""
    model = rival.model
    if model.states == simpler.model.states:
        chosen = rival.design.indices("direct")
    else:
        chosen = rival.design.indices("residues")[model.places(len(model.poles) - 1)]
    root = error_root(triangle_of(rival.matrix))[chosen]
    return is_nonzero(rival.coefficients[chosen], root @ root.T)


def _predicts_better(rival: Estimate, simpler: Estimate) -> bool:
    data = rival.data
    if data.pieces < 2:
        return True
    groups = data.piece % min(data.pieces, _MOST_GROUPS)

    def held_out_deviances(estimate: Estimate) -> Array:
        squares = held_out_squares(estimate.free_jacobian, estimate.residual, groups)
        return np.asarray(squares + np.bincount(groups, np.log(estimate.filter.variance)))

    return bool((held_out_deviances(rival) < held_out_deviances(simpler)).all())
