"""A circuit's linear response to a known force, by maximum likelihood in a state-space model with noise in its state.

`fit_response` is the only way into the estimator, and `Response` is all that comes out. Its parts are:

    observations       the readings and forces, in scaled units
    response_model     the model, as a system for the `kalman` filter and as blocks of `regressors`
    nonlinear_terms    the Taylor series among those, and `priors` on how large it may be
    noise_model        the sources of noise, and the search for their variances
    likelihood         how likely one model makes the data
    optimiser          the search for the likeliest
    order_selection    how many poles there are, by the `statistical_tests`
    standard_errors    the errors of the result
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdas.analysis.measurement.identification.likelihood import Estimate
from tdas.analysis.measurement.identification.noise_model import Source
from tdas.analysis.measurement.identification.nonlinear_terms import Group
from tdas.analysis.measurement.identification.observations import ROUGH, Observations, Piece
from tdas.analysis.measurement.identification.optimiser import fit_from, fit_one_pair
from tdas.analysis.measurement.identification.order_selection import select_order
from tdas.analysis.measurement.identification.standard_errors import (
    error_root,
    transfer_with_errors,
    transfer_with_scatter,
)
from tdas.analysis.measurement.identification.transfer import Transfer
from tdas.analysis.measurement.least_squares import triangle_of
from tdas.analysis.measurement.signals.record import Record
from tdas.base.arrays import Array

SLOW_GROWTH = 0.05
"""A growth rate over omega to start from, where none is known."""


@dataclass(frozen=True)
class Response:
    """A fitted response, in the units of its record."""

    transfer: Transfer
    """The linear part, with its errors."""
    scatter: Transfer | None
    """The same, with the errors that the scatter between the pieces gives, if there are enough of them."""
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
    noise: float
    """The rms of the meter's noise in one reading."""
    circuit_noise: float
    """What drives each coordinate of the oscillation, in units of the signal per root second."""
    drift: tuple[float, float]
    """By how much the oscillation's growth rate rose from the first reading to the last, and the error of that."""


def fit_response(
    record: Record,
    pieces: Sequence[Piece],
    *,
    omega: float,
    full: float,
    guesses: Sequence[complex],
    longest_latency: float,
    omega_doubt: float = ROUGH,
    is_probed: bool = False,
) -> Response:
    """Fit the readings within the `pieces` of a record. All arguments are in SI units.

    `omega` is a rough frequency of the circuit, and `full` the amplitude at which it is strongly nonlinear. The search
    starts from the `guesses` at the oscillation's pole, with latencies up to `longest_latency`. The order of the model
    is what the readings ask for. `is_probed` says that a random probe drove the circuit.
    """
    data = Observations.of(record, pieces, omega, full, omega_doubt=omega_doubt, is_probed=is_probed)
    estimate = fit_one_pair(data, [guess / omega for guess in guesses], longest_latency * omega)
    return _response(select_order(estimate))


def refit_response(
    record: Record, pieces: Sequence[Piece], *, like: Transfer, full: float, may_grow: bool = False
) -> Response:
    """Like `fit_response`, starting from a response that was found before. Its order stays, unless it `may_grow`."""
    omega = float(like.poles[0, 0].imag)
    data = Observations.of(record, pieces, omega, full, is_probed=True)
    estimate = fit_from(data, like.poles[0] / omega, float(like.latency[0]) * omega, bool(like.direct[0]))
    return _response(select_order(estimate) if may_grow else estimate)


def _response(estimate: Estimate) -> Response:
    data, full, omega = estimate.data, estimate.data.full, estimate.data.omega
    model, variances = estimate.model, estimate.model.noise.variances
    modes = model.modes_of(estimate.states.smoothed)
    in_reading = estimate.design.contribution(estimate.coefficients)[:, -1]
    return Response(
        transfer=transfer_with_errors(estimate),
        scatter=transfer_with_scatter(estimate),
        states=model.states,
        time=data.time,
        fitted=(modes.real.sum(axis=1) + estimate.states.smoothed[:, -1] + in_reading) * full + data.level,
        amplitude=np.abs(modes[:, 0]) * full,
        innovations=estimate.innovations,
        distortion=_distortion(estimate) * full,
        noise=math.sqrt(_white_variance(estimate)) * full,
        circuit_noise=math.sqrt(variances[[Source.IN_PHASE, Source.QUADRATURE]].mean() * omega) * full,
        drift=_drift(estimate),
    )


def _drift(estimate: Estimate) -> tuple[float, float]:
    terms = estimate.model.terms
    if terms is None or Group.DRIFT not in terms.motion.groups:
        return 0.0, 0.0
    place = estimate.design.indices("motion")[np.argmax(terms.motion.groups == Group.DRIFT)]
    error = np.linalg.norm(error_root(triangle_of(estimate.jacobian))[len(estimate.model.theta) + place])
    return float(estimate.coefficients[place] * estimate.data.omega), float(error * estimate.data.omega)


def _white_variance(estimate: Estimate) -> float:
    """The meter's own, and that of noise in modes so quick that they forget it from one reading to the next."""
    variances, rates = estimate.model.noise.variances, estimate.model.poles[1:].real
    members = np.median(estimate.data.members)
    quick = rates[rates * estimate.data.step < -1]
    return float(variances[Source.METER] + variances[Source.OTHER_MODES] * (-0.5 / quick).sum() * members)


def _distortion(estimate: Estimate) -> float:
    """The rms of what the Taylor terms add to the readings, as far as that stands out from the noise's own ringing."""
    chosen = estimate.design.indices("motion", "reading")
    white = estimate.matrix[: estimate.data.count, chosen] @ estimate.coefficients[chosen]
    return float(np.sqrt(np.mean(white**2) * np.median(estimate.filter.variance)))
