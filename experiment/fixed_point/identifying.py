"""Stage 4: identifying the held circuit. It is probed and released near its fixed point, until two rounds agree.

The amplitude is as low as the noise allows. It is halved if the circuit is not yet linear there. Rounds that disagree
show a slow gain control, such as a lamp or a JFET, which is then given time to recover.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from tdas.analysis.measurement.identification.identified_plant import Identified, identify
from tdas.analysis.measurement.signals.record import Record
from tdas.controller.settings import Control
from tdas.experiment.fixed_point.probing import force_for
from tdas.experiment.fixed_point.quenching import LONGEST_HOLD, NEARLY_HELD, Quenching
from tdas.experiment.steps.circuit import Circuit
from tdas.experiment.steps.conditions import Below
from tdas.experiment.steps.narration import Narrator
from tdas.experiment.steps.routines import Rest, measure_rest, scaled_towards, settle
from tdas.experiment.steps.steps import Hold, Kick, Probe, Release

_ABOVE_REST = 70.0  # the amplitude over the rms at rest; that gives the growth rate to about 1 %
_FAINTEST, _LOUDEST = 0.05, 0.25  # of the free amplitude; at a quarter, a cubic loss is 6 % of the growth
_STABLE_RANGE = 1000.0  # times the rms at rest: how far a stable circuit is taken to be linear
_MOST_ROUNDS = 9
_AGREEING = 2.5  # standard errors between two rounds
_SETTLED = 0.01  # of the growth rate: two rounds that differ by less agree, whatever their errors
_LATENCY_DOUBT = 0.7  # periods by which the true latency may exceed the probe's rough one
_FIRST_PROBE = 0.15  # of the amplitude, per radian
_STRONGEST_PROBE = 0.6  # of the headroom; the rest is for the law
_PROBE_PERIODS, _RELEASE_PERIODS = 3.5, 4
_KICK_AREA = 0.35  # periods of the probe's force, given as one short pulse to pass any dead zone
_KICK_WIDTH = 1 / 24  # periods


class Excitation(NamedTuple):
    """How hard a round moves the circuit."""

    level: float
    """The largest amplitude."""
    force: float
    """Of the probe."""

    def halved(self) -> "Excitation":
        """Half as hard."""
        return Excitation(self.level / 2, self.force / 2)


@dataclass(frozen=True)
class Identification:
    """What this stage has learnt."""

    plant: Identified
    level: float
    """An amplitude at which the circuit is linear and yet clear of the noise."""


def come_to_rest(circuit: Circuit, hold: Control) -> tuple[Circuit, Rest]:
    """Hold the circuit until it is as quiet as it gets. Its noise and its centre then show better."""
    with circuit.running():
        settle(circuit, hold, level=NEARLY_HELD * circuit.free.amplitude, max_periods=LONGEST_HOLD)
        while True:
            noise = circuit.free.noise
            settle(circuit, hold, level=1.5 * noise, max_periods=30, patience=3)
            rest = measure_rest(circuit, hold)
            circuit = circuit.knowing(noise=rest.noise, centre=rest.centre, rounding=rest.rounding)
            if rest.noise >= noise:
                return circuit, rest


def first_level(rest: Rest, full: float) -> float:
    """The amplitude to start from. `full` is the one at which the circuit is strongly nonlinear."""
    linear = min(max(_ABOVE_REST * rest.rms, _FAINTEST * full), _LOUDEST * full)
    return max(linear, 2 * rest.rms) + 1.5 * rest.rms_with_lines


def rounds_agree(before: Identified, after: Identified) -> bool:
    """Whether two rounds found the same growth rate."""
    error = math.hypot(before.growth_rate_error, after.growth_rate_error)
    return abs(after.growth_rate - before.growth_rate) < max(_AGREEING * error, _SETTLED * abs(after.growth_rate))


def identify_plant(
    circuit: Circuit, hold: Control, quenching: Quenching, rest: Rest, narrator: Narrator
) -> Identification:
    """The plant, from the rough model of it."""
    free, rough = circuit.free, quenching.rough
    full = free.amplitude if quenching.hold else max(free.amplitude, _STABLE_RANGE * rest.rms)
    level = first_level(rest, full)
    excitation = Excitation(level, force_for(_FIRST_PROBE * level, rough))
    pole, longest_latency = rough.pole, rough.lag + _LATENCY_DOUBT * free.period
    records, rounds, is_settling = list[Record](), list[Identified](), False
    for _ in range(_MOST_ROUNDS):
        record, excitation = _round(circuit, hold, excitation)
        records.append(record)
        rounds.append(identify([record], pole, longest_latency, full, quick=True))
        pole = complex(rounds[-1].growth_rate, rounds[-1].omega)
        if rounds[-1].distortion > 2 * rest.rms and excitation.level > _ABOVE_REST / 3 * rest.rms:
            excitation = excitation.halved()
            rounds.clear()
        elif len(rounds) > 1 and rounds_agree(*rounds[-2:]):
            break
        elif len(rounds) == 2:
            is_settling = True
            narrator.say("Its growth rate is still changing, as with a lamp or a JFET. Waiting for it to settle.")
    else:
        last = ", ".join(f"{found.growth_rate:.4g}" for found in rounds[-3:])
        narrator.warn(f"The growth rate did not settle: the last rounds gave {last}/s.")
    if is_settling:  # a gain control answers to the probe too, and two rounds agree before it has quite recovered
        excitation = excitation.halved()
    for _ in range(2 if is_settling else 1):
        record, excitation = _round(circuit, hold, excitation)
        records.append(record)
    plant = identify(records[-2 if is_settling else -3 :], pole, longest_latency, full)
    return Identification(plant, excitation.level)


def _round(circuit: Circuit, hold: Control, excitation: Excitation) -> tuple[Record, Excitation]:
    """About 22 periods: twice a probe, a kick and a release. The probe's force is adjusted on the way."""
    (level, force), free, outcomes = excitation, circuit.free, []
    ticks = free.period * circuit.rate
    width = max(round(_KICK_WIDTH * ticks), 1) / ticks
    with circuit.running():
        settle(circuit, hold, level=level / 3, max_periods=LONGEST_HOLD, patience=4)
        for sign in (1, -1):
            for _ in range(2):
                size = min(force, _STRONGEST_PROBE * circuit.headroom)
                outcomes.append(circuit.run(Probe(hold, size, _PROBE_PERIODS, within=free.band(level))))
                force *= math.sqrt(scaled_towards(level / 2, outcomes[-1].amplitude, 0.5, 2))
            outcomes.append(circuit.run(Hold(hold, 2, until=Below(level / 3))))
            outcomes.append(
                circuit.run(
                    Kick(hold, sign * force * _KICK_AREA / width, width),
                    Hold(hold, 0.5),
                    Release(_RELEASE_PERIODS, within=free.band(0.8 * level)),
                    Hold(hold, 1),
                )
            )
        outcomes.append(circuit.run(Hold(hold, 3, until=Below(level / 10))))
    return Record.joined(outcome.record for outcome in outcomes), Excitation(level, min(force, circuit.headroom))
