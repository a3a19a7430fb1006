"""Chaotic circuits that the package does not have, for orbit_success.py. Importing this makes them mock circuits."""

import math

from tdas.mock_instruments.bench import CIRCUITS
from tdas.mock_instruments.components import Integrated


def railed(value):
    """What an op-amp's supply makes of a value far outside the attractor."""
    return max(-50.0, min(50.0, value))


class Textbook(Integrated):
    """Equations with one parameter, in time units of 1 / speed."""

    probes, drives, start, step = ("x", "y", "z"), ("u",), (0.1, 0.1, 0.1), 0.04

    def __init__(self, parameter, speed):
        self.parameter, self.speed, self._state, self._longest = parameter, speed, list(self.start), self.step / speed

    def slope(self, at, drive):
        rates = self.equations(*map(railed, at), drive)
        return [self.speed * (rate - 10 * (x - railed(x))) for rate, x in zip(rates, at, strict=True)]


class Colpitts(Textbook):
    """The transistor oscillator in the form of Maggio, De Feo and Kennedy, with Q = 1.38 and equal capacitors."""

    step = 0.02

    def equations(self, x, y, z, u):
        g, q = self.parameter, 1.38
        return 2 * g / q * (z + 1 - math.exp(min(-y, 5))), 2 * g / q * z, -q / (4 * g) * (x + y) - z / q + u


class GenesioTesi(Textbook):
    def equations(self, x, y, z, u):
        return y, z, x * x - x - 1.1 * y - self.parameter * z + u


class Vilnius(Textbook):
    """Tamaševičius's teaching oscillator: an op-amp, a coil, two capacitors and a diode."""

    step = 0.004

    def equations(self, x, y, z, u):
        return y, self.parameter * y - x - z + u, (10 + y - 4e-9 * math.expm1(min(z, 24.5))) / 0.13


class SprottQuadratic(Textbook):
    """The simplest dissipative chaotic flow. Its basin is very thin."""

    start = (4, 2, 0)

    def equations(self, x, y, z, u):
        return y, z, y * y - x - self.parameter * z + u


class Duffing(Textbook):
    """The driven double well."""

    probes, start, omega = ("x", "y"), (1, 0, 0), 1.2

    def __init__(self, parameter, speed):
        super().__init__(parameter, speed)
        self.drive_period = math.tau / (self.omega * speed)

    def slope(self, at, drive):
        x, y, time = at
        push = self.parameter * math.cos(self.omega * self.speed * time) + drive
        return self.speed * y, self.speed * (x - x**3 - 0.3 * y + push), 1.0


KINDS = [  # the circuit, the range of its parameter, its probes, a rough period, and the signal's rough half range
    (Colpitts, (2.9, 3.3), "yz", 7.0, 20),
    (GenesioTesi, (0.44, 0.46), "xyz", 6.0, 1.2),
    (Vilnius, (0.3, 0.4), "xy", 6.0, 50),
    (SprottQuadratic, (2.03, 2.055), "xyz", 12.5, 8),
    (Duffing, (0.3, 0.32), "xy", 5.24, 1.6),
]
CIRCUITS.update({kind.__name__.lower(): kind for kind, *_ in KINDS})
