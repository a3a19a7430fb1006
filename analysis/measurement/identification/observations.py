"""The readings and forces that a response is fitted to, in units that make every parameter of order one.

Time is in units of 1/omega, where omega is a rough frequency of the circuit, so a period is about 2π. The signal is
in units of `full`, the amplitude at which the circuit is strongly nonlinear. The force is in units of its own rms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdas.analysis.measurement.signals.record import Record, integrate
from tdas.base.arrays import Array

Piece = tuple[float, float]
"""The start and the end of a run of readings, in s."""
_INSTANT = 0.02  # of a tick: exchanges that are shorter count as equally long
_ROUNDING = 1e-9  # a force that arrives so little before a reading is not yet seen in it


@dataclass(frozen=True)
class Observations:
    """The readings within some pieces of a record, and all of its forces."""

    time: Array
    """Of each reading, in s."""
    t: Array
    """The same, scaled and counted from the start of the record."""
    y: Array
    """The scaled readings, less their median."""
    piece: Array
    """The number of the piece that each reading belongs to."""
    writes: Array
    """The t at which each force was written."""
    force: Array
    """The scaled forces. Each is held until the next write."""
    reading_spans: Array
    """For each reading, how long its exchange with the instruments took, over the usual time."""
    write_spans: Array
    """The same for each force."""
    omega: float
    full: float
    level: float
    """The median that was taken off the readings, in their own unit."""
    force_unit: float
    may_drift: bool = False
    """Whether the oscillation's pole may change slowly. In one decay that would look like a nonlinearity."""

    @classmethod
    def of(
        cls, record: Record, pieces: Sequence[Piece], omega: float, full: float, *, may_drift: bool = False
    ) -> "Observations":
        """Select and scale. A force that never changes is left in its own unit."""
        inside = np.array([(record.time >= start) & (record.time <= stop) for start, stop in pieces])
        used = inside.any(axis=0) & np.isfinite(record.signal)
        spans = np.hypot(record.latency, _INSTANT * record.step)
        spans = spans / np.median(spans)
        force_unit, level = float(np.std(record.force)) or 1.0, float(np.median(record.signal[used]))
        return cls(
            time=record.time[used],
            t=omega * (record.time[used] - record.time[0]),
            y=(record.signal[used] - level) / full,
            piece=np.unique(inside[:, used].argmax(axis=0), return_inverse=True)[1],
            writes=omega * (record.written - record.time[0]),
            force=record.force / force_unit,
            reading_spans=spans[used],
            write_spans=spans,
            omega=omega,
            full=full,
            level=level,
            force_unit=force_unit,
            may_drift=may_drift,
        )

    @property
    def count(self) -> int:
        """How many readings there are."""
        return len(self.t)

    @property
    def pieces(self) -> int:
        """How many pieces there are."""
        return int(self.piece.max()) + 1

    @property
    def is_first(self) -> Array:
        """Whether each reading is the first of its piece."""
        return np.asarray(np.diff(self.piece, prepend=-1) != 0)

    @property
    def intervals(self) -> Array:
        """The scaled time from the reading before to each reading. It is zero for the first of a piece."""
        return np.where(self.is_first, 0.0, np.diff(self.t, prepend=0.0))

    @property
    def ages(self) -> Array:
        """The scaled time from the start of its piece to each reading."""
        return np.asarray(self.t - self.t[self.is_first][self.piece])

    @property
    def step(self) -> float:
        """The median scaled time between readings."""
        return float(np.median(np.diff(self.t)))

    @property
    def tick(self) -> float:
        """The median scaled time between writes. It is less than `step` if readings were averaged."""
        return float(np.median(np.diff(self.writes)))

    @property
    def swing(self) -> float:
        """The largest scaled reading. For readings that never change, it is 1."""
        return float(np.abs(self.y).max()) or 1.0

    def force_before(self, t: Array) -> Array:
        """The force that was last written before each t. The first force stands in for those before the record."""
        return np.asarray(self.force[np.maximum(self.writes.searchsorted(t - _ROUNDING) - 1, 0)])

    def pushes(self, pole: complex, latency: float, forces: Array | None = None) -> Array:
        """What the force adds to a mode x' = pole x + F(t - latency) from the reading before to each reading.

        `forces` are columns of other values for each write. The result is [reading, column].
        """
        forces = self.force[:, None] if forces is None else forces
        solution = integrate(pole, self.writes, forces, self.t - latency)
        known = np.diff(np.maximum(self.t - latency, self.writes[0]), prepend=0.0)  # no force is known before the first
        pushes = solution - np.exp(pole * np.where(self.is_first, 0.0, known))[:, None] * np.roll(solution, 1, axis=0)
        return np.where(self.is_first[:, None], 0.0, pushes)
