"""The tests that choose between fitted responses. Each is a function of plain numbers, and knows of no fit."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import SIGNIFICANT, solve, triangle_of
from tdas.base.arrays import Array

_FALSE_ALARM = 1e-4  # a candidate is the best of some fifty, so chance must favour it far more rarely than 1 in 100
_AGREEMENT = 2.0  # standard errors; two independent estimates of one value differ by more 1 time in 20


def score_gains(jacobian: Array, residual: Array, candidates: Sequence[Array]) -> list[float]:
    """The score test (Rao 1948): by how much each set of further columns would lower a fit's sum of squares.

    The null hypothesis is that their coefficients are zero. A gain is then χ², with one degree of freedom a column.
    """
    basis = np.linalg.qr(jacobian)[0]
    left = residual - basis @ (basis.T @ residual)
    gains = []
    for columns in candidates:
        new = columns - basis @ (basis.T @ columns)
        gains.append(float(left @ new @ np.linalg.lstsq(new, left)[0]))
    return gains


def is_nonzero(values: Array, covariance: Array) -> bool:
    """Wald's test. The null hypothesis is that Gaussian estimates with this covariance are all of zero."""
    statistic = values @ np.linalg.lstsq(covariance, values)[0]
    return bool(scipy.special.chdtrc(len(values), statistic) < _FALSE_ALARM)


def left_out_moves(jacobian: Array, residual: Array, groups: Array) -> Array:
    """How a least-squares fit moves when one group of its rows is left out, to first order, as [group, parameter].

    `groups` numbers the first rows from 0. Any further rows are priors, which always stay.
    """
    rows = np.column_stack((jacobian, residual))
    count = int(groups.max()) + 1
    factors = [triangle_of(rows[: len(groups)][groups == group]) for group in range(count)]
    moves = []
    for group in range(count):
        others = np.vstack((*factors[:group], *factors[group + 1 :], rows[len(groups) :]))
        moves.append(solve(others[:, :-1], others[:, -1]))
    return np.array(moves)


def held_out_squares(jacobian: Array, residual: Array, groups: Array) -> Array:
    """Cross-validation: each group's sum of squares under the fit to all the others."""
    moves = left_out_moves(jacobian, residual, groups)
    errors = residual[: len(groups)] - (jacobian[: len(groups)] * moves[groups]).sum(axis=1)
    return np.bincount(groups, errors**2)


def has_unit_variance(errors: Array) -> bool:
    """A one-sided χ² test. The null hypothesis is that the errors are independent and Gaussian, with variance 1.

    Their mean square is then 1 ± √(2/n). The test fails if it lies significantly above that.
    """
    return bool((errors**2).mean() < 1 + SIGNIFICANT * math.sqrt(2 / len(errors)))


def agree(difference: float, first_error: float, second_error: float) -> bool:
    """A two-sided z test. The null hypothesis is that two independent estimates are of the same value."""
    return abs(difference) <= _AGREEMENT * math.hypot(first_error, second_error)
