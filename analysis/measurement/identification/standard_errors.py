"""The errors of a fitted response, from the curvature of its sum of squares.

With J for the derivatives of the whitened errors by all the parameters, the covariance is σ² (J' J)⁻¹. The starting
states, the disturbances and the nonlinear terms are among those parameters, so their uncertainty counts too.
"""

import math

import numpy as np

from tdas.analysis.measurement.identification.objective import Objective
from tdas.analysis.measurement.identification.transfer import NUDGE, Transfer
from tdas.analysis.measurement.least_squares import PRECISION, Solution, covariance_root
from tdas.base.arrays import Array

_OTHER_PARAMETERS = 4  # a round allowance for the offset, the drift, and the terms that their priors mostly fix


def independent_errors(jacobian: Array, wanted: Array) -> Array:
    """Rows E such that E' E is the covariance of the `wanted` parameters, for noise of unit variance.

    Each row is one independent error, and there are as many as wanted parameters.
    """
    return np.asarray(np.linalg.qr(covariance_root(jacobian)[wanted].T, mode="r"))


def transfer_with_errors(objective: Objective, solution: Solution) -> Transfer:
    """The linear part of a fit in SI units: the best model, and one more for each independent error."""
    data, structure, searched = objective.data, objective.structure, len(solution.theta)
    sigma = _noise_size(objective, solution)
    jacobian = np.hstack(objective.derivatives(solution))
    if structure.has_direct:
        # Within one tick, and only there, latency can be traded for the direct term exactly. One more row says so.
        within_a_tick = np.zeros(jacobian.shape[1])
        within_a_tick[structure.states] = sigma / np.median(np.diff(data.writes))  # the latency follows the poles
        jacobian = np.vstack((jacobian, within_a_tick))

    # The parameters are θ and then the linear coefficients, of which only the residues and d are wanted.
    coefficients = objective.regressors.at(solution.theta).indices("residues", "direct")
    wanted = np.append(np.arange(searched), searched + coefficients)
    best = np.append(solution.theta, solution.linear)[wanted]
    models = np.vstack((best, best + NUDGE * sigma * independent_errors(jacobian, wanted)))
    poles, latency, residues, direct = np.hsplit(models, np.cumsum([structure.states, 1, structure.states]))

    gain = data.full / data.force_unit
    return Transfer(
        poles=structure.as_complex(poles) * data.omega,
        residues=structure.as_complex(residues) * gain * data.omega,
        direct=direct[:, 0] * gain if structure.has_direct else np.zeros(len(models)),
        latency=latency[:, 0] / data.omega,
    )


def _noise_size(objective: Objective, solution: Solution) -> float:
    """σ, from the sum of squares per degree of freedom. A state has a residue, and a starting value per piece."""
    data = objective.data
    parameters = len(solution.theta) + objective.structure.states * (1 + data.pieces) + _OTHER_PARAMETERS
    return math.sqrt(solution.cost / max(data.count - parameters, 1) + PRECISION**2)
