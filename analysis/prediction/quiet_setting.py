"""Giving up decay for a smaller force at rest.

The fastest settings often have a high gain, which passes much noise to the output. A force at rest of a few per cent
of the output's range is allowed. If no usefully stable setting stays within that, a little more than the least force
of such a setting is allowed. Within the allowance, the setting with the best worst case is taken.
"""

import math

import numpy as np

from tdas.analysis.prediction.force_noise import ForceNoise, force_at_rest
from tdas.analysis.prediction.setting_search import Search
from tdas.analysis.prediction.worst_case import WorstCase
from tdas.base.arrays import Array

_QUIET = 0.04  # of the headroom: peaks of five times the rms then leave four fifths of it for disturbances
_ABOVE_LEAST = 1.3  # the force is flat around its minimum, so this much more buys much decay
_USEFUL = 0.25  # of the plant's own rate: a useful setting decays at least so fast in its worst case
_PENALTY = 30.0  # on the relative excess over a bound; steep enough to act as a wall
_STARTS, _ROUNDS = 3, 8  # of each descent; enough for a few per cent


def quiet_setting(search: Search, robust: Array, errors: WorstCase, headroom: float) -> Array:
    """The row of gain and delay `robust` if its force is within the allowance, and otherwise the best that is."""
    force = force_at_rest(search.model, *robust)
    if force is None or force <= _QUIET * headroom:
        return robust
    trade = _Trade(search, robust, errors)
    quietest = trade.quietest()
    least = float(trade.noise.rms(*quietest))
    allowed = _QUIET * headroom if least <= _QUIET * headroom else _ABOVE_LEAST * least
    return robust if force <= allowed else trade.best_within(allowed, quietest)


class _Trade:
    """Decay against force. Where even `robust` has no good worst case, settings are judged without errors."""

    def __init__(self, search: Search, robust: Array, errors: WorstCase) -> None:
        self._search, self._robust, self._errors = search, robust, errors
        growth = search.model.plant.leader.real
        baseline = min(growth, 0.0)  # a plant that is stable by itself must be made more so
        self._with_errors = errors.rate(robust) < baseline
        self._best_decay = -float(self._rate(robust[0], robust[1]))
        # Never ask for over half of what can be had, nor, of a plant at its threshold, for next to nothing.
        on_offer = max(self._best_decay + baseline, 0.0)
        self._useful_decay = float(np.clip(_USEFUL * abs(growth), on_offer / 20, on_offer / 2)) - baseline
        self.noise = ForceNoise(search.model, step=2 * self._useful_decay, longest_delay=math.exp(search.high[1]))
        # The grid's rates have no errors, which take about half of a weak setting's decay.
        useful = search.grid < -2 * self._useful_decay - baseline
        self._grid_force = np.full(search.grid.shape, math.inf)
        if useful.any():
            self._grid_force[useful] = self.noise.rms(search.gains[useful], search.delays[useful])

    def _rate(self, gain: Array, delay: Array) -> Array:
        return self._errors.rates(gain, delay).max(axis=-1) if self._with_errors else self._search.rates(gain, delay)

    def quietest(self) -> Array:
        """The usefully stable setting with the least force."""

        def cost(gain: Array, delay: Array) -> Array:
            shortfall = np.maximum(1 + self._rate(gain, delay) / self._useful_decay, 0)
            return np.asarray(np.log(self.noise.rms(gain, delay)) + _PENALTY * shortfall)

        starts = np.vstack((self._search.valleys(_STARTS - 1, self._grid_force), self._robust))
        return np.asarray(self._search.descend(starts, cost, _ROUNDS)[0])

    def best_within(self, allowed: float, quietest: Array) -> Array:
        """The setting with the best worst case among those whose force is `allowed`, as that of `quietest` is."""

        def cost(gain: Array, delay: Array) -> Array:
            excess = np.maximum(self.noise.rms(gain, delay) / allowed - 1, 0)
            return np.asarray(self._rate(gain, delay) / self._best_decay + _PENALTY * excess)

        rates = np.where(self._grid_force <= allowed, self._search.grid, math.inf)
        starts = np.vstack((self._search.valleys(_STARTS - 1, rates), quietest))
        return np.asarray(self._search.descend(starts, cost, _ROUNDS)[0])
