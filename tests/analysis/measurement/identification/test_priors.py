"""The marginal likelihood against its definition, and the choice of widths from it."""

import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.identification.nonlinear_terms import Group
from tdas.analysis.measurement.identification.priors import WIDTHS, NonlinearPrior, marginal_deviance

GROUPS = np.arange(len(Group))


def test_deviance_is_that_of_the_full_covariance():
    terms, others, data = np.hsplit(np.random.default_rng(0).normal(size=(30, 6)), [3, 5])
    widths = np.array([0.1, 1.0, 3.0])
    complement = scipy.linalg.null_space(others.T).T
    t, y = complement @ terms, complement @ data[:, 0]
    covariance = np.eye(len(y)) + t @ np.diag(widths**2) @ t.T
    expected = np.linalg.slogdet(covariance)[1] + 30 * np.log(1 + y @ np.linalg.solve(covariance, y))
    assert marginal_deviance(terms, others, data[:, 0], 30)(widths) == pytest.approx(expected)


def parabola(widths):
    """Least at WIDTHS[6], and higher by 2 and 8 at one and two steps from there."""
    return 2 * np.sum((np.log(widths / WIDTHS[6]) / np.log(3)) ** 2)


def test_the_widest_width_that_is_not_ruled_out_is_taken():
    assert NonlinearPrior().updated(parabola, GROUPS).widths == pytest.approx(WIDTHS[5])


def test_a_prior_is_narrowed_step_by_step_until_the_next_update():
    prior = NonlinearPrior()
    for _ in range(8):
        prior = prior.narrowed()
    assert prior.widths == pytest.approx(WIDTHS[8])
    assert prior.updated(parabola, GROUPS).widths == pytest.approx(WIDTHS[5])
