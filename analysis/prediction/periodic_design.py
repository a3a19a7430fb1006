"""The Floquet exponents of a `PeriodicPlant` under the loop, and the settings that hold its orbit best."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdas.analysis.periodic_plant import PeriodicPlant
from tdas.base.arrays import Array
from tdas.base.rounding import rounded
from tdas.controller.settings import Control

_RUNG = 1.13  # from one gain to the next; a stable range that is narrower is of no use on a bench
_STRENGTHS = 0.03 * _RUNG ** np.arange(48)  # gain × sensitivity
_MEMORIES = (0.0, 0.3, 0.55, 0.8)
_LATENCIES = (0.125, 0.25, 0.5, 0.75)  # of a turn; they turn the force's phase, and are a last resort
_PRICE = 0.12  # e-folds a period that memory, or added latency, must gain to be worth having
_AMPLE = 0.3  # e-folds a period: a quicker decay than this counts only _SLIGHTLY
_SLIGHTLY = 0.1
_SHORTLIST = 4  # gains, for each memory and latency
_PLANTS = 9  # on which they are tried
_HOPELESS = 0.5  # e-folds a period: how much worse than this a drawn plant does is of no interest


class Candidate(NamedTuple):
    """A setting, and the e-folds a period that are expected of it with some error in the gain and in the plant."""

    e_folds: float
    control: Control

    @property
    def merit(self) -> float:
        """Less is better. One plain delay wins wherever it does well enough, as its exponent is easier to measure."""
        memory, latency = self.control.memory, self.control.latency
        decay = max(self.e_folds, -_AMPLE) + _SLIGHTLY * (self.e_folds + memory)
        return decay + _PRICE * (bool(memory) + bool(latency))


def e_folds(plant: PeriodicPlant, gains: Array, memory: float = 0.0, latency: int = 0) -> Array:
    """The leading Re Λ T for each gain, without the shift along the orbit. `latency` is added, in cells.

    The force is -K g[n - latency], with g = y - w[n - cells] and w = (1 - R) y + R w[n - cells].
    """
    cells, lags = plant.own.shape
    depth, gain = lags + latency, np.asarray(gains, float)[:, None]
    # Each value is carried as its dependence on the state a period ago, so one period gives the monodromy matrix.
    state = list(np.repeat(np.eye(lags + cells + depth)[:, None], len(gain), axis=1))
    y, w, g = state[:lags], state[lags : lags + cells], state[lags + cells :]  # the newest last
    for own, driven in zip(plant.own, plant.driven, strict=True):
        old = w[-cells]
        known = [*g[-depth:], -old][::-1][latency : latency + lags + 1]
        new = np.tensordot(own, y[: -lags - 1 : -1], 1) - gain * np.tensordot(driven, known, 1)
        if not latency:  # the cell's own force depends on the cell's signal
            new = new / (1 + gain * driven[0])
        y.append(new)
        g.append(new - old)
        w.append((1 - memory) * new + memory * old)
    multipliers = np.linalg.eigvals(np.stack([*y[-lags:], *w[-cells:], *g[-depth:]], axis=1))
    multipliers[np.arange(len(gain)), np.abs(multipliers - 1).argmin(axis=1)] = 0
    return np.asarray(np.log(np.abs(multipliers).max(axis=1) + 1e-300))


def rate_of(plant: PeriodicPlant, control: Control) -> float:
    """The leading Re Λ under a setting, in 1/s."""
    latency = round(control.latency / plant.cell)
    return float(e_folds(plant, np.array([control.gain]), control.memory, latency)[0] / plant.period)


def candidates(plants: Sequence[PeriodicPlant], order: int, max_gain: float) -> list[Candidate]:
    """Settings, the most promising first. `plants` are the best fit, and others that the data allow too."""
    found = [one for memory in _MEMORIES for one in _best_gains(plants, memory, 0, max_gain)]
    if not any(one.e_folds < -_PRICE for one in found):
        latencies = (round(share * len(plants[0].signal) / order) for share in _LATENCIES)
        for latency, memory in itertools.product(latencies, _MEMORIES[:3]):
            found += _best_gains(plants, memory, latency, max_gain)
    return sorted(found, key=lambda one: one.merit)


def _best_gains(plants: Sequence[PeriodicPlant], memory: float, latency: int, max_gain: float) -> list[Candidate]:
    best = plants[0]
    sizes = _STRENGTHS / best.sensitivity
    gains = np.append(-sizes[sizes < max_gain][::-1], sizes[sizes < max_gain])
    if len(gains) < 3:
        return []
    rates = e_folds(best, gains, memory, latency)
    with_neighbours = (rates[1:-1] + np.maximum(rates[:-2], rates[2:])) / 2
    places = np.argsort(with_neighbours)[:_SHORTLIST]
    shortlist = gains[1:-1][places]
    drawn = np.mean(
        [np.minimum(e_folds(plant, shortlist, memory, latency), _HOPELESS) for plant in plants[:_PLANTS]], axis=0
    )
    return [
        Candidate(float(rate), Control(rounded(gain, 4), best.period, latency * best.cell, memory=memory))
        for rate, gain in zip((with_neighbours[places] + drawn) / 2, shortlist, strict=True)
    ]
