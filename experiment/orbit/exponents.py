"""Measuring a held orbit's Floquet exponents: under the best setting, under other gains, and with no control."""

import dataclasses
import math
from dataclasses import dataclass

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.periodic_plant import PeriodicPlant
from tdas.analysis.prediction.orbits import ApproximateOrbit
from tdas.analysis.prediction.periodic_design import Candidate, rate_of
from tdas.base.rounding import rounded
from tdas.controller.settings import Control
from tdas.experiment.orbit.kicking import measure_exponent
from tdas.experiment.orbit.refining import catches_from_afar
from tdas.experiment.orbit.search import Caught, alike, best_settings

_KICKS, _RELEASES, _KICKS_AT_OTHER_GAINS = 4, 6, 2
_OTHER_GAINS = (0.8, 0.6, 1.25)  # times the chosen one


@dataclass(frozen=True)
class Exponents:
    """What this stage has learnt."""

    setting: Control
    """The one that is recommended."""
    hold: Control
    """One that is known to catch the orbit."""
    measured: Mode | None
    """Under `setting`."""
    free: Mode | None
    """Without control."""
    rates: dict[float, float]
    """The measured growth rate, in 1/s, under each gain that was tried."""

    def orbit_table(self, period: float) -> dict[str, float] | None:
        """The `[orbit]` table: the one-parameter approximation, fitted to the rates. None if too few were measured."""
        if not (self.free and self.rates):
            return None
        trials = [(self.setting.changed({"gain": gain, "delay": period}), rate) for gain, rate in self.rates.items()]
        fitted = ApproximateOrbit.fitted(period, self.free.exponent, trials)
        values = {
            "growth_rate": self.free.rate,
            "growth_rate_error": self.free.rate_error,
            "omega": self.free.omega,
            "chi": fitted.chi,
            "rate_error": fitted.error,
        }
        return {"period": period} | {key: rounded(value, 6) for key, value in values.items()}


def measure_exponents(caught: Caught, max_gain: float) -> Exponents:
    """Choose between the setting that caught the orbit and the one that the model now prefers, and measure the rest."""
    holder, hold = caught.holder, caught.hold
    plant, size = caught.model.plants[0], caught.model.kick_size
    preferred = best_settings(caught.model, max_gain)[0].control.changed({"delay": hold.delay})
    modes = {}
    for setting in [hold] if alike(preferred, hold) else [hold, preferred]:
        mode, size = measure_exponent(holder, hold, setting, count=_KICKS, kick_size=size)
        modes[setting] = with_model_difference(mode, plant, setting)
    chosen = min(modes, key=lambda setting: merit_at_worst(modes[setting], plant, setting))
    if chosen != hold and catches_from_afar(holder, chosen):
        hold = chosen

    free, _ = measure_exponent(holder, hold, hold.changed({"enabled": False}), count=_RELEASES, kick_size=size)
    rates = {}
    for factor in _OTHER_GAINS:
        other = chosen.changed({"gain": rounded(chosen.gain * factor, 4)})
        mode, size = measure_exponent(holder, hold, other, count=_KICKS_AT_OTHER_GAINS, kick_size=size)
        if mode:
            rates[other.gain] = mode.rate
    if measured := modes[chosen]:
        rates[chosen.gain] = measured.rate
    return Exponents(chosen, hold, measured, free, rates)


def with_model_difference(kicked: Mode | None, plant: PeriodicPlant, setting: Control) -> Mode | None:
    """Widen the error of a rate from kicks by half of its distance from the model's rate.

    A kick may hardly excite the slowest mode. The random probe, to which the model was fitted, does excite it.
    """
    if kicked is None:
        return None
    difference = kicked.rate - rate_of(plant, setting)
    return dataclasses.replace(kicked, rate_error=math.hypot(kicked.rate_error, difference / 2))


def merit_at_worst(measured: Mode | None, plant: PeriodicPlant, setting: Control) -> float:
    """The merit of a setting if its rate is one standard error worse than measured. Less is better.

    A setting that could not be measured is credited with half of its predicted decay.
    """
    rate = measured.rate + measured.rate_error if measured else rate_of(plant, setting) / 2
    return Candidate(rate * setting.delay, setting).merit
