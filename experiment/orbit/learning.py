"""Learning how a chaotic circuit answers a force near one of its orbits.

A wrong gain can throw a circuit off its attractor for good. So the force is a faint random one, until a model says
which gain is right.
"""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tdas.analysis.measurement.orbits.local_maps import periodic_plants
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.periodic_plant import PeriodicPlant
from tdas.base.arrays import Array
from tdas.base.errors import NoSolutionError
from tdas.controller.settings import Control
from tdas.experiment.steps.circuit import Circuit
from tdas.experiment.steps.routines import scaled_towards
from tdas.experiment.steps.steps import Probe

_FAINTEST, _STRONGEST = 0.001, 0.95  # probes, as shares of the headroom
_LEAST_RAISE, _MOST_RAISE = 2.0, 4.0  # factors from one probe to the next
_INSISTING = 1.3  # the least factor after a model that failed
# A probe's effect is how far it moves the signal in half a turn.
_EFFECT, _MOST_EFFECT = 0.02, 0.1  # of the signal's rms: the usual effect, and the most that noise may call for
_ABOVE_NOISE = 15.0  # times the noise: the least effect
_ANSWERS = 5.0  # standard errors that the response must reach, at any one lag, to count as seen
_PROBE_TURNS = 40  # of each probe, while its size is sought
_DRAWS = 32  # plants within the errors of the fit
_KICK = 0.1  # of the signal's rms: what a kick does to a held orbit, which leaves it in its linear range
_STILL_CHAOTIC = (0.05, 6.0)  # times the rms that it had: no chaotic signal stays outside this for ten turns


def require_chaos(signal: Array, rms: float) -> None:
    """Give up if a signal without control is nothing like as large as it was."""
    if len(signal) < 2 or not _STILL_CHAOTIC[0] < signal.std() / rms < _STILL_CHAOTIC[1]:
        raise NoSolutionError(
            "The signal no longer moves as it did, although control is off: the circuit may have been thrown off its "
            "attractor. Reset it, and tune again with narrower limits on the output, or with the circuit less chaotic.",
            "not caught",
        )


@dataclass(frozen=True, eq=False)
class OrbitModel:
    """What has been learnt of the orbit of so many `turns`."""

    turns: int
    period: float
    records: tuple[Record, ...]
    """The free motion, and then each probe."""
    effect: float
    """By how much a probe should move the signal in half a turn."""
    probe_size: float
    """The force of the next probe."""
    plants: tuple[PeriodicPlant, ...] = ()
    """The best fit to the records, and others within its errors."""

    @property
    def rms(self) -> float:
        """Of the free signal."""
        return float(self.records[0].signal.std())

    @property
    def readings(self) -> Record:
        """Of all the records."""
        return Record.joined(self.records).with_readings()

    @property
    def kick_size(self) -> float:
        """A force for a kick on the held orbit."""
        return _KICK * self.rms * self.probe_size / self.effect

    @property
    def has_answered(self) -> bool:
        """Whether the response to the probe stands clear of its errors."""
        best, *others = (plant.mean_response() for plant in self.plants)
        return bool((np.abs(best) > _ANSWERS * np.std(others, axis=0)).any())

    @property
    def shortfall(self) -> float:
        """By what factor the probe is too weak, within the bounds of one change.

        The drawn plants overstate a weak answer, which is the safe side.
        """
        moved = self.probe_size * float(np.mean([plant.sensitivity for plant in self.plants]))
        return scaled_towards(self.effect, moved, 1 / _MOST_RAISE, _MOST_RAISE)

    def with_probe_scaled(self, factor: float, headroom: float) -> "OrbitModel":
        """With the next probe so many times as strong, if that fits."""
        return dataclasses.replace(self, probe_size=min(factor * self.probe_size, _STRONGEST * headroom))

    def with_stronger_probe(self, headroom: float) -> "OrbitModel":
        """For a model that has not been good enough."""
        return self.with_probe_scaled(max(self.shortfall, _INSISTING), headroom)

    def fitted_with(self, record: Record) -> "OrbitModel":
        """Fitted anew, with one more record. That is too slow for a running loop."""
        records = (*self.records, record)
        plants = periodic_plants(records, self.period, self.turns, self.effect / self.probe_size, _DRAWS)
        return dataclasses.replace(self, records=records, plants=tuple(plants), period=plants[0].period)


def probe_orbit(circuit: Circuit, model: OrbitModel, turns: int, setting: Control | None = None) -> Record:
    """Add the model's random force for so many turns, to a setting or to the free circuit."""
    with circuit.running():
        record = circuit.run(Probe(setting, model.probe_size, turns)).record.cleaned()
    if setting is None:
        require_chaos(record.with_readings().signal[-len(record.signal) // 4 :], model.rms)
    return record


def learn_response(
    circuit: Circuit, free: Record, period: float, turns: int, say: Callable[[str], object]
) -> OrbitModel:
    """Probe, harder each time, until the signal plainly answers. `free` is a record without control."""
    rms, headroom = float(free.signal.std()), circuit.headroom
    effect = min(max(_EFFECT * rms, _ABOVE_NOISE * circuit.free.noise), _MOST_EFFECT * rms)
    model = OrbitModel(turns, period, records=(free,), effect=effect, probe_size=_FAINTEST * headroom)
    for count in itertools.count():
        say(f"Probing with {100 * model.probe_size / headroom:.2g} % of the output's range.")
        model = model.fitted_with(probe_orbit(circuit, model, _PROBE_TURNS))
        has_answered, factor = model.has_answered, model.shortfall
        is_at_limit = model.probe_size >= _STRONGEST * headroom
        if has_answered and (is_at_limit or (count and factor < _MOST_RAISE)):  # one probe alone may mislead
            return model.with_probe_scaled(factor, headroom)
        if is_at_limit:
            break
        is_strong_enough = has_answered and factor < 1  # the first probe is then repeated as it is
        if not is_strong_enough:
            model = model.with_probe_scaled(max(factor, _LEAST_RAISE), headroom)
    raise NoSolutionError(
        f"Within half a turn, the signal shows no trace of a random probe of {100 * _STRONGEST:g} % of the "
        "output's range. The output is not connected, is far too weak, or is too late. Check the wiring "
        "and the channel; `tdas check --move-outputs` tests the instruments.",
        "not connected",
    )
