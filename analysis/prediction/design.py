"""Which gain and delay to use, how much error they survive, and why none may work."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from tdas.analysis.model import Model
from tdas.analysis.prediction.spectrum import leading_exponent
from tdas.base.arrays import Array
from tdas.base.display import Shown
from tdas.base.errors import NoSolutionError
from tdas.base.units import show

TOLERANCE = 0.1
_ERRORS = 1 + TOLERANCE * np.array([[0, -1, -1, 1, 1], [0, -1, 1, -1, 1]])  # on gain and delay
_KEEP = 0.85  # of the fastest decay, which the recommended setting gives up no more of than it must
_MOST_GAIN, _MOST_DELAY = 30.0, 4.0  # how far above the recommended setting an edge is sought, as factors


@dataclass(frozen=True, repr=False)
class Setting(Shown):
    """A gain and a delay in s, with the largest real part that they give."""

    gain: float
    delay: float
    rate: float
    worst_rate: float
    """The largest real part with gain and delay each 10 % off."""

    def __str__(self) -> str:
        return (
            f"gain {self.gain:.4g}, delay {show(self.delay, 's')}: rate {self.rate:+.4g}/s, "
            f"{self.worst_rate:+.4g}/s with 10 % of error"
        )


@dataclass(frozen=True, repr=False)
class Design(Setting):
    """The recommended setting. Each range is where the loop stays stable as one thing changes."""

    fastest: Setting
    gain_range: tuple[float, float]
    delay_range: tuple[float, float]
    latency_margin: float
    """How much more latency is survived, in s."""
    open_ended: tuple[str, ...]
    """Those of "gain", "delay" and "latency" that are still stable at the largest size tried."""

    def __str__(self) -> str:
        lines = [
            f"recommended  {Setting.__str__(self)}",
            f"fastest      {self.fastest}",
            "stable for   gain {:.4g} to {:.4g}; ".format(*self.gain_range)
            + "delay {} to {}; ".format(*(show(delay, "s") for delay in self.delay_range))
            + f"up to {show(self.latency_margin, 's')} more latency",
        ]
        if self.open_ended:
            lines.append(f"{'':13}(still stable at the largest {' and '.join(self.open_ended)} tried)")
        return "\n".join(lines + ["No setting survives 10 % of error: set these with care."] * (self.worst_rate >= 0))


class _Search:
    """Minimises over log|gain| and log delay: a grid, then clouds of trials that follow narrow valleys."""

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
        return self.rates(self.gains, self.delays)

    def rates(self, gain: Array | float, delay: Array | float) -> Array:
        return leading_exponent(self.model, gain, delay).real

    def spread(self, gain: Array, delay: Array) -> Array:
        """The rates at each setting and at the corners of its error box, along a last axis."""
        return self.rates(gain[..., None] * _ERRORS[0], np.maximum(delay[..., None] * _ERRORS[1], self.model.tick))

    def valleys(self, number: int) -> Array:
        """The grid's deepest local minima, as rows of gain and delay."""
        lowest = self.grid == scipy.ndimage.minimum_filter(self.grid, (5, 7))
        places = np.flatnonzero(lowest)[self.grid[lowest].argsort()[:number]]
        return np.column_stack((self.gains.flat[places], self.delays.flat[places]))

    def descend(self, starts: Array, cost: Callable[[Array, Array], Array], rounds: int) -> Array:
        """From each row of gain and delay to a minimum of `cost`. Return the rows, best first."""
        random, rows = np.random.default_rng(0), np.arange(len(starts))[:, None]
        sign, best = np.sign(starts[:, :1]), np.log(np.abs(starts))
        shape = np.tile(np.diag([0.2, 0.1]), (len(starts), 1, 1))
        for _ in range(rounds):
            draws = random.normal(size=(len(starts), 40, 2))
            draws[:, 0] = 0
            trials = np.clip(best[:, None] + draws @ shape, self.low, self.high)
            costs = cost(sign * np.exp(trials[..., 0]), np.exp(trials[..., 1]))
            elite = trials[rows, costs.argsort()[:, :7]]
            steps, best = elite - best[:, None], elite[:, 0]
            scatter = 0.25 * shape.mT @ shape + 1.2 * steps.mT @ steps / 7 + 1e-18 * np.eye(2)
            shape = np.linalg.cholesky(scatter).mT
        order = costs.min(axis=1).argsort()
        return np.column_stack((sign[order, 0] * np.exp(best[order, 0]), np.exp(best[order, 1])))

    def setting(self, row: Array) -> Setting:
        gain, delay = float(row[0]), max(float(row[1]), self.model.tick)
        rates = self.spread(np.array(gain), np.array(delay))
        return Setting(gain, delay, float(rates[0]), float(rates.max()))

    def peaks(self) -> Array:
        """The fastest setting of each of the best valleys."""
        return self.descend(self.valleys(4), self.rates, 22)


