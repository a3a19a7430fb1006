"""Close returns of signals whose periods are known."""

import math

import numpy as np
import pytest

from tdas.analysis.measurement.orbits.close_returns import close_returns, mean_turn

pytestmark = pytest.mark.filterwarnings("error")
TIME = np.arange(0, 60, 0.05)
TURN = 1.013
PHASE = math.tau * TIME / TURN


def test_a_turn_is_not_the_slower_switching_between_lobes():
    lobes = 2 * np.tanh(3 * np.sin(PHASE / 9))
    assert mean_turn(lobes + np.sin(PHASE)) == pytest.approx(TURN / 0.05, rel=0.01)


def test_an_orbit_is_not_listed_again_at_multiples_of_its_period():
    (found,) = close_returns(TIME, 5 + 2 * np.sin(PHASE))
    assert found.order == 1
    assert found.period == pytest.approx(TURN, abs=0.0025)  # half the step of the refinement
    assert found.size == pytest.approx(math.sqrt(2), rel=0.02)


@pytest.mark.parametrize("turns", [2, 3, 4])
def test_a_subharmonic_sets_the_order(turns):
    found = min(close_returns(TIME, np.sin(PHASE) + 0.6 * np.sin(PHASE / turns)), key=lambda one: one.mismatch)
    assert (found.order, found.period) == (turns, pytest.approx(turns * TURN, abs=0.0025))


def test_the_mismatch_of_a_spiral_is_its_growth_in_a_turn():
    assert close_returns(TIME, np.exp(0.05 * TIME) * np.sin(PHASE))[0].mismatch == pytest.approx(0.05, rel=0.1)


def test_constant_and_short_signals_have_no_returns():
    assert close_returns(TIME, np.ones(len(TIME))) == []
    assert close_returns(TIME[:200], np.sin(PHASE[:200])) == []
