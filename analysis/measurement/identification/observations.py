"""The readings and forces that a response is fitted to, in units that make every parameter of order one.

Time is in units of 1/omega, where omega is a rough frequency of the circuit, so a period is about 2π. The signal is
in units of `full`, the amplitude at which the circuit is strongly nonlinear. The force is in units of its own rms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdas.analysis.measurement.signals.record import Record
from tdas.base.arrays import Array
from tdas.records.timing import stalled

Piece = tuple[float, float]
"""The start and the end of a run of readings, in s."""


@dataclass(frozen=True)
class Observations:
    """The readings within some pieces of a record, and all of its forces."""

    time: Array
    """Of each reading, in s."""
    t: Array
    """The same, scaled and counted from the start of the record."""
    y: Array
    """The scaled readings."""
    inside: Array
    """Whether a reading belongs to a piece, as [reading, piece]."""
    starts: Array
    """The first t of each piece."""
    stops: Array
    """The last t of each piece."""
    writes: Array
    """The t at which each force was written."""
    force: Array
    """The scaled forces. Each is held until the next write."""
    omega: float
    full: float
    force_unit: float
    has_stalls: bool
    """Whether the computer stalled in some exchange, so that the time of a write is not known."""

    @classmethod
    def of(cls, record: Record, pieces: Sequence[Piece], omega: float, full: float) -> "Observations":
        """Select and scale. A force that never changes is left in its own unit."""
        readings = record.with_readings()
        inside = np.column_stack([(readings.time >= start) & (readings.time <= stop) for start, stop in pieces])
        used = inside.any(axis=1)
        time, inside = readings.time[used], inside[used]
        t = omega * (time - record.time[0])
        force_unit = float(np.std(record.force)) or 1.0
        return cls(
            time=time,
            t=t,
            y=readings.signal[used] / full,
            inside=inside,
            starts=np.array([t[piece][0] for piece in inside.T]),
            stops=np.array([t[piece][-1] for piece in inside.T]),
            writes=omega * (record.written - record.time[0]),
            force=record.force / force_unit,
            omega=omega,
            full=full,
            force_unit=force_unit,
            has_stalls=bool(stalled(record.latency, 1 / record.step).any()),
        )

    @property
    def count(self) -> int:
        """How many readings there are."""
        return len(self.t)

    @property
    def pieces(self) -> int:
        """How many pieces there are."""
        return len(self.starts)

    @property
    def durations(self) -> Array:
        """The scaled length of each piece."""
        return np.asarray(self.stops - self.starts)

    @property
    def step(self) -> float:
        """The mean scaled time between readings."""
        return float(self.durations.sum() / self.count)

    def force_before(self, t: Array) -> Array:
        """The force that was last written before each t. The first force stands in for those before the record."""
        return np.asarray(self.force[np.maximum(self.writes.searchsorted(t) - 1, 0)])
