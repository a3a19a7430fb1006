"""Short sequences of steps that several procedures need at a fixed point. The caller keeps the loop running."""

import math
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.signals.disturbances import set_aside
from tdas.analysis.measurement.signals.period_and_noise import reading_noise
from tdas.analysis.measurement.signals.record import Record
from tdas.controller.settings import Control
from tdas.experiment.steps.circuit import Circuit, FreeMotion
from tdas.experiment.steps.conditions import Above, Faded, Quiet
from tdas.experiment.steps.players import Outcome
from tdas.experiment.steps.steps import Hold, Kick, Release, Shake

OVERDRIVEN = 1.6
"""Times the free amplitude. A circuit need not survive much more."""
NOISE_MARGIN = 3.0
"""Times the noise's rms: what a band must leave free, so that noise alone seldom crosses it."""
_SHAKE_PERIODS = 3  # a resonance builds up in proportion to the time, so a longer shake gains little
_MOST_SHAKES = 12
_QUICK_SHAKE = 1.2  # periods; a shake that is over sooner overshoots its level
_TIMELY_SHAKE = 2.75  # periods; one that is over sooner was ended by its band, and not by its time
_SOFTER = 1.5  # the factor by which such a shake is weakened for next time
_HARDER = (1.3, 4.0)  # the least and the most by which a shake that fell short is strengthened
_KICK_WIDTH = 0.25  # periods; a longer pulse begins to cancel itself
_KICK_WAIT = 8  # periods, at most, for the answer to a kick
_KICK_RESIZING = 3.0  # the largest factor from one kick to the next
_REST_PERIODS, _REST_TICKS = 8, 100  # the least that are needed to tell the noise at rest
_FEWEST_READINGS = 20
_QUIETER_PERIODS = 35  # the percentile of the periods that counts, as a spike makes the circuit ring for a few


def scaled_towards(wanted: float, seen: float, least: float, most: float) -> float:
    """The factor wanted / seen, kept between two bounds. If nothing was seen, it is the largest."""
    return min(max(wanted / seen, least), most) if seen else most


def settle(circuit: Circuit, setting: Control, *, level: float, max_periods: float, patience: float = 10) -> Outcome:
    """Switch a setting on, and wait for the amplitude to fall to `level`.

    The wait ends sooner after `patience` periods without progress, or if the setting drives the circuit up.
    """
    ceiling = OVERDRIVEN * max(circuit.amplitude, circuit.free.amplitude)
    return circuit.run(Hold(setting, max_periods, until=Quiet(level, patience, ceiling)))


def usual_amplitude(circuit: Circuit, setting: Control, periods: int) -> float:
    """The median amplitude of the last period and of so many more. If the circuit is overdriven, that amplitude."""
    ceiling, first = OVERDRIVEN * circuit.free.amplitude, circuit.amplitude
    if first > ceiling:
        return first
    outcome = circuit.run(Hold(setting, periods, until=Above(ceiling, every=1.0)))
    if outcome.was_met:
        return outcome.amplitude
    return float(np.median([first, *(look.amplitude for look in outcome.looks)]))


def shake_to(circuit: Circuit, setting: Control | None, level: float, size: float) -> Shake:
    """The step that shakes with a force `size` until the amplitude is about `level`."""
    return Shake(setting, size, _SHAKE_PERIODS, within=circuit.free.band(level + NOISE_MARGIN * circuit.free.noise))


def next_shake(size: float, level: float, reached: float, periods: float) -> tuple[float, bool]:
    """The force for next time, and whether a shake that lasted so many periods got the amplitude to its level."""
    if periods < _QUICK_SHAKE:
        return size / _SOFTER, True
    if periods < _TIMELY_SHAKE or reached >= level:
        return size, True
    return size * scaled_towards(level, reached, *_HARDER), False


def excite(circuit: Circuit, *, level: float, size: float) -> None:
    """With the law off, shake ever harder from the force `size`, until the amplitude reaches `level`."""
    for _ in range(_MOST_SHAKES):
        outcome = circuit.run(shake_to(circuit, None, level, min(size, circuit.headroom)), Release())
        periods = (outcome.starts[1] - outcome.starts[0]) / circuit.free.period
        size, is_there = next_shake(size, level, outcome.amplitude, periods)
        if is_there:
            return


def kick_repeatedly(
    circuit: Circuit, setting: Control, *, size: float, count: int, level: float, ceiling: float
) -> Record:
    """Give pulses of alternating sign, each time waiting for the answer to fade. Return the record from the first on.

    From the force `size`, they are scaled so that the answer reaches `level`. They stop if it passes `ceiling`.
    """
    records, answer = [], Hold(setting, _KICK_WAIT, until=Faded(circuit.free.noise, ceiling))
    for number in range(count):
        outcome = circuit.run(Kick(setting, size * (-1) ** number, _KICK_WIDTH), answer)
        records.append(outcome.record if number else Record.joined([outcome.during(0), outcome.during(1)]))
        peak = float(np.nanmax(np.abs(outcome.during(1).signal - circuit.free.centre), initial=0.0))
        if outcome.looks and outcome.looks[-1].peak > ceiling:
            break
        size *= scaled_towards(level, peak, 1 / _KICK_RESIZING, _KICK_RESIZING)
    return Record.joined(records)


class Rest(NamedTuple):
    """What still moves a held circuit."""

    rms: float
    """Without steady lines such as mains hum."""
    rms_with_lines: float
    noise: float
    """Of the readings; this and the next two improve on those of the free motion."""
    centre: float
    rounding: float


def measure_rest(circuit: Circuit, setting: Control) -> Rest:
    """Hold the circuit for some periods, and describe what is left."""
    free = circuit.free
    outcome = circuit.run(Hold(setting, max(_REST_PERIODS, _REST_TICKS / (free.period * circuit.rate))))
    record = outcome.record.cleaned().with_readings()
    if len(record.time) < _FEWEST_READINGS:
        swing = outcome.amplitude / math.sqrt(2)
        return Rest(swing, swing, free.noise, free.centre, free.rounding)
    return rest_of(record, free, circuit.rate)


def rest_of(record: Record, free: FreeMotion, rate: float) -> Rest:
    """From the readings of a held circuit."""
    rounding = float(np.min(np.diff(np.unique(record.signal)) / math.sqrt(12), initial=free.rounding))
    noise = max(reading_noise(record, free.period), rounding)
    if noise >= free.noise / 2:  # only a far smaller one shows that the kinks of a loud signal had passed for noise
        noise = free.noise

    def rms(signal: np.ndarray) -> float:
        periods = [part.std() for part in np.array_split(signal, _REST_PERIODS)]
        # Rounding with no noise to dither it is no random error, so it counts double.
        return max(float(np.percentile(periods, _QUIETER_PERIODS)), 2 * rounding)

    without_lines = set_aside(record.time, record.signal, 1 / rate, is_cycle=False)[0]
    return Rest(rms(without_lines), rms(record.signal), noise, float(np.median(record.signal)), rounding)
