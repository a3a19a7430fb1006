"""Learning how a chaotic circuit answers a force near one of its orbits.

A wrong gain can throw a circuit off its attractor for good. So the force is a faint random one, until a model says
which gain is right.
"""

import itertools
from collections.abc import Callable

import numpy as np

from tdas.analysis.measurement.orbits.local_maps import periodic_plants
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.periodic_plant import PeriodicPlant
from tdas.base.errors import NoSolutionError
from tdas.experiment.orbit.handling import require_chaos
from tdas.experiment.steps.handling import Handler

_FAINTEST, _STRONGEST = 0.001, 0.95  # probes, as shares of the headroom
_LOUDER = (2.0, 4.0)  # from one probe to the next: at least, and at most
_INSISTING = 1.3  # at least, after a model that failed
_EFFECT = 0.02  # of the signal's rms: what a probe should do in half a turn. The motion hardly notices it
_ABOVE_NOISE = 15.0  # and the same, over the noise
_ANSWERS = 5.0  # standard errors of the response, at any one lag
_PROBE = 40  # turns of each probe, while its size is sought
_DRAWS = 32
_TAP = 0.1  # the force of a tap, times the sensitivity, over the signal's rms


class Learner:
    """Starts from a record of the free motion, and the rough period of the orbit of `order` turns."""

    def __init__(self, circuit: Handler, free: Record, period: float, order: int) -> None:
        self.circuit, self.period, self.order = circuit, period, order
        self._records, self._rms = [free], float(free.signal.std())
        self._effect = min(max(_EFFECT * self._rms, _ABOVE_NOISE * circuit.noise), 5 * _EFFECT * self._rms)
        self._size = _FAINTEST * circuit.headroom
        self.plants: list[PeriodicPlant] = []
        """The best fit to all the records, and others within its errors."""

    @property
    def seen(self) -> Record:
        """All the records, joined."""
        return Record.joined(self._records).with_readings()

    @property
    def tap_size(self) -> float:
        """A force for a tap on the held orbit, which leaves it in its linear range."""
        return _TAP * self._rms * self._size / self._effect

    def find_answer(self, say: Callable[[str], object]) -> None:
        """Probe, harder each time, until the signal plainly answers."""
        for count in itertools.count():
            say(f"Probing with {100 * self._size / self.circuit.headroom:.2g} % of the output's range.")
            self.probe(_PROBE)
            self.fit()
            best, *others = (plant.mean_response() for plant in self.plants)
            errors = np.std(others, axis=0)
            answers = bool((np.abs(best) > _ANSWERS * errors).any())
            factor = self._shortfall()
            at_limit = self._size >= _STRONGEST * self.circuit.headroom
            if answers and (at_limit or (count and factor < _LOUDER[1])):
                self._scale_probe(max(factor, 1 / _LOUDER[1]))
                return
            if at_limit:
                raise NoSolutionError(
                    f"Within half a turn, the signal shows no trace of a random probe of {100 * _STRONGEST:g} % of the "
                    "output's range. The output is not connected, is far too weak, or is too late. Check the wiring "
                    "and the channel; `tdas check --move-outputs` tests the instruments.",
                    "not connected",
                )
            self._scale_probe(1 if answers and factor < 1 else float(np.clip(factor, *_LOUDER)))

    def strengthen_probe(self) -> None:
        """For a model that has not been good enough."""
        self._scale_probe(float(np.clip(self._shortfall(), _INSISTING, _LOUDER[1])))

    def _shortfall(self) -> float:
        """By what factor the probe is too weak. The drawn plants overstate a weak answer, to be safe."""
        return self._effect / (self._size * float(np.mean([plant.sensitivity for plant in self.plants])) + 1e-300)

    def _scale_probe(self, factor: float) -> None:
        self._size = min(factor * self._size, _STRONGEST * self.circuit.headroom)

    def probe(self, turns: int) -> None:
        """Add a random force for so many turns, and keep the record."""
        with self.circuit.session.continuous():
            self.circuit.take()
            self.circuit.dither(self._size, turns)
        record = self.circuit.take().cleaned()
        if not self.circuit.session.control.active:
            require_chaos(record.with_readings().signal[-len(record.signal) // 4 :], self._rms)
        self._records.append(record)

    def fit(self) -> None:
        """Bring `plants` and `period` up to date. That is too slow for a `continuous` session."""
        self.plants = periodic_plants(self._records, self.period, self.order, self._effect / self._size, _DRAWS)
        self.period = self.plants[0].period
