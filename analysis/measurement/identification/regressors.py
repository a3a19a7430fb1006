"""A design matrix that is put together from named blocks of columns, each with its prior.

In a linear model, data = matrix @ coefficients + noise, a Gaussian prior of width w about zero is the same as one more
observation, 0 = coefficient / w + noise of unit size (mixed estimation; Theil and Goldberger 1961).
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdas.base.arrays import Array


class Block(NamedTuple):
    """Regressors that belong together."""

    columns: Array
    """As [reading, column]."""
    prior_width: Array | float = math.inf
    """The standard deviation of the prior, for all the coefficients or for each. Infinity means no prior."""


class Design(NamedTuple):
    """Blocks side by side."""

    matrix: Array
    slices: Mapping[str, slice]
    """Where each block lies, among the columns and so among the coefficients."""
    prior_widths: Array
    """For each column."""

    def columns(self, name: str) -> Array:
        """The columns of one block."""
        return self.matrix[:, self.slices[name]]

    def indices(self, *names: str) -> Array:
        """The numbers of the columns of some blocks, in the order of the names."""
        numbers = np.arange(self.matrix.shape[1])
        return np.concatenate([numbers[self.slices[name]] for name in names])

    def contribution(self, name: str, coefficients: Array) -> Array:
        """What one block adds to the model, given the coefficients of all the columns."""
        return np.asarray(self.columns(name) @ coefficients[self.slices[name]])

    def prior_rows(self) -> Array:
        """One further row of the matrix for each coefficient that has a prior. Its datum is zero."""
        return np.asarray(np.diag(1 / self.prior_widths)[np.isfinite(self.prior_widths)])


def stack(blocks: Mapping[str, Block]) -> Design:
    """Put the blocks side by side, in their order."""
    matrix = np.hstack([block.columns for block in blocks.values()])
    slices, prior_widths, start = {}, np.empty(matrix.shape[1]), 0
    for name, block in blocks.items():
        slices[name] = slice(start, start + block.columns.shape[1])
        prior_widths[slices[name]] = block.prior_width
        start = slices[name].stop
    return Design(matrix, slices, prior_widths)
