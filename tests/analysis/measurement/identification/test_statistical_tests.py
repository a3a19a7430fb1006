"""Each statistical test, on data for which its null hypothesis is true and on data for which it is false."""

import numpy as np
import pytest

from tdas.analysis.measurement.identification.statistical_tests import (
    agree,
    has_unit_variance,
    held_out_squares,
    is_nonzero,
    left_out_moves,
    score_gains,
)
from tdas.analysis.measurement.least_squares import price

GROUPS = np.arange(36) % 3


def squares(matrix, data):
    return np.linalg.lstsq(matrix, data)[1][0]


def test_the_criterion_finds_the_degree_of_a_polynomial():
    x = np.linspace(-1, 1, 400)
    y = (x**3 - x) / 0.1 + np.random.default_rng(0).normal(size=400)
    assert np.argmin([squares(np.vander(x, k + 1), y) + price(k + 1, 400) for k in range(7)]) == 3


def test_the_score_is_what_a_new_linear_fit_would_gain():
    old, one, two, data = np.hsplit(np.random.default_rng(0).normal(size=(40, 7)), [3, 4, 6])
    expected = [squares(old, data) - squares(np.hstack((old, new)), data) for new in (one, two)]
    assert score_gains(old, data[:, 0], [one, two]) == pytest.approx(expected)


@pytest.mark.parametrize(("factor", "expected"), [(0.99, False), (1.01, True)])
def test_walds_test_rejects_at_1_in_10000(factor, expected):
    """With two degrees of freedom, chance exceeds a distance d with the probability exp(-d²/2)."""
    root, distance = np.array([[2.0, 0], [1.9, 0.1]]), np.sqrt(2 * np.log(1e4))
    for direction in [1, 0], [0.6, -0.8]:
        assert is_nonzero(factor * distance * root @ direction, root @ root.T) == expected
    assert is_nonzero(np.array([factor * 3.8906 * 0.5]), np.array([[0.25]])) == expected  # from a table of the normal


def test_leaving_out_a_group_is_the_same_as_fitting_without_it():
    random = np.random.default_rng(0)
    matrix = np.vstack((random.normal(size=(36, 4)), 3 * np.eye(4)))  # the last rows are priors
    data = np.append(random.normal(size=36), np.zeros(4))
    best, groups = np.linalg.lstsq(matrix, data)[0], np.append(GROUPS, [-1] * 4)
    fits = np.array([np.linalg.lstsq(matrix[groups != k], data[groups != k])[0] for k in range(3)])
    held_out = [np.sum((data - matrix @ fits[k])[groups == k] ** 2) for k in range(3)]
    assert left_out_moves(matrix, data - matrix @ best, GROUPS) == pytest.approx(fits - best)
    assert held_out_squares(matrix, data - matrix @ best, GROUPS) == pytest.approx(held_out)


def test_unit_variance_is_told_from_twice_that():
    draws = np.random.default_rng(0).normal(size=(500, 200))
    assert np.mean([has_unit_variance(errors) for errors in draws]) > 0.98
    assert np.mean([has_unit_variance(errors * np.sqrt(2)) for errors in draws]) < 0.02


def test_estimates_of_one_value_agree_19_times_in_20():
    first, second = np.random.default_rng(0).normal(size=(2, 4000))
    assert np.mean([agree(gap, 3, 4) for gap in 3 * first - 4 * second]) == pytest.approx(0.954, abs=0.012)
