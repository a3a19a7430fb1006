"""A circuit's linear response to a known force, by the prediction-error method (Ljung, System Identification, 1999).

`fit_response` is the only way into the estimator, and `Response` is all that comes out. Its parts are:

    observations       the readings and forces, in scaled units
    response_model     the model, as blocks of `regressors`, some of which hold the `nonlinear_terms`
    noise_model        the filter and the weights that make the noise white
    priors             how large the nonlinear terms may be
    objective          the sum of squares that these three make together
    optimiser          the search for its minimum
    order_selection    how many poles there are, by one of the `statistical_tests`
    standard_errors    the errors of the result
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdas.analysis.measurement.identification.observations import Observations, Piece
from tdas.analysis.measurement.identification.optimiser import fit_one_pair
from tdas.analysis.measurement.identification.order_selection import select_order
from tdas.analysis.measurement.identification.standard_errors import transfer_with_errors
from tdas.analysis.measurement.identification.transfer import Transfer
from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.record import Record
from tdas.base.arrays import Array

PER_PERIOD = 48
"""Readings are worth averaging down to so many; that changes the response by under 0.1 %."""
SLOW_GROWTH = 0.05
"""A growth rate over omega to start from, where none is known."""


@dataclass(frozen=True)
class Response:
    """A fitted response, in the units of its record."""

    transfer: Transfer
    """The linear part, with its errors."""
    states: int
    """The order of the model."""
    time: Array
    """Of the readings that were fitted. The next three have a value for each."""
    fitted: Array
    """The model's signal."""
    amplitude: Array
    """Of the oscillation."""
    innovations: Array
    """The prediction errors, over their standard deviation."""
    distortion: float
    """The rms of the signal's nonlinear part."""


def fit_response(
    record: Record,
    pieces: Sequence[Piece],
    *,
    omega: float,
    full: float,
    guesses: Sequence[complex],
    longest_latency: float,
    one_pair: bool = False,
    judge_until: float = math.inf,
) -> Response:
    """Fit the readings within the `pieces` of a record. All arguments are in SI units.

    `omega` is a rough frequency of the circuit, and `full` the amplitude at which it is strongly nonlinear. The search
    starts from the `guesses` at the oscillation's pole, with latencies up to `longest_latency`. The order of the model
    is what the readings up to the time `judge_until` ask for, unless `one_pair` fixes it.
    """
    data = Observations.of(record, pieces, omega, full)
    estimate = fit_one_pair(data, [guess / omega for guess in guesses], longest_latency * omega)
    if not one_pair:
        estimate = select_order(estimate, judge_until)
    errors = estimate.solution.residual[: data.count]
    return Response(
        transfer=transfer_with_errors(estimate.objective, estimate.solution),
        states=estimate.objective.structure.states,
        time=data.time,
        fitted=(data.y - estimate.parts.residual) * full,
        amplitude=np.abs(estimate.parts.z) * full,
        innovations=errors / max(errors.std(), PRECISION),
        distortion=estimate.parts.distortion * full,
    )
