"""Minimising a cost over the gain and the delay.

The rate has narrow valleys that end in cusps, so derivatives are of no use. A grid finds the valleys. From there a
cloud of random trials, in log|gain| and log delay, takes on the shape of its best members and so follows the valley
(an evolution strategy). The random numbers are seeded, so a search repeats.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy

from tdas.analysis.model import Model
from tdas.analysis.prediction.slow_modes import oscillation_rates
from tdas.base.arrays import Array
from tdas.base.errors import NoSolutionError

Cost = Callable[[Array, Array], Array]
"""Of gains and delays, with a row for each cloud."""
Contenders = Callable[[int, Array], Array]
"""Which clouds go on, given the number of rounds done and the lowest cost of each."""

_TRIALS, _ELITE = 40, 7  # in a cloud, and how many of them shape the next
_FIRST_SCATTER = (0.2, 0.1)  # in log|gain| and log delay; about the grid's spacing
_LEAST_SCATTER = 1e-9  # keeps a cloud that is pressed against a bound from going flat
_MUST_REACH = {2: 0.0, 7: 0.6}  # after so many rounds, this share of the best decay; checked on random plants


class Search:
    """Gains of either sign up to `max_gain`, and delays from a fiftieth of a period to about three periods."""

    def __init__(self, model: Model, max_gain: float = math.inf) -> None:
        self.model, plant = model, model.plant
        poles, modes = np.linalg.eig(plant.a)
        lead = int(poles.real.argmax())
        self.speed = float(abs(poles[lead]) or np.abs(poles).max() or 1.0)
        self.reach = float(
            np.linalg.norm(plant.c @ modes[:, lead]) * np.linalg.norm(np.linalg.pinv(modes)[lead] @ plant.b)
        )
        """What a unit of gain does to the leading pole, in 1/s."""
        size = float(np.linalg.norm(plant.b) * np.linalg.norm(plant.c))
        if not self.reach > 1e-9 * size and plant.leader.real >= 0:
            raise NoSolutionError(
                "The output does not reach the unstable mode, or the input does not see it.", "not connected"
            )
        self.reach = min(max(self.reach, 1e-9 * size), 1e3 * size) or 1.0
        self.period = math.tau / self.speed
        strongest = min(10 * self.speed / self.reach, max_gain)
        weakest = min(max(0.1 * abs(plant.leader.real), 1e-5 * self.speed) / self.reach, strongest / 10)
        shortest = max(model.tick, self.period / 50)
        self.low = np.log([weakest, shortest])
        self.high = np.log([strongest, max(3.2 * self.period, 4 * shortest)])
        gains = np.geomspace(weakest, strongest, 36)
        delays = np.union1d(np.geomspace(shortest, 4 * shortest, 7), np.linspace(shortest, math.exp(self.high[1]), 65))
        self.gains, self.delays = np.meshgrid(np.append(-gains[::-1], gains), delays, indexing="ij")

    @functools.cached_property
    def grid(self) -> Array:
        """The rates at `gains` and `delays`. One that is unstable and worse than no control is only a lower bound."""
        return self.rates(self.gains, self.delays, max(self.model.plant.leader.real, 0.0))

    def rates(self, gain: Array | float, delay: Array | float, ceiling: Array | float = math.inf) -> Array:
        """The `oscillation_rates` of the model."""
        return oscillation_rates(self.model, gain, delay, ceiling)

    def valleys(self, number: int, costs: Array | None = None) -> Array:
        """The deepest local minima of costs on the grid, by default of the rate, as rows of gain and delay."""
        costs = self.grid if costs is None else costs
        lowest = (costs == scipy.ndimage.minimum_filter(costs, (5, 7))) & (costs < math.inf)
        places = np.flatnonzero(lowest)[costs[lowest].argsort()[:number]]
        return np.column_stack((self.gains.flat[places], self.delays.flat[places]))

    def descend(self, starts: Array, cost: Cost, rounds: int, contenders: Contenders | None = None) -> Array:
        """From each row of gain and delay to a minimum of `cost`. Return the rows, best first.

        A cloud that is not among the `contenders` stops where it is.
        """
        random, clouds = np.random.default_rng(0), len(starts)
        sign, best = np.sign(starts[:, :1]), np.log(np.abs(starts))
        shape, lowest = np.tile(np.diag(_FIRST_SCATTER), (clouds, 1, 1)), np.full(clouds, math.inf)
        for done in range(rounds):
            going = np.flatnonzero(contenders(done, lowest)) if contenders else np.arange(clouds)
            draws = random.normal(size=(clouds, _TRIALS, 2))[going]
            draws[:, 0] = 0  # the best so far stays in the cloud
            trials = np.clip(best[going, None] + draws @ shape[going], self.low, self.high)
            costs = cost(sign[going] * np.exp(trials[..., 0]), np.exp(trials[..., 1]))
            elite = np.take_along_axis(trials, costs.argsort()[:, :_ELITE, None], axis=1)
            shape[going] = _next_shape(shape[going], elite - best[going, None])
            best[going], lowest[going] = elite[:, 0], costs.min(axis=1)
        order = lowest.argsort()
        delays = np.maximum(np.exp(best[order, 1]), self.model.tick)
        return np.column_stack((sign[order, 0] * np.exp(best[order, 0]), delays))

    def peaks(self) -> Array:
        """The fastest setting of each of the best valleys. Those that fall far behind the first are left rough."""
        return self.descend(self.valleys(4), self.rates, 22, _may_become_fastest)


def _next_shape(shape: Array, steps: Array) -> Array:
    """A square root of the next cloud's covariance: some of the last, and that of the steps that did best."""
    kept, learnt = 0.25 * shape.mT @ shape, 1.2 * steps.mT @ steps / _ELITE
    return np.linalg.cholesky(kept + learnt + _LEAST_SCATTER**2 * np.eye(2)).mT


def _may_become_fastest(rounds_done: int, rates: Array) -> Array:
    """Unstable valleys lie at high gains and long delays, where the roots are dense and take most of the time."""
    share = max((share for rounds, share in _MUST_REACH.items() if rounds_done >= rounds), default=None)
    if share is None or rates.min() >= 0:
        return np.ones(len(rates), bool)
    return np.asarray(rates < share * rates.min())
