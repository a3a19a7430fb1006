"""The Gaussian priors of a fitted response, in the scaled units of `Observations`.

The oscillation's pole, the latency, the residues and the direct term have wide, fixed priors.

The widths for the nonlinear terms come from the data,
by way of the marginal likelihood (empirical Bayes; MacKay, Bayesian Interpolation, 1992). Each group of terms gets not
its likeliest width but the widest that the data allow. So a nonlinearity just too small to be seen still counts in the
errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tdas.analysis.measurement.identification.nonlinear_terms import Group
from tdas.analysis.measurement.least_squares import covariance_root
from tdas.base.arrays import Array

_LATENCY_WIDTH = math.pi  # a latency of over half a period needs evidence
_GROWTH_WIDTH = 0.25  # so does a mode that grows or decays by more than this in a radian, as it would hardly ring
COUPLING_WIDTH = 30.0
"""Of a residue and of the direct term, over the largest reading. It keeps huge modes from cancelling each other."""
WIDTHS = 4.5 / 3.0 ** np.arange(18)
"""For a nonlinear coefficient, widest first. At full amplitude a term of 1 is as strong as the oscillation."""
_ALLOWED = 3.0  # of -2 log likelihood above its least: a prior of that width is not ruled out, at about 90 %

Deviance = Callable[[Array], float]
"""From the prior width of each coefficient to -2 log marginal likelihood, up to a constant."""


def theta_prior(theta: Array, poles: int, omega_doubt: float) -> tuple[Array, Array]:
    """On the oscillation's growth rate and frequency, and on the latency. Return the slopes by theta, and the misses.

    A probe fixes all three far better than this. But a plain decay under control fixes only the loop's exponents,
    and leaves room for plants that are nothing like the circuit.
    """
    slopes = np.eye(len(theta))[[0, poles, -1]] / np.array([[_GROWTH_WIDTH], [omega_doubt], [_LATENCY_WIDTH]])
    return slopes, slopes @ theta - np.array([0.0, 1 / omega_doubt, 0.0])


@dataclass(frozen=True)
class NonlinearPrior:
    """The prior of the nonlinear coefficients. The default is the widest."""

    widths: Array = field(default_factory=lambda: np.full(len(Group), WIDTHS[0]))
    """For each `Group`."""

    @property
    def can_narrow(self) -> bool:
        """Whether any width is above the least."""
        return bool(self.widths.max() > WIDTHS[-1])

    def narrowed(self) -> "NonlinearPrior":
        """With the widest groups cut to the next lower width."""
        return NonlinearPrior(np.minimum(self.widths, self.widths.max() * WIDTHS[1] / WIDTHS[0]))

    def updated(self, deviance: Deviance, groups: Array) -> "NonlinearPrior":
        """With the widest widths that the data allow. `groups` holds the group of each coefficient.

        The groups are scanned one by one. Those already scanned are meanwhile held at their likeliest width.
        """
        likeliest, widest = self.widths.copy(), np.full(len(Group), WIDTHS[-1])
        for group in np.unique(groups):
            scores = np.array([deviance(np.where(groups == group, width, likeliest[groups])) for width in WIDTHS])
            likeliest[group] = WIDTHS[scores.argmin()]
            widest[group] = WIDTHS[np.argmax(scores < scores.min() + _ALLOWED)]
        return NonlinearPrior(widest)


def marginal_deviance(terms: Array, others: Array, data: Array, count: int) -> Deviance:
    """The deviance of data = terms @ a + others @ b + noise, where a has the prior and b has none.

    All three are in units of the noise, and hold `count` readings. With T and y for what `others` cannot explain of
    the terms and the data, and W for the diagonal matrix of the widths, y has the covariance C = 1 + T W² T'. The size
    of the noise is fitted anew for each W, which gives

        deviance = ln det C + count ln(1 + y' C⁻¹ y).

    The 1 in the last logarithm keeps it finite for data without noise.
    """
    root = covariance_root(others)
    both = np.column_stack((terms, data))
    both -= others @ (root @ (root.T @ (others.T @ both)))
    triangle = np.linalg.qr(both, mode="r")  # it has the same products of columns, in far fewer rows
    prior_rows = np.eye(terms.shape[1], terms.shape[1] + 1)

    def deviance(widths: Array) -> float:
        # The squared diagonal of this QR factor holds the factors of det C, and then y' C⁻¹ y.
        rows = np.vstack((triangle * np.append(widths, 1), prior_rows))
        diagonal = np.abs(np.diag(np.linalg.qr(rows, mode="r")))
        return float(2 * np.log(diagonal[:-1]).sum() + count * np.log(1 + diagonal[-1] ** 2))

    return deviance
