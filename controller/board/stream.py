"""The ticks of one leg as they arrive from the board, with its short counters unwrapped."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_HEAD, _TAIL, _SAMPLE = 4, 2, 3  # bytes in a frame of data


class Rows(NamedTuple):
    """Ticks count from the start of the leg. `step` is the number of the setting in force, from 1."""

    tick: NDArray[np.int64]
    reading: NDArray[np.int64]
    word: NDArray[np.int64]
    step: NDArray[np.int64]


class Stream:
    """Holds the ticks that have arrived and were not yet taken."""

    def __init__(self) -> None:
        self._rows = np.empty((4, 0), np.int64)
        self.arrived = self.begun = self.accepted = self.late = 0
        """The tick after the newest; how many steps had begun by then, and been accepted; how many ticks were late."""

    @property
    def waiting(self) -> Rows:
        """What `take` would give."""
        return Rows(*self._rows)

    def add(self, frames: list[bytes]) -> None:
        """Take frames of data."""
        parts = [self._rows]
        for body in frames:
            if (len(body) - _HEAD - _TAIL) % _SAMPLE or len(body) <= _HEAD + _TAIL:
                continue
            first = self.arrived + (int.from_bytes(body[1:3], "little") - self.arrived) % 0x10000
            low, middle, high = np.frombuffer(body[_HEAD:-_TAIL], np.uint8).reshape(-1, _SAMPLE).T.astype(np.int64)
            steps = self.begun + (body[3] - self.begun) % 256 + np.cumsum(high >> 7)
            ticks = np.arange(first, first + len(low))
            parts.append(np.array((ticks, low | (high & 0x60) << 3, middle | (high & 0x1F) << 8, steps)))
            self.arrived, self.begun = first + len(low), int(steps[-1])
            self.accept(body[-2])
            self.late += (body[-1] - self.late) % 256
        self._rows = np.hstack(parts) if frames else self._rows

    def accept(self, counter: int) -> None:
        """Note the board's count of accepted steps."""
        self.accepted += (counter - self.accepted + 128) % 256 - 128

    def take(self, count: int) -> Rows:
        """Remove the oldest ticks."""
        taken, self._rows = self._rows[:, :count], self._rows[:, count:]
        return Rows(*taken)
