"""Identifying a held circuit: it is dithered and released near its fixed point, in rounds, until two of them agree.

The amplitude is as low as the noise allows. It is halved if the circuit is not yet linear there. Rounds that disagree
show a slow gain control, such as a lamp or a JFET, which is then given time to recover.
"""

import math
from collections.abc import Callable

from tdas.analysis.measurement.identification.identified_plant import Identified, identify
from tdas.analysis.measurement.identification.probing import Resonance
from tdas.analysis.measurement.signals.record import Record
from tdas.experiment.fixed_point.quenching import NEARLY_HELD
from tdas.experiment.steps.handling import Handler

_ABOVE_FLOOR = 70.0  # the amplitude over the rms at rest; that gives the growth rate to about 1 %
_FAINTEST, _LOUDEST = 0.05, 0.25  # of the free amplitude; at a quarter, a cubic loss is 6 % of the growth
_MOST_ROUNDS = 9
_SETTLED = 0.01  # of the growth rate: two rounds that differ by less agree, whatever their errors
_DITHER = 0.15  # of the amplitude, per radian: the force to start from
_TAP = 0.35  # periods of the dither's force, given as one short pulse


class Explorer:
    """`hold` is the gain and delay that hold the circuit. `say` hears of progress, and `warn` of what is odd."""

    def __init__(
        self, circuit: Handler, hold: tuple[float, float], say: Callable[[str], object], warn: Callable[[str], object]
    ) -> None:
        self._circuit, self._hold, self._say, self._warn = circuit, hold, say, warn
        self._records: list[Record] = []
        self._size = 0.0  # of the dither
        self.level = 0.0
        """The amplitude at which the circuit is linear and yet clear of the noise."""

    def identify(self, rough: Resonance) -> Identified:
        """The plant, from a rough model of it."""
        circuit = self._circuit
        with circuit.session.continuous():
            circuit.hold(*self._hold, NEARLY_HELD * circuit.free, 70)
            noise = math.inf
            while circuit.noise < noise:  # it shows better as the circuit comes to rest
                noise = circuit.noise
                circuit.hold(*self._hold, 1.5 * noise, 30, patience=3)
                floor, with_lines = circuit.floor()
        full = max(circuit.free, 1000 * floor) if circuit.stable else circuit.free
        linear = min(max(_ABOVE_FLOOR * floor, _FAINTEST * full), _LOUDEST * full)
        self.level = max(linear, 2 * floor) + 1.5 * with_lines
        self._size = _DITHER * self.level * rough.pole.imag / abs(rough.residue)
        pole, longest_latency = rough.pole, rough.lag + 0.7 * circuit.period
        rounds, settling = list[Identified](), False
        for _ in range(_MOST_ROUNDS):
            self._round()
            rounds.append(identify(self._records[-1:], pole, longest_latency, full, quick=True))
            pole = complex(rounds[-1].growth_rate, rounds[-1].omega)
            if rounds[-1].distortion > 2 * floor and self.level > _ABOVE_FLOOR / 3 * floor:
                self._halve()
                rounds.clear()
            elif len(rounds) > 1 and _agree(*rounds[-2:]):
                break
            elif len(rounds) == 2:
                settling = True
                self._say("Its growth rate is still changing, as with a lamp or a JFET. Waiting for it to settle.")
        else:
            last = ", ".join(f"{found.growth_rate:.4g}" for found in rounds[-3:])
            self._warn(f"The growth rate did not settle: the last rounds gave {last}/s.")
        if settling:  # a gain control answers to the dither too, and two rounds agree before it has quite recovered
            self._halve()
        for _ in range(2 if settling else 1):
            self._round()
        return identify(self._records[-2 if settling else -3 :], pole, longest_latency, full)

    def _halve(self) -> None:
        self.level, self._size = self.level / 2, self._size / 2

    def _round(self) -> None:
        """About 22 periods: twice a dither, a tap and a release."""
        circuit, session, level = self._circuit, self._circuit.session, self.level
        width = max(round(circuit.period * circuit.rate / 24), 1) / circuit.rate
        with session.continuous():
            circuit.hold(*self._hold, level / 3, 70, patience=4)
            circuit.take()
            for sign in (1, -1):
                for _ in range(2):
                    circuit.dither(min(self._size, 0.6 * circuit.headroom), 3.5, level)
                    self._size *= math.sqrt(min(max(0.5 * level / (circuit.amplitude + 1e-300), 0.5), 2))
                circuit.until(lambda: circuit.amplitude < level / 3, 2)
                # The tap is short and strong, to pass any dead zone.
                circuit.release(sign * self._size * _TAP * circuit.period / width, width, 0.8 * level)
                circuit.step(circuit.period)
            circuit.until(lambda: circuit.amplitude < level / 10, 3)
        self._records.append(circuit.take())
        self._size = min(self._size, circuit.headroom)


def _agree(before: Identified, after: Identified) -> bool:
    error = math.hypot(before.growth_rate_error, after.growth_rate_error)
    return abs(after.growth_rate - before.growth_rate) < max(2.5 * error, _SETTLED * abs(after.growth_rate))
