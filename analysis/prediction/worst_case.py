"""The worst case of a setting, and the setting whose worst case is best.

The cases are the corners of a box of 10 % in gain and delay. Where two stated errors of the input gain are more, the
box is that much wider. Where two stated errors of the growth rate, the frequency or the latency are more than 10 %,
a plant that is so far off is added, one error at a time, with the gain at both ends of the box.
An error is cut off where it leaves nothing known: at the whole gain, the whole frequency, or a period.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdas.analysis.model import Model
from tdas.analysis.plant import StatedPlant
from tdas.analysis.prediction.setting_search import Search
from tdas.analysis.prediction.slow_modes import oscillation_rates
from tdas.analysis.prediction.spectrum import leading_exponent
from tdas.base.arrays import Array

TOLERANCE = 0.1
_STANDARD_ERRORS = 2.0  # which cover 95 % of a normal distribution
_KEEP = 0.85  # of the fastest decay, which the recommended setting gives up no more of than it must
_PENALTY = 30.0  # on decay given up beyond that; steep enough to act as a wall
_NEARLY = 0.9  # a valley that stays below this share of that decay cannot make up for the penalty


class _Cases(NamedTuple):
    """A model, with factors on the gain and the delay to try it at."""

    model: Model
    gain: Array
    delay: Array

    def settings(self, gain: Array | float, delay: Array | float) -> tuple[Array, Array]:
        return np.multiply.outer(gain, self.gain), np.maximum(np.multiply.outer(delay, self.delay), self.model.tick)


@dataclass(frozen=True)
class WorstCase:
    """The errors that a setting should survive."""

    model: Model
    cases: tuple[_Cases, ...]
    covers_plant_errors: bool

    @classmethod
    def of(cls, model: Model, stated: StatedPlant | None = None) -> "WorstCase":
        """Of `stated`, only the errors are used."""
        width = float(np.clip(_STANDARD_ERRORS * stated.input_gain_error, TOLERANCE, 1)) if stated else TOLERANCE
        low, high = 1 - width, 1 + width
        box = _Cases(model, np.array([1, low, low, high, high]), 1 + TOLERANCE * np.array([0, -1, 1, -1, 1]))
        others = [_Cases(other, np.array([low, high]), np.ones(2)) for other in _models_in_error(model, stated)]
        return cls(model, (box, *others), covers_plant_errors=bool(others) or width > TOLERANCE)

    def rates(self, gain: Array | float, delay: Array | float) -> Array:
        """The oscillation's rate in each case, along a last axis. The first case has no error."""
        return np.concatenate([oscillation_rates(some.model, *some.settings(gain, delay)) for some in self.cases], -1)

    def rates_of_all_modes(self, gain: float, delay: float) -> Array:
        """Like `rates`, with the slow modes too."""
        return np.concatenate([leading_exponent(some.model, *some.settings(gain, delay)).real for some in self.cases])

    def rate(self, row: Array) -> float:
        """The worst of the `rates` for a row of gain and delay."""
        return float(self.rates(*row).max())


def _models_in_error(model: Model, stated: StatedPlant | None) -> list[Model]:
    if stated is None:
        return []
    plant, leader = model.plant, model.plant.leader
    growth = min(_STANDARD_ERRORS * stated.growth_rate_error, abs(leader))
    turning = latency = 0.0
    if leader.imag:
        turning = min(_STANDARD_ERRORS * stated.frequency_error / leader.imag, 1.0)
        latency = min(_STANDARD_ERRORS * stated.io_latency_error, math.tau / leader.imag)
    plants, latencies = [], []
    if growth > TOLERANCE * abs(leader.real):  # slower growth does no harm
        plants += [plant.varied(growth=growth)]
    if turning > TOLERANCE:
        plants += [plant.varied(turning=1 - turning), plant.varied(turning=1 + turning)]
    if latency * leader.imag > TOLERANCE:  # in radians: the box turns the force's phase by about as much
        latencies += [max(model.io_latency - latency, 0.0), model.io_latency + latency]
    return [
        *(dataclasses.replace(model, plant=other) for other in plants),
        *(dataclasses.replace(model, io_latency=other) for other in latencies),
    ]


def robust_setting(search: Search, peaks: Array, errors: WorstCase) -> Array:
    """The gain and delay with the best worst case among the nearly fastest; among all, if that one is unstable."""
    peak_rates = search.rates(*peaks.T)
    fast_enough = _KEEP * peak_rates[0]
    within_reach = peak_rates[:2] < _NEARLY * fast_enough

    def worst_if_fast(gain: Array, delay: Array) -> Array:
        rates = errors.rates(gain, delay)
        return np.asarray(rates.max(axis=-1) + _PENALTY * np.maximum(rates[..., 0] - fast_enough, 0))

    chosen: Array = search.descend(peaks[:2], worst_if_fast, 14, lambda *_: within_reach)[0]
    if errors.rate(chosen) < 0:
        return chosen
    stable_peaks = peaks[peak_rates < 0]
    safer: Array = search.descend(stable_peaks, lambda gain, delay: errors.rates(gain, delay).max(axis=-1), 12)[0]
    return safer if errors.rate(safer) < 0 else chosen
