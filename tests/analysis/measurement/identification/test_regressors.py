"""Blocks of regressors, against ridge regression."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from tdas.analysis.measurement.identification.regressors import Block, stack

A, B, C = np.hsplit(np.random.default_rng(0).normal(size=(20, 6)), [2, 5])


def test_blocks_are_found_by_name():
    design = stack({"a": Block(A.T), "b": Block(B.T), "c": Block(C.T)})
    assert_array_equal(design.regressors[design.slices["b"]], B.T)
    assert_array_equal(design.indices("c", "a"), [5, 0, 1])
    assert_allclose(design.contribution(np.arange(6.0), "b"), B @ [2, 3, 4])
    assert_allclose(design.contribution(np.arange(6.0)), np.hstack((A, B, C)) @ np.arange(6))


def test_prior_rows_give_ridge_regression():
    design = stack({"a": Block(A.T), "b": Block(B.T, np.array([0.1, 0.5, 1])), "c": Block(C.T, 0.25)})
    x, y = np.hstack((A, B, C)), np.arange(20.0)
    found = np.linalg.lstsq(np.vstack((design.regressors.T, design.prior_rows())), np.append(y, np.zeros(4)))[0]
    assert_allclose(found, np.linalg.solve(x.T @ x + np.diag([0, 0, 100, 4, 1, 16]), x.T @ y))
