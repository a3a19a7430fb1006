"""Each statistical test, on data for which its null hypothesis is true and on data for which it is false."""

import numpy as np
import pytest

from tdas.analysis.measurement.identification.statistical_tests import agree, has_unit_variance, information_criterion


def preferred_degree(x, y):
    residuals = [y - np.polyval(np.polyfit(x, y, degree), x) for degree in range(7)]
    return np.argmin([information_criterion(r, np.empty(0), k + 1, len(x)) for k, r in enumerate(residuals)])


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_criterion_finds_the_degree_of_a_polynomial(noise):
    x = np.linspace(-1, 1, 400)
    assert preferred_degree(x, x**3 - x + noise * np.random.default_rng(0).normal(size=400)) == 3


def test_unit_variance_is_told_from_twice_that():
    draws = np.random.default_rng(0).normal(size=(500, 200))
    assert np.mean([has_unit_variance(errors) for errors in draws]) > 0.98
    assert np.mean([has_unit_variance(errors * np.sqrt(2)) for errors in draws]) < 0.02


def test_estimates_of_one_value_agree_19_times_in_20():
    first, second = np.random.default_rng(0).normal(size=(2, 4000))
    assert np.mean([agree(gap, 3, 4) for gap in 3 * first - 4 * second]) == pytest.approx(0.954, abs=0.012)
