"""The feedback law. It has no I/O and no clock, and serves the live loop, simulation and replay.

One channel is a float, two are a complex number (so Rot(φ) is a product), more are a numpy vector.
The arithmetic is the same for all three.
"""

import cmath
import math
from typing import Any

from tdas.controller.settings import Control, split_ticks

Signal = Any  # float, complex or numpy vector

_SHORTEST_HISTORY = 1 << 14


class Law:
    """The force for each tick's signal. `rate` is the loop's, in Hz.

    >>> law = Law(Control(gain=2.0, delay=0.2), rate=10.0)
    >>> [law.step(tick, y) + 0 for tick, y in enumerate([5.0, 6.0, 6.0, 6.0])]
    [0.0, -2.0, -2.0, 0.0]
    """

    def __init__(self, control: Control, rate: float) -> None:
        self._rate = rate
        self._filtered: list[Signal] = []
        self._forces: list[Signal] = []
        self._mask = -1
        self._next = -1  # the tick that would follow without a gap
        self._signal: Signal = None
        self._lag: Signal = 0.0
        self._zero: Signal = 0.0
        self.retune(control)

    def retune(self, control: Control) -> None:
        """Change the settings from the next step on. The history is kept."""
        control.check(2, self._rate)
        self._gain = -cmath.rect(control.gain, control.phase) if control.phase else -control.gain
        self._enabled = control.enabled
        self._memory = control.memory
        self._near, self._near_part = split_ticks(control.latency, self._rate)
        self._far, self._far_part = split_ticks(control.latency + control.delay, self._rate)
        self._back, self._back_part = split_ticks(control.delay, self._rate)
        # The exact response to a signal that is linear between ticks, so the filter has no half-tick bias.
        # Its state is the lag f - y, which is exactly zero on a constant signal.
        self._keep = self._follow = 0.0
        if control.cutoff is not None:
            step = control.cutoff / self._rate
            self._keep, self._follow = math.exp(-step), -math.expm1(-step) / step
        if self._far + 2 > self._mask:
            self._grow(max(_SHORTEST_HISTORY, 2 << (self._far + 2).bit_length()))

    def step(self, tick: int, signal: Signal) -> Signal:
        """Return the force for this tick. Ticks must increase; they may skip."""
        if tick != self._next:
            self._bridge(tick, signal)
        here, past = tick & self._mask, self._filtered  # looking back, a negative index wraps around
        self._lag = lag = self._keep * self._lag - self._follow * (signal - self._signal)
        self._signal = signal
        self._next = tick + 1
        past[here] = signal + lag
        if not self._enabled:
            self._forces[here] = self._zero
            return self._zero
        near = past[at := here - self._near]
        if self._near_part:
            near = near + self._near_part * (past[at - 1] - near)
        far = past[at := here - self._far]
        if self._far_part:
            far = far + self._far_part * (past[at - 1] - far)
        force = self._gain * (near - far)
        if self._memory:
            old = self._forces[at := here - self._back]
            force = force + self._memory * (old + self._back_part * (self._forces[at - 1] - old))
        self._forces[here] = force
        return force

    def _bridge(self, tick: int, signal: Signal) -> None:
        """Fill skipped ticks along a straight line, so that the delay stays a time."""
        skipped = tick - self._next
        if self._signal is None:
            self._zero = signal - signal
            self._filtered, self._forces = [signal] * (self._mask + 1), [self._zero] * (self._mask + 1)
        elif skipped > self._far + 1:  # all that the law would look at is unknown
            for old in range(tick - min(skipped, self._mask), tick):
                self._filtered[old & self._mask], self._forces[old & self._mask] = signal, self._zero
        else:
            start, slope = self._signal, (signal - self._signal) / (skipped + 1)
            for count in range(1, skipped + 1):
                self.step(self._next, start + count * slope)
            return
        self._signal, self._lag = signal, self._zero  # from this reading, so an offset causes no kick

    def _grow(self, size: int) -> None:
        """Lengthen the history. What was already forgotten is taken to equal the oldest value."""
        for name in ("_filtered", "_forces"):
            if old := getattr(self, name):
                new = [old[self._next & self._mask]] * size
                for tick in range(self._next - len(old), self._next):
                    new[tick & (size - 1)] = old[tick & self._mask]
                setattr(self, name, new)
        self._mask = size - 1
