"""Regressors that are put together from named blocks, each with its prior.

In a linear model, data = Σ coefficient × regressor + noise, a Gaussian prior of width w about zero is the same as one
more observation, 0 = coefficient / w + noise of unit size (mixed estimation; Theil and Goldberger 1961).
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdas.base.arrays import Array


class Block(NamedTuple):
    """Regressors that belong together."""

    regressors: Array
    """One along each place of the first axis."""
    prior_width: Array | float = math.inf
    """The standard deviation of the prior, for all the coefficients or for each. Infinity means no prior."""


class Design(NamedTuple):
    """Blocks one after the other."""

    regressors: Array
    slices: Mapping[str, slice]
    """Where each block lies, among the regressors and so among the coefficients."""
    prior_widths: Array
    """For each regressor."""

    def indices(self, *names: str) -> Array:
        """The numbers of the regressors of some blocks, in the order of the names."""
        numbers = np.arange(len(self.regressors))
        return np.concatenate([numbers[self.slices[name]] for name in names])

    def contribution(self, coefficients: Array, *names: str) -> Array:
        """What some blocks add to the model, given the coefficients of all the regressors. With no name, all do."""
        chosen = self.indices(*names) if names else slice(None)
        return np.tensordot(coefficients[chosen], self.regressors[chosen], axes=1)

    def prior_rows(self) -> Array:
        """One further observation for each coefficient that has a prior. Its datum is zero."""
        return np.asarray(np.diag(1 / self.prior_widths)[np.isfinite(self.prior_widths)])


def stack(blocks: Mapping[str, Block]) -> Design:
    """Put the blocks one after the other, in their order."""
    regressors = np.concatenate([block.regressors for block in blocks.values()])
    slices, prior_widths, start = {}, np.empty(len(regressors)), 0
    for name, block in blocks.items():
        slices[name] = slice(start, start + len(block.regressors))
        prior_widths[slices[name]] = block.prior_width
        start = slices[name].stop
    return Design(regressors, slices, prior_widths)