def design(model: Model, max_gain: float = math.inf) -> Design:
    """The setting to use, among gains of either sign up to `max_gain` and delays up to three periods.

    The fastest decay sits on a cusp. The recommendation keeps 85 % of it and is, within that, the best in the
    worst case of 10 % error in gain and delay. Raises `NoSolutionError` with the reason if nothing is stable.
    """
    _require_possible(model)
    search = _Search(model, max_gain)
    peaks = search.peaks()
    fastest = search.setting(peaks[0])
    if fastest.rate >= 0:
        raise _explain(model, search, fastest, max_gain)

    def worst(gain: Array, delay: Array, penalty: float = 30.0) -> Array:
        rates = search.spread(gain, delay)
        return np.asarray(rates.max(axis=-1) + penalty * np.maximum(rates[..., 0] - _KEEP * fastest.rate, 0))

    chosen = search.setting(search.descend(peaks[:2], worst, 14)[0])
    if chosen.worst_rate >= 0:
        safer = search.setting(search.descend(peaks, lambda gain, delay: worst(gain, delay, 0.0), 12)[0])
        chosen = safer if safer.worst_rate < 0 else chosen
    return _with_margins(search, chosen, fastest)


def design_at(model: Model, gain: float, delay: float, fastest: Setting | None = None) -> Design:
    """A setting that was chosen otherwise, with its margins."""
    search = _Search(model)
    chosen = search.setting(np.array([gain, delay]))
    return _with_margins(search, chosen, fastest or chosen)


def _with_margins(search: _Search, chosen: Setting, fastest: Setting) -> Design:
    model, gain, delay = search.model, chosen.gain, chosen.delay
    weak, strong = (_edge(lambda x: search.rates(gain * x, delay), end) for end in (1e-3, _MOST_GAIN))
    short, long = (
        _edge(lambda x: search.rates(gain, delay * x), end) for end in (max(1e-3, model.tick / delay), _MOST_DELAY)
    )
    margin = _latency_margin(model, gain, delay, search.period)
    at_limit = {"gain": strong == _MOST_GAIN, "delay": long == _MOST_DELAY, "latency": margin == search.period}
    return Design(
        **dataclasses.asdict(chosen),
        fastest=fastest,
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


def _require_possible(model: Model) -> None:
    poles = model.plant.poles
    tiny = 1e-12 * np.abs(poles).max()
    if ((poles.imag == 0) & (poles.real > 0)).sum() % 2 or (np.abs(poles) <= tiny).any():
        raise NoSolutionError(
            "No setting can work: the plant has an odd number of real positive eigenvalues (or one at zero), "
            "and a force that vanishes on steady states cannot move those. Hold another fixed point.",
            "odd number",
        )


def _explain(model: Model, search: _Search, best: Setting, max_gain: float) -> NoSolutionError:
    def works(**changes: float | None) -> bool:
        other = _Search(dataclasses.replace(model, **changes))  # type: ignore[arg-type]
        return bool(other.grid.min() < 0 or other.setting(other.peaks()[0]).rate < 0)

    def largest_share(scaled: Callable[[float], dict[str, float | None]]) -> float:
        low, high = 0.0, 1.0
        for _ in range(5):
            low, high = ((low + high) / 2, high) if works(**scaled((low + high) / 2)) else (low, (low + high) / 2)
        return low

    def quicker(share: float) -> dict[str, float | None]:
        rate = model.loop_rate / share if model.loop_rate and share else None
        return {"latency": model.latency * share, "io_latency": model.io_latency * share, "loop_rate": rate}

    head = f"No setting can work: the best gives {best.rate:+.3g}/s."
    if max_gain < math.inf and works():
        return NoSolutionError(f"{head} It takes a gain above {max_gain:.3g}.", "too little drive")
    if model.total_latency and works(**quicker(0.0)):
        share = largest_share(quicker)
        latency = model.latency + model.io_latency
        cures = [f"a latency of {show(latency * share, 's')} or less"] if latency else []
        cures += [f"a loop rate of {show(model.loop_rate / share, 'Hz')} or more"] if model.loop_rate and share else []
        cure = f"It would work with {' and '.join(cures)}." if share else "Only a loop over 30 times quicker would do."
        return NoSolutionError(f"{head} The loop is too slow for this plant. {cure}", "too much latency")
    if model.cutoff and works(**quicker(0.0), cutoff=None):
        return NoSolutionError(f"{head} The filter is too slow: raise the cut-off or leave it out.", "filter too slow")
    return NoSolutionError(
        f"{head} Even an instant loop would fail: the plant grows too fast for its frequency "
        f"({model.plant.leader.real:.3g}/s at {model.plant.leader.imag:.3g} rad/s) or is coupled at a poor phase. "
        "Try memory, another coupling, or a circuit nearer to its threshold.",
        "too unstable",
    )


def minimal_gain(model: Model) -> tuple[float, float]:
    """The stabilising gain of least size, and the shortest delay at which it works."""
    if model.plant.leader.real <= 0:
        raise NoSolutionError("This plant is stable without control, so there is no minimal gain.", "stable")
    _require_possible(model)
    search = _Search(model)
    stable = search.gains[search.grid < 0]
    if not len(stable):
        stable = np.array([design(model).fastest.gain])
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


def rough_setting(model: Model, max_gain: float) -> tuple[float, float]:
    """A forgiving gain and delay for a plant that is only roughly known. Where none is forgiving, the fastest."""
    search = _Search(model, max_gain)
    worst = scipy.ndimage.maximum_filter(search.grid, 3)
    # A faster decay, or a higher gain, rests on details of the plant that are not known yet.
    cost = np.maximum(worst, -search.speed / 10) + 0.03 * search.reach * np.abs(search.gains)
    place = np.where(worst < 0, cost, np.inf).argmin()
    gain, delay = (
        (search.gains.flat[place], search.delays.flat[place])
        if worst.flat[place] < 0
        else search.descend(search.valleys(1), search.rates, 8)[0]
    )
    return float(gain), max(float(delay), model.tick)
