"""Where the noise of a fitted response comes from, and how large each source is.

Noise in the circuit moves its state, and so rings on in later readings. Noise in the meter does not. A loop feeds both
back, so a fit that confuses them is biased, and takes the ringing of the noise for further poles. Here each source has
its own variance, and these are found by maximum likelihood.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.least_squares import triangle_of
from tdas.base.arrays import Array

_FINEST = 3e-6  # of the largest reading; the filter's arithmetic cannot follow a noise that is smaller
_MEDIAN_SQUARE = 0.455  # of a Gaussian of variance 1
_NEGLIGIBLE = 1e-6  # of the meter's variance: a source is never taken to be smaller, so that it can still grow
_FIRST_CIRCUIT_NOISE = 0.03  # of the largest reading, per root radian. So much makes the first search nearly linear
_LARGEST_FACTOR = 50.0  # by which a variance changes in one step of the search
_DIFFERENCE = 0.02  # the relative step for derivatives
_SHORTER_STEPS = (1.0, 0.4, 0.1)  # shares of a step that are tried in turn


class Source(IntEnum):
    """The places in an array of variances."""

    METER = 0
    """White noise of each reading, before averaging."""
    IN_PHASE = 1
    """White noise that drives the oscillation, in the coordinate that is read."""
    QUADRATURE = 2
    """The same in its other coordinate."""
    OTHER_MODES = 3
    WANDER = 4
    """Slow noise of the reading, such as 1/f noise."""
    READING_TIME = 5
    """A reading is taken at an unknown moment of its exchange, so it errs in proportion to the signal's slope."""
    WRITE_TIME = 6
    """A force arrives at an unknown moment, which kicks the circuit in proportion to the force's step."""


class Noise(NamedTuple):
    """The variance of each `Source`, and how those that depend on the signal vary from reading to reading."""

    variances: Array
    slopes: Array
    """The square of the signal's slope at each reading, times that of the exchange's length."""
    steps: Array
    """The same for the steps of the force since the reading before."""
    coupling: complex
    """The residue of the oscillation, which is the direction of those kicks."""
    outliers: Array
    """A factor on all the noise at each reading. It is 1 except where the computer disturbed the exchange."""

    @classmethod
    def first_guess(cls, data: Observations) -> "Noise":
        """Much noise in the circuit. The filter then leans on the latest readings, and forgives a poor model."""
        fourth = np.diff(data.y, 4)  # it holds next to nothing of a smooth signal, and 70 times the noise's variance
        meter = max(
            float(np.median(fourth**2) / _MEDIAN_SQUARE) / 70 * float(np.median(data.members)),
            (_FINEST * data.swing) ** 2,
        )
        variances = np.full(len(Source), 0.01 * meter)
        variances[Source.METER] = meter
        variances[[Source.IN_PHASE, Source.QUADRATURE]] = (_FIRST_CIRCUIT_NOISE * data.swing) ** 2
        return cls(variances, np.zeros(data.count), np.zeros(data.count), 0j, np.ones(data.count))

    def following(self, data: Observations, z: Array, residue: complex, latency: float) -> "Noise":
        """With the timing errors that follow from an estimate z of the oscillation, and from its coupling."""
        squares = np.cumsum((np.diff(data.force, prepend=data.force[0]) * data.write_spans) ** 2)
        arrived = squares[np.maximum(data.writes.searchsorted(data.t - latency) - 1, 0)]
        steps = np.where(data.is_first, 0.0, np.diff(arrived, prepend=0.0))
        return self._replace(slopes=(z.imag * data.reading_spans) ** 2, steps=steps, coupling=residue)


Innovations = Callable[[Array], tuple[Array, Array]]
"""From the variances of the sources to the standardised innovations of the data, and to their variance."""


def deviance(innovations: Array, variance: Array) -> float:
    """-2 ln(likelihood), up to a constant."""
    return float(innovations @ innovations + np.log(variance).sum())


def likelier_variances(innovations_for: Innovations, variances: Array, sources: list[Source], swing: float) -> Array:
    """One step of Fisher's method of scoring, for some of the sources (Harvey, Forecasting, 1989, section 3.4).

    It is a linear least-squares problem with two rows for each reading: the innovation should shrink, and its stated
    variance should match its square. `swing` is the largest reading.
    """
    errors, variance = innovations_for(variances)
    columns = []
    for source in sources:
        changed = variances.copy()
        changed[source] *= 1 + _DIFFERENCE
        other_errors, other_variance = innovations_for(changed)
        ratio = other_variance / variance
        columns.append(np.append(other_errors * np.sqrt(ratio) - errors, np.log(ratio) / np.sqrt(2)) / _DIFFERENCE)
    matrix, wanted = np.column_stack(columns), np.append(-errors, (errors**2 - 1) / np.sqrt(2))
    triangle = triangle_of(np.column_stack((matrix, wanted)))
    bounds = (1 / _LARGEST_FACTOR - 1, _LARGEST_FACTOR - 1)
    factors = 1 + scipy.optimize.lsq_linear(triangle[:, :-1], triangle[:, -1], bounds, method="bvls").x

    for share in _SHORTER_STEPS:
        trial = variances.copy()
        trial[sources] *= factors**share
        trial[Source.METER] = max(trial[Source.METER], (_FINEST * swing) ** 2)
        trial = np.maximum(trial, _NEGLIGIBLE * trial[Source.METER])
        if deviance(*innovations_for(trial)) < deviance(errors, variance):
            return np.asarray(trial)
    return variances
