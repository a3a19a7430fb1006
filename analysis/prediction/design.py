"""Which gain and delay to use.

1. The fastest decay is found. It sits on a cusp, where two roots meet, and a small error costs much of it.
2. Among the settings that keep most of that decay, the one with the best worst case is taken (`worst_case`).
3. If the noise would leave it too large a force at rest, a quieter one takes its place (`quiet_setting`).
4. Its margins are measured (`stability_margins`), and the other islands of stability are listed (`islands`).
"""

import math

import numpy as np
import scipy

from tdas.analysis.model import Model
from tdas.analysis.plant import StatedPlant
from tdas.analysis.prediction.design_results import Alternative, Design, Setting
from tdas.analysis.prediction.force_noise import force_at_rest
from tdas.analysis.prediction.islands import other_islands
from tdas.analysis.prediction.least_gain import minimal_gain
from tdas.analysis.prediction.obstacles import fastest_settings
from tdas.analysis.prediction.quiet_setting import quiet_setting
from tdas.analysis.prediction.setting_search import Search
from tdas.analysis.prediction.spectrum import leading_exponent
from tdas.analysis.prediction.stability_margins import margins
from tdas.analysis.prediction.worst_case import TOLERANCE, WorstCase, robust_setting
from tdas.base.arrays import Array
from tdas.base.errors import InputError

__all__ = ["TOLERANCE", "Alternative", "Design", "Setting", "design", "design_at", "minimal_gain", "rough_setting"]

_DIFFERENTIATES = 0.2  # of a period: up to this delay, |y(t) - y(t - τ)| is within 7 % of τ |y'|


def design(
    model: Model, max_gain: float = math.inf, *, headroom: float = math.inf, stated: StatedPlant | None = None
) -> Design:
    """The setting to use, among gains of either sign up to `max_gain` and delays up to three periods.

    It keeps 85 % of the fastest decay and is, within that, the best in the worst case: 10 % of error in gain and
    delay, and two of the `stated` errors where those are larger. If the model has noise, decay is given up to keep
    the force at rest under 4 % of `headroom`, the largest force that the output can give, or else near the least
    possible. Raises `NoSolutionError` with the reason if nothing is stable.
    """
    if not headroom > 0:
        raise InputError("The output has no headroom. Put its offset between its limits, so that it can go both ways.")
    search, peaks = fastest_settings(model, max_gain)
    errors = guarded_against = WorstCase.of(model, stated)
    chosen = robust_setting(search, peaks, errors)
    if errors.covers_plant_errors and errors.rate(chosen) >= 0:  # nothing survives them, so they cannot guide
        guarded_against = WorstCase.of(model)
        chosen = robust_setting(search, peaks, guarded_against)
    chosen = quiet_setting(search, chosen, guarded_against, headroom)
    alternatives = [_alternative(model, row) for row in other_islands(search, chosen, peaks)]
    return _described(search, errors, chosen, _setting(errors, peaks[0]), tuple(alternatives))


def design_at(
    model: Model, gain: float, delay: float, fastest: Setting | None = None, *, stated: StatedPlant | None = None
) -> Design:
    """A setting that was chosen otherwise, with its margins and its force at rest."""
    row = np.array([gain, max(delay, model.tick)])
    return _described(Search(model), WorstCase.of(model, stated), row, fastest, ())


def _alternative(model: Model, row: Array) -> Alternative:
    gain, delay = map(float, row)
    rate = float(leading_exponent(model, gain, delay).real)
    return Alternative(gain, delay, rate, force_at_rest(model, gain, delay))


def _setting(errors: WorstCase, row: Array) -> Setting:
    gain, delay = map(float, row)
    rates = errors.rates_of_all_modes(gain, delay)
    force = force_at_rest(errors.model, gain, delay)
    return Setting(gain, delay, float(rates[0]), float(rates.max()), force_rms=force)


def _described(
    search: Search, errors: WorstCase, row: Array, fastest: Setting | None, alternatives: tuple[Alternative, ...]
) -> Design:
    chosen = _setting(errors, row)
    return Design(
        **vars(chosen),
        **margins(search, chosen.gain, chosen.delay)._asdict(),
        fastest=fastest or chosen,
        alternatives=alternatives,
        oscillation_rate=float(search.rates(chosen.gain, chosen.delay)),
        covers_plant_errors=errors.covers_plant_errors,
        is_differentiator=chosen.delay <= _DIFFERENTIATES * search.period,
    )


def rough_setting(model: Model, max_gain: float) -> tuple[float, float]:
    """A forgiving gain and delay for a plant that is only roughly known. Where none is forgiving, the fastest."""
    search = Search(model, max_gain)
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
