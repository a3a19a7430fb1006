"""Changes of the settings that wait for their tick."""

import bisect
import itertools
from collections import deque
from collections.abc import Iterator, Sequence

from tdas.base.tables import Table

Change = tuple[int, Table]
"""A tick, and the fields of `Control` that change just before it; or `kick`, a force on top of the bias."""


def repeated_kicks(size: float, first: int, every: int, width: int) -> Iterator[Change]:
    """The start and the end of each pulse, for ever. Times are in ticks."""
    for number in itertools.count():
        yield first + number * every, {"kick": size * (-1) ** number}
        yield first + number * every + width, {"kick": 0.0}


class Schedule:
    """The planned changes, and those requested on the way. `switch_on` is the one that `control.start` planned."""

    def __init__(self, planned: Sequence[Change], switch_on: Change | None, kicks: Iterator[Change]) -> None:
        self._planned, self._switch_on, self._kicks = list(planned), switch_on, kicks
        self._next_kick = next(kicks, None)
        self._requests: deque[tuple[int | None, Table]] = deque()

    def request(self, changes: Table, tick: int | None = None) -> None:
        """Ask for a change at a tick, or as soon as possible. Any thread may call this."""
        self._requests.append((tick, changes))

    def due(self, now: int, horizon: int) -> Iterator[tuple[int | None, Table]]:
        """Take the changes up to the tick `horizon` in order, each with its tick; None for those due by `now`."""
        while self._requests:
            tick, changes = self._requests.popleft()
            if tick is None and "enabled" in changes:  # a switch by hand outranks control.start
                self._planned = [change for change in self._planned if change != self._switch_on]
            bisect.insort(self._planned, (max(tick or 0, now), changes), key=lambda change: change[0])
        taken, kicks = [], list[Change]()
        while self._planned and self._planned[0][0] <= horizon:
            taken.append(self._planned.pop(0))
        while self._next_kick and self._next_kick[0] <= horizon:
            if self._next_kick[0] <= now:  # those that a pause has passed over are not made up
                kicks.clear()
            kicks.append(self._next_kick)
            self._next_kick = next(self._kicks, None)
        for tick, changes in sorted(taken + kicks, key=lambda change: max(change[0], now)):
            yield tick if tick > now else None, changes

    def uninterrupted(self, end: float) -> float:
        """The tick of the next change, or `end` if that comes first."""
        return min([end, *(change[0] for change in (*self._planned[:1], self._next_kick) if change)])
