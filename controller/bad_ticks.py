"""How many bad ticks a run rides out."""

import re
from collections import Counter, deque
from collections.abc import Callable

from tdas.base.errors import InstrumentError

_BURSTS = 2  # so many of the longest bursts pass whatever their share, as at the start of a run
_WINDOW = 200  # ticks over which the share is taken, at least


class BadTicks:
    """`most` may come in a row, and `share` of the recent ticks may be bad. `report` hears of each."""

    def __init__(self, most: int, share: float, report: Callable[[str], None]) -> None:
        self._most, self._share, self._report = most, share, report
        self._window = max(_WINDOW, _BURSTS * most / share)
        self._recent = deque[tuple[int, str]]()
        self._in_a_row = self.count = 0

    def add(self, problem: str, row: int) -> None:
        """Count the bad tick that made so many rows. Raises if it is one too many."""
        recent = self._recent
        self.count += 1
        self._in_a_row = self._in_a_row + 1 if recent and row == recent[-1][0] + 1 else 1
        recent.append((row, problem))
        while recent[0][0] <= row - self._window:
            recent.popleft()
        self._report(problem)
        if self._in_a_row > self._most:
            first = recent[-self._in_a_row][1]
            raise InstrumentError(
                f"{self._in_a_row} bad ticks in a row (loop.max_bad_ticks is {self._most}). The last: {problem}"
                + f" The first: {first}" * (_kind(first) != _kind(problem))
            )
        if len(recent) > max(_BURSTS * self._most, self._share * (ticks := min(row, self._window))):
            kind = Counter(_kind(text) for _, text in recent).most_common(1)[0][0]
            raise InstrumentError(
                f"{len(recent)} of the last {ticks:.0f} ticks were bad (loop.max_bad_share is {self._share:g}). "
                f"Most often: {next(text for _, text in recent if _kind(text) == kind)}"
            )


def _kind(problem: str) -> str:
    return re.sub(r"[-+.\d]+", "", problem)
