"""The weak nonlinearity of a circuit, as a Taylor series in the complex amplitude z of its oscillation.

    z' = p z + r F + Σ a_k (products of z and its conjugate) + Σ b_k tanh(F / size_k)
    y  = Re z + Re Σ c_k (products of z and its conjugate) + the linear rest

The a_k bend the equation of motion, and the c_k the reading. The b_k describe a drive that is not linear at small
forces, as a dead zone or a converter's steps make it. With z taken from the previous fit, the model stays linear in
all these coefficients. The terms fall into groups, and the terms of a group share the width of their prior.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.record import integrate
from tdas.base.arrays import Array

# These three were chosen on the simulated benches.
_SMALL_FORCE_PERCENTILE = 40  # of the force's size: what counts as a small force
_LEVELLING_SIZES = np.array([0.3, 2.0])  # times a small force: where the two terms of the drive level off
_DRIVE_SCALE = 10.0  # it lets the terms of the drive use the same list of prior widths as the Taylor terms
_MEMORIES = (2 * math.tau, 10 * math.tau)  # of the running means; a slower one looks like a drift within a round


class Group(IntEnum):
    """Terms that are expected to be of like size."""

    RESONANT = 0
    """|z|² z, which turns with z itself and so changes its growth rate and frequency."""
    QUADRATIC = 1
    CUBIC = 2
    QUINTIC = 3
    DRIVE = 4
    DRIFT = 5
    """z times the time: a growth rate and a frequency that change slowly, as a gain control makes them."""
    SLOW = 6
    """z times a running mean of |z|²: a bias or a temperature that follows the amplitude over some periods."""


class Terms(NamedTuple):
    """Some regressors, as [reading, term], and the `Group` of each."""

    values: Array
    groups: Array


class NonlinearTerms(NamedTuple):
    """All the nonlinear regressors, for one estimate of z."""

    motion: Terms
    """The Taylor terms that drive z, midway from the reading before to each reading. Their coefficients are complex."""
    drive: Terms
    """What is added to each force. Their coefficients are complex."""
    reading: Terms
    """The Taylor terms that add to each reading. These are real, and so are their coefficients."""


def nonlinear_terms(data: Observations, z: Array, midway: Array, residue: complex) -> NonlinearTerms:
    """The terms for an oscillation that is z at each reading, and that the force reaches with that residue."""
    motion = motion_terms(midway)
    if data.is_probed:
        motion = Terms(*map(np.hstack, zip(motion, slow_terms(data.t, midway), strict=True)))
    return NonlinearTerms(motion, drive_terms(data.force, residue), reading_terms(z))


def motion_terms(z: Array) -> Terms:
    """All products of second and third order, and the resonant one of fifth order."""
    conjugate, power = z.conj(), np.abs(z) ** 2
    return _joined(
        (power * z, Group.RESONANT),
        (z * z, Group.QUADRATIC),
        (power, Group.QUADRATIC),
        (conjugate * conjugate, Group.QUADRATIC),
        (z**3, Group.CUBIC),
        (power * conjugate, Group.CUBIC),
        (conjugate**3, Group.CUBIC),
        (power**2 * z, Group.QUINTIC),
    )


def slow_terms(t: Array, z: Array) -> Terms:
    """What a slow gain control adds. The fitted poles are then those of small signals, in the middle of the data."""
    power = np.abs(z[:, None]) ** 2
    means = [integrate(-1 / memory, t, power, t)[:, 0].real / memory for memory in _MEMORIES]
    return _joined((z * (t - t.mean()) / np.ptp(t), Group.DRIFT), *((z * mean, Group.SLOW) for mean in means))


def reading_terms(z: Array) -> Terms:
    """All real products of second and third order."""
    power = np.abs(z) ** 2
    square, cube, resonant = z * z, z**3, power * z
    return _joined(
        (power, Group.QUADRATIC),
        (square.real, Group.QUADRATIC),
        (square.imag, Group.QUADRATIC),
        (cube.real, Group.CUBIC),
        (cube.imag, Group.CUBIC),
        (resonant.real, Group.CUBIC),
        (resonant.imag, Group.CUBIC),
    )


def drive_terms(force: Array, residue: complex) -> Terms:
    """Functions of the force that level off at its smallest sizes."""
    force = force - np.median(force)
    # PRECISION keeps the sizes above zero for a force that rests most of the time.
    small = np.percentile(np.abs(force), _SMALL_FORCE_PERCENTILE) + PRECISION
    sizes = small * _LEVELLING_SIZES
    values = _DRIVE_SCALE * abs(residue) * sizes.max() * np.tanh(force[:, None] / sizes)
    return Terms(values, np.full(len(sizes), Group.DRIVE))


def _joined(*terms: tuple[Array, Group]) -> Terms:
    return Terms(np.column_stack([values for values, _ in terms]), np.array([group for _, group in terms]))
