"""Chaotic circuits in their textbook form. `speed`, in 1/s, is how many units of their time pass in a second."""

import math
from collections.abc import Sequence

from tdas.base.units import positive, quantity
from tdas.mock_instruments.circuits import state
from tdas.mock_instruments.components import Integrated, Value

_RAIL = 100.0  # far outside the attractors; it stands for the supply, so that no force sends a circuit to infinity


def _beyond(value: float) -> float:
    return value - max(-_RAIL, min(_RAIL, value))


class Rossler(Integrated):
    """Rössler's system, driven in y: x' = -y - z, y' = x + a y + u, z' = b + z (x - c)."""

    probes, drives = ("x", "y", "z"), ("y",)

    def __init__(
        self, a: float = 0.2, b: float = 0.2, c: float = 5.7, speed: Value = 1.0, initial: Sequence[float] = (0, -6, 0)
    ) -> None:
        self._a, self._b, self._c = (quantity(value, "", name) for value, name in ((a, "a"), (b, "b"), (c, "c")))
        self._speed, self._state = positive(speed, "1/s", "speed"), state(initial, 3)
        self._longest = 0.04 / self._speed

    def slope(self, at: Sequence[float], drive: float) -> Sequence[float]:
        (x, y, z), speed = at, self._speed
        spike = self._b + z * (max(min(x, 30), -30) - self._c) - 30 * _beyond(z)
        return speed * (-y - z), speed * (x + self._a * y + drive - 10 * _beyond(y)), speed * spike


class Jerk(Integrated):
    """Sprott's jerk circuit, with y = x' and z = x'': z' = -damping z - y + |x| - 1 + u."""

    probes, drives = ("x", "y", "z"), ("z",)

    def __init__(self, damping: float = 0.6, speed: Value = 1.0, initial: Sequence[float] = (0, 0, 0)) -> None:
        self._damping, self._speed = positive(damping, "", "damping"), positive(speed, "1/s", "speed")
        self._state, self._longest = state(initial, 3), 0.05 / self._speed

    def slope(self, at: Sequence[float], drive: float) -> Sequence[float]:
        (x, y, z), speed = at, self._speed
        return speed * (y - 10 * _beyond(x)), speed * z, speed * (abs(x) - 1 - y - self._damping * z + drive)


class Resonator(Integrated):
    """A coil and a varactor diode under a sine (Toda's oscillator): x'' + damping x' + exp(x) - 1 = A sin(Ω t) + u."""

    probes, drives = ("x", "y"), ("y",)

    def __init__(
        self,
        damping: float = 0.2,
        amplitude: float = 3.2,
        omega: float = 1.2,
        speed: Value = 1.0,
        initial: Sequence[float] = (0, 0),
    ) -> None:
        self._damping, self._amplitude = positive(damping, "", "damping"), quantity(amplitude, "", "amplitude")
        self._omega, self._speed = positive(omega, "", "omega"), positive(speed, "1/s", "speed")
        self._state, self._longest = [*state(initial, 2), 0.0], 0.04 / self._speed
        self.drive_period = math.tau / (self._omega * self._speed)

    def slope(self, at: Sequence[float], drive: float) -> Sequence[float]:
        (x, y, time), speed = at, self._speed
        push = self._amplitude * math.sin(self._omega * speed * time) + drive
        return speed * y, speed * (push - self._damping * y - math.exp(min(x, 7)) + 1), 1.0
