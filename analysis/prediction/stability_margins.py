"""How far the gain, the delay and the latency can change, one at a time, before the loop turns unstable."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.model import Model
from tdas.analysis.prediction.setting_search import Search
from tdas.analysis.prediction.spectrum import leading_exponent
from tdas.base.arrays import Array

_LEAST, _MOST_GAIN, _MOST_DELAY = 1e-3, 30.0, 4.0  # how far from the setting an edge is sought, as factors


class Margins(NamedTuple):
    """The fields of `Design` that have these names."""

    gain_range: tuple[float, float]
    delay_range: tuple[float, float]
    latency_margin: float
    open_ended: tuple[str, ...]


def margins(search: Search, gain: float, delay: float) -> Margins:
    """The edges of stability around a setting."""
    model = search.model
    weak, strong = (_edge(lambda x: search.rates(gain * x, delay, 0.0), end) for end in (_LEAST, _MOST_GAIN))
    shortest = max(_LEAST, model.tick / delay)
    short, long = (_edge(lambda x: search.rates(gain, delay * x, 0.0), end) for end in (shortest, _MOST_DELAY))
    margin = _latency_margin(model, gain, delay, search.period)
    at_limit = {"gain": strong == _MOST_GAIN, "delay": long == _MOST_DELAY, "latency": margin == search.period}
    return Margins(
        gain_range=(gain * weak, gain * strong) if gain > 0 else (gain * strong, gain * weak),
        delay_range=(delay * short, delay * long),
        latency_margin=margin,
        open_ended=tuple(name for name, reached in at_limit.items() if reached),
    )


def _edge(rates: Callable[[Array], Array], end: float) -> float:
    """The last stable factor on the way from 1 to `end`."""
    start = 1.0
    for _ in range(3):
        factors = np.geomspace(start, end, 80)
        unstable = np.flatnonzero(rates(factors) >= 0)
        if not len(unstable):
            return end
        start, end = float(factors[max(unstable[0] - 1, 0)]), float(factors[unstable[0]])
    return start


def _latency_margin(model: Model, gain: float, delay: float, period: float) -> float:
    def rate(extra: float) -> float:
        return float(
            leading_exponent(dataclasses.replace(model, io_latency=model.io_latency + extra), gain, delay).real
        )

    if rate(0.0) >= 0:
        return 0.0
    extras = np.append(0.0, np.geomspace(period / 100, period, 16))
    for low, high in itertools.pairwise(extras):
        if rate(high) >= 0:
            return float(scipy.optimize.brentq(rate, low, high, rtol=1e-5, xtol=1e-9 * period))
    return period
