"""The plant behind recorded readings and forces, of the order that they ask for.

`response` fits the records, and `plant_description` turns the fitted poles and residues into a plant with errors.
"""

import math
from collections.abc import Sequence

from tdas.analysis.measurement.identification.plant_description import Identified, describe_plant
from tdas.analysis.measurement.identification.response import PER_PERIOD, SLOW_GROWTH, fit_response
from tdas.analysis.measurement.signals.record import Record

__all__ = ["Identified", "identify"]

_SERIES_ERROR = 0.007  # of the growth rate and the gain: what the nonlinear terms missed, in simulated circuits


def identify(
    records: Sequence[Record], guess: complex, longest_latency: float, full: float, *, quick: bool = False
) -> Identified:
    """Fit from a `guess` at the leading pole. `full` is the amplitude at which the circuit is strongly nonlinear.

    The records follow each other, maybe with pauses. `quick` fits the leading pair alone.
    """
    omega = guess.imag
    thinned = [record.cleaned().thinned(math.tau / omega / PER_PERIOD) for record in records]
    # At first the circuit still answers to forces from before the record, so those readings are left out.
    pieces = [(record.time[0] + longest_latency, record.time[-1]) for record in thinned]
    response = fit_response(
        Record.joined(thinned),
        pieces,
        omega=omega,
        full=full,
        guesses=[guess, complex(SLOW_GROWTH, 1) * omega],
        longest_latency=longest_latency,
        one_pair=quick,
    )
    return describe_plant(response.transfer, model_error=_SERIES_ERROR, distortion=response.distortion)
