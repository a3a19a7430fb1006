"""The linearised circuit: x' = A x + B u, y = C x + D u."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tdas.base.errors import InputError
from tdas.base.tables import check_keys, choose
from tdas.base.units import angular, positive, quantity

MAX_STATES = 12
Coupling = Literal["diagonal", "single"]
_FOCUS_KEYS = ("growth_rate", "frequency", "input_gain", "input_phase")
_ERROR_KEYS = ("growth_rate_error", "frequency_error", "input_gain_error", "io_latency_error")
_NOISE_KEYS = ("noise", "circuit_noise")


def rotation(angle: float) -> NDArray[np.float64]:
    """Rot(angle)."""
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


class Plant:
    """A small state-space model with as many inputs as outputs. `Plant.focus` builds the usual one."""

    def __init__(self, a: ArrayLike, b: ArrayLike, c: ArrayLike, d: ArrayLike | None = None) -> None:
        self.a, self.b, self.c = _matrix(a, "a"), _matrix(b, "b"), _matrix(c, "c")
        states = len(self.a)
        if np.ndim(b) == 1:
            self.b = self.b.T
        if self.a.shape != (states, states) or len(self.b) != states or self.c.shape != self.b.T.shape:
            raise InputError(
                f"plant.a, b and c must have the shapes n×n, n×m and m×n, not {self.a.shape}, {self.b.shape} "
                f"and {self.c.shape}."
            )
        self.d = np.zeros((self.channels, self.channels)) if d is None else _matrix(d, "d")
        """The direct term: what the reading shows of the force at once, as it arrives."""
        if self.d.shape != (self.channels, self.channels):
            raise InputError(f"plant.d must have the shape {self.channels}×{self.channels}, not {self.d.shape}.")
        if states > MAX_STATES or self.channels > 4:
            raise InputError(f"A plant is limited to {MAX_STATES} states and 4 channels. Reduce the model.")

    @classmethod
    def focus(
        cls,
        growth_rate: float,
        omega: float,
        coupling: Coupling = "diagonal",
        input_gain: float = 1.0,
        input_phase: float = 0.0,
    ) -> "Plant":
        """A = [[λ, ω], [-ω, λ]] and B = input_gain Rot(input_phase), with λ in 1/s and ω in rad/s.

        `single` coupling keeps the first column of B and measures the first coordinate.

        >>> Plant.focus(0.5, 3.0).leader
        (0.5+3j)
        """
        rate, omega = quantity(growth_rate, "1/s", "growth_rate"), positive(omega, "rad/s", "frequency")
        width = 1 if choose(coupling, ("diagonal", "single"), "coupling") == "single" else 2
        b = quantity(input_gain, "1/s", "input_gain") * rotation(quantity(input_phase, "rad", "input_phase"))
        return cls([[rate, omega], [-omega, rate]], b[:, :width], np.eye(2)[:width])

    @property
    def channels(self) -> int:
        """How many inputs, and outputs."""
        return int(self.b.shape[1])

    @property
    def poles(self) -> NDArray[np.complex128]:
        """The exponents without control."""
        return np.linalg.eigvals(self.a).astype(complex)

    @property
    def leader(self) -> complex:
        """The rightmost pole, with Im ≥ 0."""
        pole = max(self.poles, key=lambda value: value.real)
        return complex(round(pole.real, 14), round(abs(pole.imag), 14))

    def varied(self, growth: float = 0.0, turning: float = 1.0, gain: float = 1.0) -> "Plant":
        """A copy with `growth` added to the leading pair's rate, and its frequency and the input times the factors."""
        poles, modes = np.linalg.eig(self.a)
        leads = np.abs(poles.real + 1j * np.abs(poles.imag) - self.leader) <= 1e-6 * np.abs(poles).max()
        shift = modes * (leads * (growth + 1j * (turning - 1) * poles.imag)) @ np.linalg.pinv(modes)
        return Plant(self.a + shift.real, self.b * gain, self.c, self.d * gain)

    def to_table(self) -> dict[str, Any]:
        """The matrices, as a `[plant]` table has them."""
        return {name: getattr(self, name).tolist() for name in "abcd" if name != "d" or self.d.any()}

    def __repr__(self) -> str:
        return f"Plant({', '.join(f'{name}={rows}' for name, rows in self.to_table().items())})"


@dataclass(frozen=True)
class StatedPlant:
    """A `[plant]` table: the model, the latency if it is known, one standard error on each, and the noise."""

    plant: Plant
    io_latency: float | None = None
    growth_rate_error: float = 0.0
    frequency_error: float = 0.0
    """In rad/s."""
    input_gain_error: float = 0.0
    """Relative."""
    io_latency_error: float = 0.0
    noise: float = 0.0
    """The rms noise of one reading, in units of the signal; 0 if unknown."""
    circuit_noise: float = 0.0
    """The white noise that drives each coordinate of the leading pair, in units of the signal per √s; 0 if unknown.

    The coordinates are scaled so that the reading sees the first.
    """
    recovery_time: float = 0.0
    """After a free oscillation the growth rate comes back from about zero with this time constant, in s.

    A lamp or a JFET that sets the amplitude does that. With 0 the growth rate is there at once.
    """

    @classmethod
    def from_table(cls, table: object, channels: int) -> "StatedPlant":
        """Read the table for a loop with so many channels."""
        keys = (*_FOCUS_KEYS, "a", "b", "c", "d", "io_latency", *_ERROR_KEYS, *_NOISE_KEYS, "recovery_time")
        values = check_keys(table, keys, "plant")
        if values.keys() & set("abc"):
            if mixed := values.keys() & set(_FOCUS_KEYS):
                raise InputError(f"plant has both matrices and {min(mixed)}. Give one form or the other.")
            check_keys(values, values, "plant", required="abc")
            plant = Plant(values["a"], values["b"], values["c"])
        else:
            check_keys(values, values, "plant", required=_FOCUS_KEYS[:2])
            plant = Plant.focus(
                values["growth_rate"],
                angular(values["frequency"], "plant.frequency"),
                "single" if channels == 1 else "diagonal",
                values.get("input_gain", 1.0),
                values.get("input_phase", 0.0),
            )
        plant = Plant(plant.a, plant.b, plant.c, values.get("d"))
        if channels and plant.channels != channels:
            raise InputError(
                f"The plant has {plant.channels} channels and the loop {channels}. "
                "Give matrices a, b and c that fit the inputs and outputs."
            )

        def size(key: str, unit: str) -> float:
            return positive(values.get(key, 0.0), unit, f"plant.{key}", or_zero=True)

        return cls(
            plant,
            size("io_latency", "s") if "io_latency" in values else None,
            size("growth_rate_error", "1/s"),
            angular(values["frequency_error"], "plant.frequency_error") if "frequency_error" in values else 0.0,
            size("input_gain_error", "") / (float(np.linalg.norm(plant.b[:, 0])) or 1.0),
            size("io_latency_error", "s"),
            noise=size("noise", "V"),
            circuit_noise=size("circuit_noise", ""),
            recovery_time=size("recovery_time", "s"),
        )


def _matrix(values: Any, name: str) -> NDArray[np.float64]:
    try:
        matrix = np.array(values, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"plant.{name} must be rows of finite numbers, as in [[0.5, 3.1], [-3.1, 0.5]].")
    return matrix
