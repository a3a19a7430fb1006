import numpy as np
import pytest
import scipy

from tdas.analysis.measurement import least_squares

TIME = np.linspace(0, 1, 80)
DATA = 2 * np.exp(-3 * TIME) * np.cos(20 * TIME) + 0.01 * np.random.default_rng(0).normal(size=80)


def damped_sine(theta):
    wave = np.exp(complex(*theta) * TIME)
    return np.column_stack((wave.real, wave.imag)), DATA


def test_projection_is_linear_least_squares():
    theta = np.array([-2.0, 19.0])
    coefficients, cost, *_ = np.linalg.lstsq(*damped_sine(theta))
    found = least_squares.project(damped_sine, theta)
    assert found.linear == pytest.approx(coefficients)
    assert found.cost == pytest.approx(cost[0])


def test_a_column_of_zeros_gets_no_coefficient_and_a_huge_error():
    design = np.column_stack((np.zeros(80), TIME))
    found = least_squares.project(lambda _: (design, 3 * TIME), np.empty(0))
    assert found.linear == pytest.approx([0, 3], abs=1e-3)
    assert 1e9 < np.linalg.norm(least_squares.covariance_root(design)[0]) < np.inf


def test_slopes_are_the_derivatives_of_the_model():
    at = least_squares.project(damped_sine, np.array([-2.0, 19.0]))
    by_rate = TIME * complex(*at.linear).conjugate() * np.exp((-2 + 19j) * TIME)
    expected = np.column_stack((by_rate.real, -by_rate.imag))
    assert least_squares.slopes(damped_sine, at) == pytest.approx(expected, abs=1e-5)


def test_refining_finds_the_minimum_of_a_search_over_all_parameters():
    full = scipy.optimize.least_squares(lambda p: damped_sine(p[:2])[0] @ p[2:] - DATA, [-3, 20, 2, 0])
    found = least_squares.refine(damped_sine, np.array([-1.0, 18.0]), np.full(2, -50), np.full(2, 50), rounds=20)
    assert found.theta == pytest.approx(full.x[:2], abs=1e-3)


@pytest.mark.parametrize("held", range(5))
def test_a_parameter_at_its_bound_does_not_stop_the_others(held):
    matrix = np.random.default_rng(held).normal(size=(50, 5))
    data = matrix @ np.roll([2, 0.1, 0.2, 0.3, 0.1], held)
    expected = scipy.optimize.lsq_linear(matrix - matrix.mean(axis=0), data - data.mean(), bounds=(-1, 1)).x

    def problem(theta):
        return np.ones((50, 1)), data - matrix @ theta

    found = least_squares.refine(problem, np.zeros(5), -np.ones(5), np.ones(5), rounds=20)
    assert found.theta == pytest.approx(expected, abs=1e-3)


def test_covariance_root_squares_to_the_inverse_normal_matrix():
    jacobian = np.vander(TIME, 3) * [1, 1e3, 1e-3]
    root = least_squares.covariance_root(jacobian)
    assert root @ root.T == pytest.approx(np.linalg.inv(jacobian.T @ jacobian))


@pytest.mark.parametrize(("wide", "narrow", "limit"), [(3, 5, 3 * 4), (2, 2, 3 * 2**0.5)])
def test_hausmans_test_rejects_at_three_standard_errors_of_the_difference(wide, narrow, limit):
    assert least_squares.contradicts(-1.01 * limit, wide, narrow)
    assert not least_squares.contradicts(0.99 * limit, wide, narrow)


def test_real_columns_and_complex_coefficients_give_the_same_model():
    waves, turning = np.exp(np.outer(TIME, [-1, -2 + 9j])), np.array([False, True])
    parts = np.array([0.5, 2.0, -3.0])
    assert least_squares.as_complex(parts, turning).tolist() == [0.5, 2 - 3j]
    assert least_squares.as_real(waves, turning) @ parts == pytest.approx((waves @ [0.5, 2 - 3j]).real)
