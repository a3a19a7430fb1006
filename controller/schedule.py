"""Changes of the settings that wait for their tick."""

import bisect
from collections import deque
from collections.abc import Iterator, Sequence

from tdas.base.tables import Table

Change = tuple[int, Table]
"""A tick, and the fields of `Control` that change just before it."""


class Schedule:
    """The planned changes, and those requested on the way. `switch_on` is the one that `control.start` planned."""

    def __init__(self, planned: Sequence[Change], switch_on: Change | None) -> None:
        self._planned, self._switch_on = list(planned), switch_on
        self._requests: deque[tuple[int | None, Table]] = deque()

    def request(self, changes: Table, tick: int | None = None) -> None:
        """Ask for a change at a tick, or as soon as possible. Any thread may call this."""
        self._requests.append((tick, changes))

    def due(self, now: int) -> Iterator[Table]:
        """Take the changes that apply before the tick `now`, in order."""
        while self._requests:
            tick, changes = self._requests.popleft()
            if tick is None and "enabled" in changes:  # a switch by hand outranks control.start
                self._planned = [change for change in self._planned if change != self._switch_on]
            bisect.insort(self._planned, (max(tick or 0, now), changes), key=lambda change: change[0])
        while self._planned and self._planned[0][0] <= now:
            yield self._planned.pop(0)[1]

    def uninterrupted(self, end: float) -> float:
        """The tick of the next change, or `end` if that comes first."""
        return min(end, self._planned[0][0]) if self._planned else end
