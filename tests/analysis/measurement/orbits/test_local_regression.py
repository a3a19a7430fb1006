"""The map at one phase, from neighbours that obey a known one."""

import numpy as np
import pytest

from tdas.analysis.measurement.orbits.local_regression import LocalMap, fit_local_map, with_time_shift_symmetry
from tdas.analysis.measurement.orbits.neighbours import Neighbours

pytestmark = pytest.mark.filterwarnings("error")
ORBIT = np.array([1.0, 2.0, -1.0, -2.0])
CONSTANT, OWN, DRIVEN = 0.01, np.array([1.5, -0.7]), np.array([0.2, 0.4, -0.1])


def neighbours(*, spread, curvature=0.0, forcing=0.05):
    """Of phase 2, with a noise of 1e-4."""
    random = np.random.default_rng(1)
    past, force = spread * random.standard_normal((120, 2)), forcing * random.standard_normal((120, 3))
    now = CONSTANT + past @ OWN + force @ DRIVEN + curvature * past[:, 0] ** 2 + 1e-4 * random.standard_normal(120)
    signal = np.column_stack((now, past)) + ORBIT[[2, 1, 0]]
    return Neighbours(signal, force, slope=np.array([5.0, 6.0, 7.0]) + past[:, :1])


def test_a_linear_map_has_the_errors_of_ordinary_least_squares():
    local = fit_local_map(neighbours(spread=0.01), ORBIT, phase=2, sensitivity=0.1)
    assert local.own == pytest.approx(OWN, abs=3e-3) and local.driven == pytest.approx(DRIVEN, abs=1e-3)
    assert local.constant == pytest.approx(CONSTANT, abs=3e-5)
    assert local.constant_error == pytest.approx(1e-4 / np.sqrt(120), rel=0.25)
    assert local.orbit_slope == pytest.approx(7.0)


def test_curvature_does_not_bias_the_map():
    """Ordinary least squares would add the mean of the square, 0.04, to the constant."""
    local = fit_local_map(neighbours(spread=0.2, curvature=1.0), ORBIT, phase=2, sensitivity=1.0)
    assert local.constant == pytest.approx(CONSTANT, abs=5e-4)
    assert local.own == pytest.approx(OWN, abs=5e-3)


def test_a_free_motion_gives_the_own_coefficients():
    local = fit_local_map(neighbours(spread=0.01, forcing=0.0), ORBIT, phase=2, sensitivity=0.0)
    assert local.own == pytest.approx(OWN, abs=3e-3)


def test_the_symmetry_acts_like_one_more_equation_with_no_error():
    random = np.random.default_rng(2)
    local = LocalMap(random.standard_normal(6), random.standard_normal((6, 6)), orbit_slope=0.0)
    found = with_time_shift_symmetry(local, tangent=np.array([0.3, -0.8, 0.5]), phase=2)
    whitening, weight = np.linalg.inv(local.covariance_root), 1e6
    inverse = np.linalg.pinv(np.vstack((whitening, weight * np.array([0, -0.8, 0.3, 0, 0, 0]))))
    assert found.coefficients == pytest.approx(inverse @ np.append(whitening @ local.coefficients, weight * 0.5))
    assert found.covariance_root @ found.covariance_root.T == pytest.approx(inverse @ inverse.T, abs=1e-6)
