"""The islands of stability in the plane of gain and delay, and the fastest setting of each.

An island is a connected set of stable points of the search's grid, so one that is narrower than the grid may be
missed. For a plant that is stable by itself, it is a set where the decay is faster than without control.
"""

import math

import numpy as np
import scipy

from tdas.analysis.prediction.setting_search import Search
from tdas.base.arrays import Array

_ROUNDS = 6  # of the descent, which brings the rate within a few per cent of its cusp


def other_islands(search: Search, chosen: Array, peaks: Array) -> Array:
    """A row of gain and delay for each island but that of `chosen`, fastest first. `peaks` are known settings."""
    shore = min(search.model.plant.leader.real, 0.0)
    known, stable = np.vstack((chosen, peaks)), search.grid < shore
    settings = np.vstack((known, np.column_stack((search.gains[stable], search.delays[stable]))))
    rates = np.append(search.rates(*known.T), search.grid[stable])
    settings, rates = settings[rates < shore], rates[rates < shore]
    if not len(settings):
        return settings
    chart = _Chart(search, settings)
    islands = chart.island(*settings.T)
    others = np.setdiff1d(islands, chart.island(*chosen))
    starts = np.array([settings[np.where(islands == island, rates, math.inf).argmin()] for island in others])
    if not len(starts):
        return starts

    def rate_on_own_island(gain: Array, delay: Array) -> Array:
        return np.where(chart.island(gain, delay) == others[:, None], search.rates(gain, delay, shore), math.inf)

    return search.descend(starts, rate_on_own_island, _ROUNDS)


class _Chart:
    """Numbers the islands that stable settings form, and gives every point of the grid to the nearest."""

    def __init__(self, search: Search, settings: Array) -> None:
        self._gains, self._delays = search.gains[:, 0], search.delays[0]
        land = np.zeros(search.grid.shape, bool)
        land[self._cell(*settings.T)] = True
        # An empty row between the two signs of the gain keeps their islands apart.
        zero = len(self._gains) // 2
        numbers = scipy.ndimage.label(np.insert(land, zero, False, axis=0), np.ones((3, 3)))[0]
        nearest = scipy.ndimage.distance_transform_edt(~land, return_distances=False, return_indices=True)
        self._numbers = np.delete(numbers, zero, axis=0)[tuple(nearest)]

    def _cell(self, gain: Array, delay: Array) -> tuple[Array, Array]:
        row = np.abs(np.subtract.outer(gain, self._gains)).argmin(axis=-1)
        return row, np.abs(np.subtract.outer(delay, self._delays)).argmin(axis=-1)

    def island(self, gain: Array, delay: Array) -> Array:
        """The number of the island at each setting."""
        return np.asarray(self._numbers[self._cell(gain, delay)])
