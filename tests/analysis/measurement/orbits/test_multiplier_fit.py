"""The leading multiplier of sums of geometric series."""

import cmath
import math

import numpy as np
import pytest

from tdas.analysis.measurement.orbits.multiplier_fit import leading_multiplier

pytestmark = pytest.mark.filterwarnings("error")
NOISE = 1e-4


def differences(amplitudes, periods, seed=1):
    """`amplitudes` maps each multiplier to its size in the first period. Each has a random shape."""
    random = np.random.default_rng(seed)
    x = NOISE * random.standard_normal((periods, 24))
    for multiplier, amplitude in amplitudes.items():
        shape = random.standard_normal(24) + 1j * random.standard_normal(24)
        x += amplitude * np.outer(multiplier ** np.arange(periods), shape).real
    return np.diff(x, axis=0)


@pytest.mark.parametrize("multiplier", [0.7, -0.7, cmath.rect(0.8, 1.1), -1.5])
def test_short_pieces_share_one_multiplier(multiplier):
    pieces = [differences({multiplier: 0.1}, periods=7, seed=seed) for seed in range(3)]
    found = leading_multiplier(pieces, grows=abs(multiplier) > 1, visible=4 * NOISE)
    assert complex(found.growth, found.angle) == pytest.approx(cmath.log(multiplier), abs=2e-3)


def test_a_faint_slow_mode_leads_a_decay_while_it_is_visible():
    pieces = [differences({-0.6: 1.0, 0.9: 0.05}, periods=16)]
    assert leading_multiplier(pieces, grows=False, visible=4 * NOISE).growth == pytest.approx(math.log(0.9), abs=0.01)
    assert leading_multiplier(pieces, grows=False, visible=0.1).growth == pytest.approx(math.log(0.6), abs=0.01)


def test_the_square_of_a_growing_mode_does_not_lead():
    found = leading_multiplier([differences({-1.5: 0.01, 2.25: 1e-4}, periods=10)], grows=True, visible=4 * NOISE)
    assert found.growth == pytest.approx(math.log(1.5), abs=0.01)


def test_the_error_is_the_scatter_times_the_allowance_for_feedback():
    fits = [leading_multiplier([differences({-0.7: 0.01}, 6, seed)], grows=False, visible=1.0) for seed in range(30)]
    scatter = math.sqrt(np.mean([((fit.growth - math.log(0.7)) / fit.growth_error) ** 2 for fit in fits]))
    assert scatter == pytest.approx(1 / 1.6, rel=0.4)


def test_zeros_have_no_multiplier():
    assert leading_multiplier([np.zeros((8, 24))], grows=False, visible=0.0) is None
