"""The rate and the frequency of a ring-down against its amplitude: the backbone curve.

The analytic signal A(t) exp(iφ(t)) gives the rate as the slope of ln A, and the frequency as that of φ (Feldman,
Mech. Syst. Signal Process. 8, 119, 1994). Here each slope is that of a straight line through a range of amplitudes.
Where a circuit was struck several times, the lines share their slope, and each strike has its own intercept.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.base.arrays import Array

_MOST_POINTS, _PERIODS_PER_POINT = 8, 4
_BLOCKS = 10  # a line is fitted to the means of so many, whose errors are then nearly independent
_FEWEST_VALUES = 4  # of one strike, for a line with an error
_FEWEST_LINEAR, _LINEAR_RANGE = 3, 2.5  # points, and the factor in amplitude, over which an exponent must be constant
_RATE_SPREAD, _OMEGA_SPREAD = 0.1, 0.005  # relative changes that are too small to be worth a curve


class BackbonePoint(NamedTuple):
    """The exponent around one amplitude, with one standard error on each part."""

    amplitude: float
    rate: float
    omega: float
    rate_error: float = 0.0
    omega_error: float = 0.0


class Decay(NamedTuple):
    """One fall of the envelope, with a value for every half period or so."""

    time: Array
    logarithm: Array
    """ln A + iφ, with the phase unwrapped."""
    level: Array
    """A, smoothed so that it never rises."""


def mean_exponent(decays: Sequence[Decay], low: float = 0.0, high: float = math.inf) -> BackbonePoint | None:
    """Between two amplitudes. None if too few values lie there."""
    times, values, levels = [], [], []
    for decay in decays:
        rows = np.flatnonzero((decay.level >= low) & (decay.level <= high))
        if len(rows) < _FEWEST_VALUES:
            continue
        blocks = np.array_split(rows, min(_BLOCKS, len(rows)))
        time, value = (np.array([column[block].mean() for block in blocks]) for column in (decay.time, decay.logarithm))
        times.append(time - time.mean())
        values.append(value - value.mean())
        levels.append(value.real)
    if not times:
        return None
    time, value, level = map(np.concatenate, (times, values, levels))
    slope = complex(time @ value / (time @ time))
    misses = value - slope * time
    # The quiet end is the noisier, so each block's own miss enters the error (White, Econometrica 48, 817, 1980).
    scale = len(time) / (len(time) - len(times) - 1) / (time @ time)
    rate_error, omega_error = (float(np.linalg.norm(time * part) * scale) for part in (misses.real, misses.imag))
    return BackbonePoint(math.exp(level.mean()), slope.real, slope.imag, rate_error, omega_error)


def backbone_of(decays: Sequence[Decay], period: float) -> list[BackbonePoint]:
    """From loud to quiet. Each point stands for as long a time as each other."""
    periods = sum(np.ptp(decay.time) for decay in decays) / len(decays) / period
    count = max(min(int(periods / _PERIODS_PER_POINT), _MOST_POINTS), 1)
    edges = np.quantile(np.concatenate([decay.level for decay in decays]), np.linspace(1, 0, count + 1))
    points = [mean_exponent(decays, edges[place + 1], edges[place]) for place in range(count)]
    return [point for point in points if point]


def depends_on_amplitude(points: Sequence[BackbonePoint]) -> bool:
    """Whether the loud half and the quiet half differ, both significantly and by enough to matter."""
    if len(points) < 2:
        return False
    _, rates, omegas, rate_errors, omega_errors = np.array(points).T
    half = len(points) // 2
    for values, errors, spread in ((rates, rate_errors, _RATE_SPREAD), (omegas, omega_errors, _OMEGA_SPREAD)):
        gap = abs(values[:half].mean() - values[-half:].mean())
        error = math.hypot(*errors[:half], *errors[-half:]) / half
        if gap > max((SIGNIFICANT + 1) * error, spread / 2 * abs(values.mean())):  # the errors are rough themselves
            return True
    return False


def small_signal_limit(points: Sequence[BackbonePoint]) -> float | None:
    """The amplitude below which the exponent no longer changes, if the quietest points show one."""
    for first in range(1, len(points) - _FEWEST_LINEAR + 1):
        quiet = points[first:]
        rates = [point.rate for point in quiet]
        is_level = np.ptp(rates) < _RATE_SPREAD * abs(np.mean(rates)) + 2 * max(point.rate_error for point in quiet)
        if is_level and quiet[0].amplitude > _LINEAR_RANGE * quiet[-1].amplitude and not depends_on_amplitude(quiet):
            return math.sqrt(points[first - 1].amplitude * quiet[0].amplitude)
    return None


def overall_mode(decays: Sequence[Decay], backbone: Sequence[BackbonePoint], below: float = math.inf) -> Mode:
    """The mean exponent below an amplitude. Two of its errors cover all of `backbone` there."""
    mean, backbone = mean_exponent(decays, high=below), [point for point in backbone if point.amplitude < below]
    assert mean
    rate_spread = max((abs(point.rate - mean.rate) for point in backbone), default=0.0)
    omega_spread = max((abs(point.omega - mean.omega) for point in backbone), default=0.0)
    return Mode(
        rate=mean.rate,
        rate_error=max(mean.rate_error, rate_spread / 2),
        omega=mean.omega,
        omega_error=max(mean.omega_error, omega_spread / 2),
        amplitude=max(float(decay.level[0]) for decay in decays),
        share=1.0,
    )
