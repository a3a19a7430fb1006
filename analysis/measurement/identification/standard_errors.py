"""The errors of a fitted response: those of the fit itself, and the scatter between its separate pieces."""

import math

import numpy as np
import scipy

from tdas.analysis.measurement.identification.likelihood import Estimate
from tdas.analysis.measurement.identification.statistical_tests import left_out_moves
from tdas.analysis.measurement.identification.transfer import NUDGE, Transfer
from tdas.analysis.measurement.least_squares import triangle_of
from tdas.base.arrays import Array

_FEWEST_PIECES = 3  # for their scatter to say anything


def error_root(triangle: Array) -> Array:
    """A matrix S for which S Sᵀ is the covariance, from the triangular factor of the Jacobian."""
    return np.asarray(scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)), check_finite=False))


def transfer_with_errors(estimate: Estimate) -> Transfer:
    """With the errors that follow from the curvature of the likelihood."""
    root = error_root(triangle_of(_bounded_jacobian(estimate)))[: _count(estimate)]
    misfit = max(float(np.sqrt(np.mean(estimate.innovations**2))), 1.0)
    return _transfer(estimate, triangle_of(root.T) * misfit)


def transfer_with_scatter(estimate: Estimate) -> Transfer | None:
    """With the errors that leaving out one piece at a time gives (the jackknife). None if there are too few pieces."""
    data, jacobian = estimate.data, _bounded_jacobian(estimate)
    if data.pieces < _FEWEST_PIECES:
        return None
    residual = np.pad(estimate.residual, (0, len(jacobian) - len(estimate.residual)))
    moves = left_out_moves(jacobian, residual, data.piece)[:, : _count(estimate)]
    return _transfer(estimate, (moves - moves.mean(axis=0)) * math.sqrt((data.pieces - 1) / data.pieces))


def _count(estimate: Estimate) -> int:
    """How many of the parameters are the plant's: `theta`, the residues, and the direct term if there is one."""
    return len(estimate.model.theta) + len(estimate.design.indices("residues", "direct"))


def _bounded_jacobian(estimate: Estimate) -> Array:
    """With further rows for what is known without the data, so that no error is absurdly large.

    A pole is off by no more than its own size. And the latency can be traded for the direct term exactly, but only
    within one tick.
    """
    model, jacobian = estimate.model, estimate.jacobian
    sizes = np.abs(model.poles)
    latency = estimate.data.tick if model.has_direct else math.inf
    widths = np.concatenate((sizes, sizes[model.turning], [latency]))
    return np.vstack((jacobian, np.eye(len(widths), jacobian.shape[1]) / widths[:, None]))


def _transfer(estimate: Estimate, errors: Array) -> Transfer:
    """The best model, and one for each row of independent errors of the plant's parameters."""
    model, data = estimate.model, estimate.data
    best = np.append(model.theta, estimate.coefficients)[: _count(estimate)]
    values = best + NUDGE * np.vstack((np.zeros(len(best)), errors))
    theta, residues, direct = np.hsplit(values, [model.states + 1, 2 * model.states + 1])
    gain = data.full / data.force_unit
    return Transfer(
        poles=model.modes_of(theta) * data.omega,
        residues=model.modes_of(residues) * gain * data.omega,
        direct=direct.sum(axis=1) * gain,
        latency=theta[:, -1] / data.omega,
    )
