"""What paces the loop, and the operating system's help in doing so."""

import contextlib
import gc
import os
import random
import sys
import time
import warnings
from collections.abc import Callable, Iterator

# sleep() wakes about 60 µs late on Linux and up to 0.5 ms late elsewhere; the rest of a wait is a spin.
_SPIN = 150e-6 if sys.platform == "linux" else 700e-6
# Stalls of the jittery clock. A tick looks at the clock five times, so one tick in 400 stalls; at a jitter of 0.4 ms it
# does so for about 20 ms. Both are round figures for a socket on a computer that has other work.
_STALL_SHARE = 5e-4
_STALL_IN_JITTERS = 50


class WallClock:
    """Real time. Sleeps, then spins."""

    virtual = False

    def __init__(self) -> None:
        self.now: Callable[[], float] = time.perf_counter

    def wait(self, due: float) -> float:
        """Return the time, no earlier than `due`."""
        now = self.now
        moment = now()
        if due - moment > _SPIN:
            time.sleep(due - moment - _SPIN)
        while moment < due:
            moment = now()
        return moment


class VirtualClock:
    """Time that passes only when waited for: as fast as the machine computes, and reproducible."""

    virtual = True

    def __init__(self) -> None:
        self._time = 0.0

    def now(self) -> float:
        """The time in s."""
        return self._time

    def wait(self, due: float) -> float:
        """Jump to `due`."""
        if due > self._time:
            self._time = due
        return self._time


class JitteryClock(VirtualClock):
    """Virtual time that imitates the wall clock: every look at it takes a random time, which repeats with the `seed`.

    That time is exponentially distributed, with the mean `jitter` in s; for a `stall_share` of the looks the mean is
    `stall`. The loop looks when a tick starts, after the reading and after the write. A mock circuit looks when it is
    read and when it is written. So ticks start late, and the log knows only between which two times each of those fell.
    """

    def __init__(
        self, jitter: float, seed: int | str, *, stall_share: float = _STALL_SHARE, stall: float | None = None
    ) -> None:
        super().__init__()
        self._random = random.Random(seed)
        self._jitter, self._stall_share = jitter, stall_share
        self._stall = _STALL_IN_JITTERS * jitter if stall is None else stall

    def now(self) -> float:
        """The time in s, once this look has taken its own."""
        mean = self._stall if self._random.random() < self._stall_share else self._jitter
        self._time += self._random.expovariate(1 / mean)
        return self._time

    def wait(self, due: float) -> float:
        """Jump to `due`, and wake late."""
        super().wait(due)
        return self.now()


Clock = WallClock | VirtualClock


@contextlib.contextmanager
def undisturbed(cpu: int | None, realtime: bool) -> Iterator[None]:
    """Hold off garbage collection; on request pin this thread to a CPU and give it real-time priority."""
    with contextlib.ExitStack() as undo:
        if gc.isenabled():
            gc.disable()
            undo.callback(gc.enable)
        if sys.platform == "linux":
            try:
                if cpu is not None:
                    undo.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
                    os.sched_setaffinity(0, {cpu})
            except OSError as error:
                warnings.warn(f"Cannot pin to CPU {cpu} ({error.strerror}); running unpinned.", stacklevel=1)
            try:
                if realtime:
                    before = os.sched_getscheduler(0), os.sched_getparam(0)
                    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
                    undo.callback(os.sched_setscheduler, 0, *before)
            except OSError:
                warnings.warn(
                    "Real-time priority is not allowed; running at normal priority. "
                    "Raise rtprio in /etc/security/limits.conf to allow it.",
                    stacklevel=1,
                )
        elif cpu is not None or realtime:
            warnings.warn("loop.cpu and loop.realtime work on Linux only; running without.", stacklevel=1)
        yield
