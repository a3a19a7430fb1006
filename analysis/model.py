"""A plant together with everything about its loop except the gain and the delay."""

from dataclasses import dataclass

from tdas.analysis.plant import Plant
from tdas.base.errors import InputError
from tdas.base.units import positive
from tdas.controller.settings import Control, settle


@dataclass(frozen=True)
class Model:
    """What a prediction needs besides the gain and the delay. The settings are those of `Control`."""

    plant: Plant
    latency: float = 0.0
    cutoff: float | None = None
    memory: float = 0.0
    phase: float = 0.0
    loop_rate: float | None = None
    """In Hz; None for the paper's continuous loop."""
    io_latency: float = 0.0
    """From a reading to the moment that its force acts, in s."""
    noise: float = 0.0
    """The rms noise of one reading, in units of the signal; 0 if unknown."""
    circuit_noise: float = 0.0
    """The white noise that drives each coordinate of the leading pair, in units of the signal per √s; 0 if unknown."""

    def __post_init__(self) -> None:
        checked = Control(0.0, 1.0, self.latency, self.cutoff, self.memory, self.phase)
        checked.check(self.plant.channels, None)
        settle(self, **{name: getattr(checked, name) for name in ("latency", "cutoff", "memory", "phase")})
        settle(self, io_latency=positive(self.io_latency, "s", "io_latency", or_zero=True))
        settle(self, noise=positive(self.noise, "V", "noise", or_zero=True))
        settle(self, circuit_noise=positive(self.circuit_noise, "", "circuit_noise", or_zero=True))
        if self.loop_rate is None and self.plant.d.any():
            raise InputError("With a direct term (plant.d) the spectrum depends on the sampling. Give the loop's rate.")
        if self.loop_rate is not None:
            settle(self, loop_rate=positive(self.loop_rate, "Hz", "loop_rate"))
            if self.plant.leader.real > 100 * self.loop_rate:
                raise InputError("The plant grows by more than e^100 in one tick. Check the loop rate's unit.")

    @classmethod
    def of(cls, plant: Plant, control: Control, loop_rate: float | None = None, io_latency: float = 0.0) -> "Model":
        """Take the latency, filter, memory and phase from `control`."""
        return cls(plant, control.latency, control.cutoff, control.memory, control.phase, loop_rate, io_latency)

    @property
    def tick(self) -> float:
        """The sampling interval in s; zero for the continuous loop."""
        return 1 / self.loop_rate if self.loop_rate else 0.0

    @property
    def total_latency(self) -> float:
        """Roughly how late the force is: both latencies and half a tick of holding."""
        return self.latency + self.io_latency + self.tick / 2
