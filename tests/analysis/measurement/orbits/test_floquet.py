"""Floquet exponents of signals that are an orbit plus one mode exp(Λt) v(t)."""

import math

import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.orbits.floquet import allow_for_memory, approach

pytestmark = pytest.mark.filterwarnings("error")
PERIOD = 2.0
TIME = np.arange(0, 20.3 * PERIOD, PERIOD / 40)
PHASE = math.tau * TIME / PERIOD


def signal(exponent, amplitude):
    mode = (np.exp(exponent * TIME) * (1 + 0.5 * np.exp(2j * PHASE))).real
    return np.sin(PHASE) + amplitude * mode + 1e-5 * np.random.default_rng(1).standard_normal(len(TIME))


@pytest.mark.parametrize("exponent", [-0.15 + 0.6j, -0.2 + 1j * math.pi / PERIOD])
def test_a_decay_gives_the_exponent_and_the_period_although_the_delay_is_off(exponent):
    found = approach(TIME, signal(exponent, 0.05), delay=1.005 * PERIOD)
    assert found.period == pytest.approx(PERIOD, rel=1e-4)
    assert found.exponent.exponent == pytest.approx(exponent, abs=0.003)


def test_a_growth_is_followed_while_it_is_near_the_orbit():
    exponent = 0.25 + 1j * math.pi / PERIOD
    found = approach(TIME, signal(exponent, 1e-3), delay=PERIOD)
    assert found.period is None
    assert found.exponent.exponent == pytest.approx(exponent, abs=0.003)
    assert found.exponent.omega_error == 0
    # The difference of two periods is then about twice the mode, and so reaches a quarter of the orbit.
    assert found.window[1] == pytest.approx(math.log(0.125 / 1e-3) / 0.25, abs=1.5 * PERIOD)


def test_a_held_orbit_has_a_period_but_no_exponent():
    found = approach(TIME, signal(0, 0.0), delay=PERIOD)
    assert found.period == pytest.approx(PERIOD) and found.exponent is None


@pytest.mark.parametrize(
    "values",
    [0 * TIME, np.exp(-0.05 * TIME) * np.sin(PHASE), np.sin(1.2 * PHASE), np.random.default_rng(1).random(len(TIME))],
    ids=["constant", "spiral into a fixed point", "another period", "noise"],
)
def test_what_is_no_orbit(values):
    assert approach(TIME, values, delay=PERIOD) is None


def test_memory_widens_the_error_only_among_the_crowded_exponents():
    crowd = math.log(0.5) / PERIOD
    slow, quick = (Mode(share * crowd, 0.001, 1.0, 0.001, 1.0, 1.0) for share in (0.5, 1.5))
    assert allow_for_memory(slow, 0.5, PERIOD) == slow
    assert allow_for_memory(quick, 0.0, PERIOD) == quick
    assert allow_for_memory(quick, 0.5, PERIOD).rate_error == pytest.approx(crowd - quick.rate, rel=0.05)
