"""Whether any setting is stable, and if none is, why.

The cause is found by trial: the limit on the gain, the latency and the filter are taken away in turn,
until a setting works.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from tdas.analysis.model import Model
from tdas.analysis.prediction.setting_search import Search
from tdas.base.arrays import Array
from tdas.base.errors import NoSolutionError
from tdas.base.units import show


def fastest_settings(model: Model, max_gain: float) -> tuple[Search, Array]:
    """A search and its `peaks`, of which the first is stable. Otherwise raises `NoSolutionError` with the reason."""
    require_possible(model)
    search = Search(model, max_gain)
    peaks = search.peaks()
    best_rate = float(search.rates(*peaks[0]))
    if best_rate >= 0:
        raise _explain(model, best_rate, max_gain)
    return search, peaks


def require_possible(model: Model) -> None:
    """Raise `NoSolutionError` for a plant that falls under the odd-number limitation."""
    poles = model.plant.poles
    tiny = 1e-12 * np.abs(poles).max()
    if ((poles.imag == 0) & (poles.real > 0)).sum() % 2 or (np.abs(poles) <= tiny).any():
        raise NoSolutionError(
            "No setting can work: the plant has an odd number of real positive eigenvalues (or one at zero), "
            "and a force that vanishes on steady states cannot move those. Hold another fixed point.",
            "odd number",
        )


def _explain(model: Model, best_rate: float, max_gain: float) -> NoSolutionError:
    def works(**changes: float | None) -> bool:
        other = Search(dataclasses.replace(model, **changes))  # type: ignore[arg-type]
        return bool(other.grid.min() < 0 or other.rates(*other.peaks()[0]) < 0)

    def largest_share(scaled: Callable[[float], dict[str, float | None]]) -> float:
        low, high = 0.0, 1.0
        for _ in range(5):
            low, high = ((low + high) / 2, high) if works(**scaled((low + high) / 2)) else (low, (low + high) / 2)
        return low

    def quicker(share: float) -> dict[str, float | None]:
        rate = model.loop_rate / share if model.loop_rate and share else None
        return {"latency": model.latency * share, "io_latency": model.io_latency * share, "loop_rate": rate}

    head = f"No setting can work: the best gives {best_rate:+.3g}/s."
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
