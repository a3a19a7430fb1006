"""The plant behind recorded readings and forces, of the order that they ask for.

`response` fits the records, and `plant_description` turns the fitted poles and residues into a plant with errors.
"""

import dataclasses
from collections.abc import Sequence

from tdas.analysis.measurement.identification.observations import Piece
from tdas.analysis.measurement.identification.plant_description import Identified, describe_plant
from tdas.analysis.measurement.identification.response import (
    SLOW_GROWTH,
    Response,
    fit_response,
    refit_response,
)
from tdas.analysis.measurement.signals.record import Record

_SERIES_ERROR = 0.007  # of the growth rate and the gain: what the nonlinear terms missed, in simulated circuits


def identify(records: Sequence[Record], guess: complex, longest_latency: float, full: float) -> Identified:
    """Fit from a `guess` at the leading pole. `full` is the amplitude at which the circuit is strongly nonlinear.

    The records follow each other, maybe with pauses.
    """
    omega = guess.imag
    record, pieces = _prepared(records, longest_latency)
    guesses = [guess, complex(SLOW_GROWTH, 1) * omega]
    response = fit_response(
        record, pieces, omega=omega, full=full, guesses=guesses, longest_latency=longest_latency, is_probed=True
    )
    return _described(response)


def identify_again(
    records: Sequence[Record], like: Identified, longest_latency: float, full: float, *, may_grow: bool = False
) -> Identified:
    """Like `identify`, and quicker, from a plant that was found before. Its order stays, unless it `may_grow`."""
    assert like.transfer
    record, pieces = _prepared(records, longest_latency)
    return _described(refit_response(record, pieces, like=like.transfer, full=full, may_grow=may_grow))


def _prepared(records: Sequence[Record], longest_latency: float) -> tuple[Record, list[Piece]]:
    cleaned = [record.cleaned() for record in records]
    # At first the circuit still answers to forces from before the record, so those readings are left out.
    return Record.joined(cleaned), [(record.time[0] + longest_latency, record.time[-1]) for record in cleaned]


def _described(response: Response) -> Identified:
    """Each error is the fit's own, or the scatter between the records where that is larger."""
    plant = describe_plant(response.transfer, model_error=_SERIES_ERROR)
    if response.scatter:
        plant = plant.with_errors_at_least(describe_plant(response.scatter))
    return dataclasses.replace(
        plant,
        distortion=response.distortion,
        noise=response.noise,
        circuit_noise=response.circuit_noise,
        drift=response.drift,
    )
