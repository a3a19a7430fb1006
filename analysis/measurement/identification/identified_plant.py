"""The plant behind recorded readings and forces, of the order that they ask for.

`response` has the model and its test. Here its poles and residues become a state-space model, and its errors become
those of a `[plant]` table: the leading pair's own, and the gain and phase of all the rest around its frequency.
"""

import cmath
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from tdas.analysis.measurement.identification.response import NUDGE, PER_PERIOD, Response, Transfer
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.model import Model
from tdas.analysis.plant import Plant
from tdas.base.arrays import Array

_SERIES_ERROR = 0.007  # of the growth rate and the gain: what the nonlinear terms missed, in simulated circuits
_BAND = np.array([0.75, 1.0, 1.3])  # of the frequency: where a well-tuned loop has its exponents


@dataclass(frozen=True)
class Identified:
    """A plant with one input and one output. The numbers describe its leading pair, each with one standard error.

    They are the keys of a `[plant]` table, in SI units.
    """

    growth_rate: float
    growth_rate_error: float
    omega: float
    omega_error: float
    input_gain: float
    input_gain_error: float
    input_phase: float
    input_phase_error: float
    io_latency: float
    io_latency_error: float
    matrices: Plant | None = field(default=None, compare=False)
    """The whole plant, if the leading pair does not suffice."""
    response_errors: tuple[float, float] = (0.0, 0.0)
    """Of the response around the frequency, the latency included: its relative size, and its phase in rad."""

    distortion: float = 0.0
    """The rms of the signal's nonlinear part, in the records that this was found from."""

    def model(self, loop_rate: float) -> Model:
        """This plant in a loop of that rate."""
        plant = self.matrices or Plant.focus(self.growth_rate, self.omega, "single", self.input_gain, self.input_phase)
        return Model(plant, loop_rate=loop_rate, io_latency=self.io_latency)

    def summary(self) -> dict[str, Any]:
        """As `tdas tune --json` prints it."""
        numbers = {key: value for key, value in vars(self).items() if isinstance(value, float) and key != "distortion"}
        return numbers | (
            {"states": len(self.matrices.a), **self.matrices.to_table()} if self.matrices else {"states": 2}
        )

    def to_table(self) -> dict[str, Any]:
        """The `[plant]` table."""
        table: dict[str, Any] = {
            "growth_rate": self.growth_rate,
            "frequency": f"{self.omega / math.tau:.6g} Hz",
            "input_gain": self.input_gain,
            "input_phase": self.input_phase,
        }
        size = float(np.linalg.norm(self.matrices.b)) if self.matrices else self.input_gain
        errors = {
            "growth_rate_error": self.growth_rate_error,
            "frequency_error": f"{max(self.omega_error / math.tau, 1e-6 * self.omega):.2g} Hz",
            "input_gain_error": self.response_errors[0] * size,
            "io_latency_error": self.response_errors[1] / self.omega,
        }
        table = (self.matrices.to_table() if self.matrices else table) | {"io_latency": self.io_latency}
        return {key: _rounded(value, 6) for key, value in table.items()} | {
            key: _rounded(value, 2) for key, value in errors.items()
        }


def _rounded(value: Any, digits: int) -> Any:
    if isinstance(value, list):
        return [_rounded(item, digits) for item in value]
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def identify(
    records: Sequence[Record], guess: complex, longest_latency: float, full: float, *, quick: bool = False
) -> Identified:
    """Fit from a `guess` at the leading pole. `full` is the amplitude at which the circuit is strongly nonlinear.

    The records follow each other, maybe with pauses. `quick` fits the leading pair alone.
    """
    thinned = [record.cleaned().thinned(math.tau / guess.imag / PER_PERIOD) for record in records]
    # At first the circuit still answers to forces from before the record.
    pieces = [(record.time[0] + longest_latency, record.time[-1]) for record in thinned]
    model = Response(Record.joined(thinned), pieces, guess.imag, full)
    model.begin([guess, complex(0.05, 1) * guess.imag], longest_latency)
    model = model if quick else model.enriched()
    return dataclasses.replace(_described(model.transfers()), distortion=model.distortion)


def _described(models: Transfer) -> Identified:
    poles, residues, direct, latency = models
    lead = int(np.where(poles[0].imag > 0, poles[0].real, -np.inf).argmax())
    pole, residue = complex(poles[0, lead]), complex(residues[0, lead])

    def error(values: Array) -> Array:
        return np.asarray(np.linalg.norm(values[1:] - values[0], axis=0) / NUDGE)

    s = 1j * pole.imag * _BAND[:, None, None]
    modes = (residues / (s - poles) + residues.conj() / (s - poles.conj())).sum(axis=2) / 2
    rest = (modes + direct) * (s[..., 0] - poles[:, lead]) * np.exp(-s[..., 0] * latency)  # all but the leading pole
    change, turned = np.log(rest / rest[:, :1]).T, np.log(residues[:, lead] / residue)
    is_focus = poles.shape[1] == 1 and not direct[0]
    return Identified(
        growth_rate=pole.real,
        growth_rate_error=math.hypot(error(poles[:, lead].real), _SERIES_ERROR * pole.real),
        omega=pole.imag,
        omega_error=math.hypot(error(poles[:, lead].imag), _SERIES_ERROR * pole.real),
        input_gain=abs(residue),
        input_gain_error=abs(residue) * math.hypot(error(turned.real), _SERIES_ERROR),
        input_phase=-cmath.phase(residue),  # the plant's z is x + iy, which turns the other way round
        input_phase_error=min(float(error(turned.imag)), math.pi),
        io_latency=float(latency[0]),
        io_latency_error=float(error(latency)),
        matrices=None if is_focus else _state_space(poles[0], residues[0], float(direct[0])),
        response_errors=(
            math.hypot(error(change.real).max(), _SERIES_ERROR),
            math.hypot(error(change.imag).max(), _SERIES_ERROR),
        ),
    )


def _state_space(poles: Array, residues: Array, direct: float) -> Plant:
    """The modal form, the rightmost pole first."""
    blocks = [
        Plant.focus(p.real, p.imag, "single", abs(r), -cmath.phase(r)) if p.imag else Plant([[p.real]], [r.real], [1.0])
        for p, r in sorted(zip(poles.tolist(), residues.tolist(), strict=True), key=lambda mode: -mode[0].real)
    ]
    a = scipy.linalg.block_diag(*(block.a for block in blocks))
    return Plant(a, np.vstack([block.b for block in blocks]), np.hstack([block.c for block in blocks]), direct)
