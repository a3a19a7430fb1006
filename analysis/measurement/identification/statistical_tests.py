"""The tests that choose between fitted responses. Each is a function of plain numbers, and knows of no fit."""

import math

from tdas.analysis.measurement.least_squares import PRECISION, SIGNIFICANT, price
from tdas.base.arrays import Array

_AGREEMENT = 2.0  # standard errors; two independent estimates of one value differ by more 1 time in 20


def information_criterion(errors: Array, prior_errors: Array, parameters: int, samples: int) -> float:
    """The Bayesian information criterion (Schwarz 1978), up to a constant. The model with the lower value is better.

    `errors` are the whitened prediction errors that are judged, of unknown variance. `prior_errors` are the residuals
    of the priors, in the same unit. The parameters were fitted to `samples` readings. Errors below `PRECISION` count
    as equal, so that exact data do not ask for ever more parameters.
    """
    squares = errors @ errors + prior_errors @ prior_errors + len(errors) * PRECISION**2
    return len(errors) * math.log(squares) + price(parameters, samples)


def has_unit_variance(errors: Array) -> bool:
    """A one-sided χ² test. The null hypothesis is that the errors are independent and Gaussian, with variance 1.

    Their mean square is then 1 ± √(2/n). The test fails if it lies significantly above that.
    """
    return bool((errors**2).mean() < 1 + SIGNIFICANT * math.sqrt(2 / len(errors)))


def agree(difference: float, first_error: float, second_error: float) -> bool:
    """A two-sided z test. The null hypothesis is that two independent estimates are of the same value."""
    return abs(difference) <= _AGREEMENT * math.hypot(first_error, second_error)
