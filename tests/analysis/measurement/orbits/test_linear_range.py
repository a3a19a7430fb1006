"""The choice of the window, on a map that is linear only for small deviations."""

import math

import numpy as np
import pytest

from tdas.analysis.measurement.orbits.linear_range import small_signal_multiplier

pytestmark = pytest.mark.filterwarnings("error")
NOISE = 1e-5


def differences(multiplier, start, periods):
    """Of x → μ x / √(1 + x²), whose multiplier at x = 0 is μ."""
    x = [start]
    for _ in range(periods):
        x.append(multiplier * x[-1] / math.hypot(1, x[-1]))
    noise = NOISE * np.random.default_rng(1).standard_normal((len(x), 24))
    return np.diff(np.outer(x, np.sin(np.arange(24))) + noise, axis=0)


@pytest.mark.parametrize(("multiplier", "start"), [(-1.5, 1e-3), (-0.7, 3.0)])
def test_large_deviations_are_left_out(multiplier, start):
    found = small_signal_multiplier([differences(multiplier, start, periods=18)], noise=2 * NOISE)
    assert abs(found.growth - math.log(abs(multiplier))) < found.growth_error < 0.02
    assert found.angle == pytest.approx(math.pi)


def test_noise_alone_and_zeros_have_no_multiplier():
    assert small_signal_multiplier([differences(0.5, start=0.0, periods=24)], noise=2 * NOISE) is None
    assert small_signal_multiplier([np.zeros((24, 24))], noise=0.0) is None
