"""The least gain that stabilises a plant: the one at which the deepest minimum of the rate over the delay is zero."""

import math

import numpy as np
import scipy

from tdas.analysis.model import Model
from tdas.analysis.prediction.obstacles import fastest_settings, require_possible
from tdas.analysis.prediction.setting_search import Search
from tdas.base.arrays import Array
from tdas.base.errors import NoSolutionError


def minimal_gain(model: Model) -> tuple[float, float]:
    """The stabilising gain of least size, and the shortest delay at which it works."""
    if model.plant.leader.real <= 0:
        raise NoSolutionError("This plant is stable without control, so there is no minimal gain.", "stable")
    require_possible(model)
    search = Search(model)
    stable = search.gains[search.grid < 0]
    if not len(stable):
        stable = fastest_settings(model, math.inf)[1][:1, 0]
    shortest, longest = math.exp(search.low[1]), math.exp(search.high[1])

    def notches(gain: float) -> tuple[Array, Array]:
        """Each local minimum of the rate over the delay, by repeated zooming."""
        delays = np.linspace(shortest, longest, 400)
        rates, width = search.rates(gain, delays), delays[1] - delays[0]
        delays = delays[rates == scipy.ndimage.minimum_filter(rates, 3)][:12]
        for _ in range(5):
            trials = np.maximum(delays[:, None] + np.linspace(-width, width, 21), shortest)
            rates = search.rates(gain, trials)
            delays, width = trials[np.arange(len(trials)), rates.argmin(axis=1)], width / 10
        return delays, rates.min(axis=1)

    found = []
    for side in (stable[stable > 0], stable[stable < 0]):
        if len(side):
            high = side[np.abs(side).argmin()]
            while notches(high * 0.7)[1].min() < 0:
                high *= 0.7
            found.append(scipy.optimize.brentq(lambda k: notches(k)[1].min(), high * 0.7, high, xtol=1e-10 * abs(high)))
    gain = float(min(found, key=lambda k: abs(k) * (1 + 1e-6 * (k < 0))))
    delays, rates = notches(gain)
    return gain, float(delays[rates < rates.min() + 1e-7 * search.speed][0])
