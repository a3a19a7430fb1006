"""The readings and forces that a response is fitted to, in units that make every parameter of order one.

Time is in units of 1/omega, where omega is a rough frequency of the circuit, so a period is about 2π. The signal is
in units of `full`, the amplitude at which the circuit is strongly nonlinear. The force is in units of its own rms.

A fast loop takes more readings than a fit needs, so successive ones are averaged. The model's answer to the force is
averaged over the very same moments, so that this causes no misfit. But in a closed loop the forces within a group
depend on the noise of that group's own readings, which a fit can exploit. A probe rules that out, as it outweighs those
forces. So readings without a probe are averaged only if they are too many, and the direct term then sees only the
force from before each group.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdas.analysis.measurement.signals.record import Record, integrate
from tdas.base.arrays import Array

Piece = tuple[float, float]
"""The start and the end of a run of readings, in s."""
ROUGH, FREE = 0.4, 0.12
"""Relative errors of a frequency that was seen under control, and of one that was seen in the free motion."""
_PER_PERIOD = 20  # averaged readings, at least; that resolves the third harmonic, and the probe's steps
_MOST_UNPROBED = 2500  # readings; it limits the time that a fit takes
_INSTANT = 0.02  # of a tick: exchanges that are shorter count as equally long
_ROUNDING = 1e-9  # a force that arrives so little before a reading is not yet seen in it


@dataclass(frozen=True)
class Observations:
    """The readings within some pieces of a record, and all of its forces."""

    time: Array
    """Of each averaged reading, in s. From here on, a reading means an averaged one."""
    t: Array
    """The same, scaled and counted from the start of the record."""
    y: Array
    """The scaled readings, less their median."""
    moments: Array
    """The t of every reading before averaging."""
    members: Array
    """How many of those make up each reading."""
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
    omega_doubt: float = ROUGH
    """The relative error of `omega`, as the frequency of the free circuit at small amplitudes."""
    is_probed: bool = False
    """Whether a random probe drove the circuit. Only then can a slow change be told from a nonlinearity."""

    @classmethod
    def of(
        cls,
        record: Record,
        pieces: Sequence[Piece],
        omega: float,
        full: float,
        *,
        omega_doubt: float = ROUGH,
        is_probed: bool = False,
    ) -> "Observations":
        """Select and scale. A force that never changes is left in its own unit."""
        inside = np.array([(record.time >= start) & (record.time <= stop) for start, stop in pieces])
        used = inside.any(axis=0) & np.isfinite(record.signal)
        time, piece = record.time[used], np.unique(inside[:, used].argmax(axis=0), return_inverse=True)[1]
        tick = record.step
        size = max(int(math.tau / omega / _PER_PERIOD / tick), 1)
        if not is_probed:
            size = min(size, math.ceil(len(time) / _MOST_UNPROBED))
        group = np.round((time - time[0]) / tick) // size if size > 1 else np.arange(len(time))
        firsts = np.flatnonzero((np.diff(group, prepend=-1) != 0) | (np.diff(piece, prepend=-1) != 0))
        members = np.diff(firsts, append=len(time))

        spans = np.hypot(record.latency, _INSTANT * tick)
        spans = spans / np.median(spans)
        force_unit, level = float(np.std(record.force)) or 1.0, float(np.median(record.signal[used]))
        return cls(
            time=_means(time, members),
            t=omega * _means(time - record.time[0], members),
            y=_means(record.signal[used] - level, members) / full,
            moments=omega * (time - record.time[0]),
            members=members,
            piece=piece[firsts],
            writes=omega * (record.written - record.time[0]),
            force=record.force / force_unit,
            reading_spans=np.sqrt(_means(spans[used] ** 2, members)),
            write_spans=spans,
            omega=omega,
            full=full,
            level=level,
            force_unit=force_unit,
            omega_doubt=omega_doubt,
            is_probed=is_probed,
        )

    @property
    def count(self) -> int:
        """How many readings there are."""
        return len(self.t)

    @property
    def pieces(self) -> int:
        """How many pieces there are."""
        return int(self.piece.max()) + 1

    @functools.cached_property
    def is_first(self) -> Array:
        """Whether each reading is the first of its piece."""
        return np.asarray(np.diff(self.piece, prepend=-1) != 0)

    @functools.cached_property
    def intervals(self) -> Array:
        """The scaled time from the reading before to each reading. It is zero for the first of a piece."""
        return np.where(self.is_first, 0.0, np.diff(self.t, prepend=0.0))

    @functools.cached_property
    def ages(self) -> Array:
        """The scaled time from the start of its piece to each reading."""
        return np.asarray(self.t - self.t[self.is_first][self.piece])

    @functools.cached_property
    def step(self) -> float:
        """The median scaled time between readings."""
        return float(np.median(np.diff(self.t)))

    @functools.cached_property
    def tick(self) -> float:
        """The median scaled time between writes. It is less than `step` if readings were averaged."""
        return float(np.median(np.diff(self.writes)))

    @functools.cached_property
    def swing(self) -> float:
        """The largest scaled reading. For readings that never change, it is 1."""
        return float(np.abs(self.y).max()) or 1.0

    def held_force(self, latency: float) -> Array:
        """The force that has arrived at each reading. The first force stands in for those before the record."""
        last = np.maximum(self.writes.searchsorted(self.moments - latency - _ROUNDING) - 1, 0)
        if self.is_probed:
            return _means(self.force[last], self.members)
        return np.asarray(self.force[last[np.cumsum(self.members) - self.members]])

    def answer(self, pole: complex, latency: float, forces: Array | None = None) -> Array:
        """A solution of x' = pole x + F(t - latency) at each reading, as [reading, column].

        `forces` are columns of other values for each write.
        """
        forces = self.force[:, None] if forces is None else forces
        return _means(integrate(pole, self.writes, forces, self.moments - latency), self.members)

    def pushes(self, pole: complex, latency: float, forces: Array | None = None) -> Array:
        """What the force adds to that mode from the reading before to each reading."""
        answer = self.answer(pole, latency, forces)
        known = np.diff(np.maximum(self.t - latency, self.writes[0]), prepend=0.0)  # no force is known before the first
        carried = np.exp(pole * np.where(self.is_first, 0.0, known))[:, None] * np.roll(answer, 1, axis=0)
        return np.where(self.is_first[:, None], 0.0, answer - carried)


def _means(values: Array, members: Array) -> Array:
    """Of successive groups of so many rows."""
    if len(members) == len(values):
        return values
    sums = np.add.reduceat(values, np.cumsum(members) - members)
    return np.asarray((sums.T / members).T)
