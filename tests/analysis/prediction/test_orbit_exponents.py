"""The predicted Floquet exponents of a periodic orbit under control."""

import math

import numpy as np
import pytest
from rossler_orbits import EXPONENTS, PERIODS, exact

from tdas.analysis import ApproximateOrbit
from tdas.controller import Control


@pytest.mark.parametrize(("turns", "gain", "latency", "memory", "expected"), EXPONENTS)
def test_predicted_exponents(turns, gain, latency, memory, expected):
    orbit = exact(turns)
    assert orbit.period == pytest.approx(PERIODS[turns], rel=1e-7)
    found = orbit.exponents(Control(gain, orbit.period, latency * orbit.period, memory=memory))[0]
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("growth", "memory", "holds"), [(1.8, 0, True), (2.2, 0, False), (2.2, 0.5, True)])
def test_a_flip_orbit_needs_memory_beyond_two_e_folds_a_period(growth, memory, holds):
    orbit = ApproximateOrbit(1.0, complex(growth, math.pi), 1.0)
    gains = np.linspace(0.1, 4, 120)
    assert holds == any(orbit.exponents(Control(gain, 1.0, memory=memory))[0].real < 0 for gain in gains)
