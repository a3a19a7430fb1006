"""The exponents of a decay under control that is too short to show them one by one.

A good setting ends a transient within a period or two, and with two or three exponents sharing the lead. As free
modes those cannot be told apart. But the log holds the force, so the stretch is fitted as the response to that force,
and its exponents are those of the fitted response under the logged law. Only the stretch's own samples enter; no
stated plant does. Kicks are part of the force, so any number of them are fitted together.

`decay_windows` proposes which readings to fit, `response` fits them, `loop_modes` finds the exponents of each fit, and
`window_choice` decides between the fits.
"""

import dataclasses
import math

import numpy as np
import scipy

from tdas.analysis.measurement.free_modes.classification import Classification, classify
from tdas.analysis.measurement.free_modes.fitting import Fit, fit, with_ending
from tdas.analysis.measurement.free_modes.modes import MAX_MODES
from tdas.analysis.measurement.identification.decay_windows import Envelope, Window, decay_windows
from tdas.analysis.measurement.identification.loop_modes import loop_modes
from tdas.analysis.measurement.identification.observations import FREE, ROUGH
from tdas.analysis.measurement.identification.response import SLOW_GROWTH, fit_response
from tdas.analysis.measurement.identification.window_choice import Choice, WindowFit, choose_window, with_added_error
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES, checked_trace
from tdas.base.arrays import Array
from tdas.controller.settings import Control

_FEWEST_READINGS = 3 * FEWEST_SAMPLES
_MOST_READINGS = 4000  # it limits the time that a fit takes
_ENVELOPE_PER_PERIOD = 48  # readings are averaged down to so many for the envelope
_FREQUENCY_GUESSES = (0.7, 1.0, 1.4)  # over the rough frequency, which control may have shifted by half an octave
_LARGEST_MODE = 5.0  # times the amplitude of the motion; in a fit with a larger mode, huge modes cancel each other
_DISTORTED = 1 / 3  # of the level at rest: a larger nonlinear part makes the series error count
_SERIES_ERROR = 0.015  # of the rate: how far a Taylor series from the limit cycle was off, in simulated circuits
_CLEAR_DECAY = 2.0  # standard errors below zero
_BLEND_ERROR = 0.4  # of the rate: how well a blend of several quick modes tells the slowest of them
_SEEN_AT_REST = 2  # periods after the decay has reached the noise
_NOTE = "The decay is quick, so its exponents come from the response to the logged force."


def fit_under_control(
    record: Record,
    control: Control,
    rate: float,
    *,
    saturated: Array | None = None,
    kicked: bool = False,
    whole: bool = False,
    switched: bool = True,
    omega: float | None = None,
    max_modes: int = MAX_MODES,
) -> Fit:
    """The exponent of a stretch of one channel with constant settings, in a loop of `rate` Hz.

    Only a quick decay, or one that was `kicked`, is fitted as a response; any other as free modes. The record may
    begin with forces alone, which `saturated` leaves out. `switched` says that the settings began with its readings.
    `omega` is the frequency of the free circuit, if one is known. The other arguments are those of `fit`.
    """
    record = record.cleaned()
    if saturated is not None:
        saturated = np.pad(saturated, (len(record.time) - len(saturated), 0))
    seen = classify(checked_trace(record.time, record.signal, saturated), "closed", whole)
    if seen is None:
        return fit(record.time, record.signal)

    if kicked or (seen.has_transient and not seen.candidate.window.grows):
        found = _fit_as_response(record, control, rate, seen, omega=omega, kicked=kicked, whole=whole)
        if found is not None:
            if kicked:
                return with_ending(found, seen._replace(motion="transient", cycle=None))
            ended = with_ending(found, seen)
            # Noise that the loop has coloured can keep the envelope from showing that the decay is over.
            is_over = ended.motion == "transient" and found.motion == "rest"
            return dataclasses.replace(ended, motion="rest") if is_over else ended

    start = record.with_readings().time[0]
    if switched:  # until the delay has passed, the force still depends on the settings before
        start += min(control.delay + control.latency + float(np.median(record.latency)), np.ptp(record.time) / 2)
    rows = record.time >= start
    time, signal = record.time[rows], record.signal[rows]
    if saturated is not None:
        saturated = saturated[rows]
    if kicked:  # the strongest ring-down alone
        return fit(time, signal, saturated=saturated, max_modes=max_modes)
    found = fit(time, signal, whole=whole, saturated=saturated, loop="closed", max_modes=max_modes)
    return dataclasses.replace(found, amplitudes=seen.amplitudes)


def _fit_as_response(
    record: Record,
    control: Control,
    rate: float,
    seen: Classification,
    *,
    omega: float | None,
    kicked: bool,
    whole: bool,
) -> Fit | None:
    """None if the stretch is too short, too faint or too slow for this method, or if no clear decay is found."""
    doubt = FREE if omega else ROUGH
    period = math.tau / omega if omega else seen.candidate.subject.period
    readings = record.thinned(period / _ENVELOPE_PER_PERIOD).with_readings().part(slice(_MOST_READINGS))
    if len(readings.time) < _FEWEST_READINGS:
        return None
    record = record.part(record.time <= readings.time[-1])
    lines = sum(line.at(readings.time) for line in seen.candidate.lines)
    envelope = Envelope.of(readings.time, readings.signal - lines, period)
    if not envelope.has_transient or not (kicked or envelope.is_quick()):
        return None

    amplitude = envelope.top
    if control.gain and not kicked:
        # Switched on near a zero crossing, a quick loop keeps the signal small; but the force shows what came before.
        amplitude = max(amplitude, float(np.ptp(record.force)) / (2 * abs(control.gain)))

    def fit_window(window: Window) -> WindowFit:
        response = fit_response(
            record,
            window,
            omega=math.tau / period,
            omega_doubt=doubt,
            full=envelope.top,
            guesses=[math.tau / period * complex(SLOW_GROWTH, ratio) for ratio in _FREQUENCY_GUESSES],
            longest_latency=period / 2,
        )
        is_plausible = response.amplitude.max() < _LARGEST_MODE * amplitude
        return WindowFit(response, loop_modes(response, control, rate) if is_plausible else [])

    choice = choose_window(decay_windows(envelope, whole), fit_window)
    return None if choice is None else _as_decay(choice, envelope, kicked=kicked)


def _as_decay(choice: Choice, envelope: Envelope, *, kicked: bool) -> Fit | None:
    """The result, if its leading mode clearly decays."""
    response, leader = choice.fit.response, choice.leader
    if response.distortion > _DISTORTED * envelope.floor:
        leader = with_added_error(leader, _SERIES_ERROR * leader.rate)
    if not kicked:
        # Near a multiple root the linear propagation of errors can allow even growth, which the envelope rules out.
        most = max((envelope.mean_rate() - leader.rate) / _CLEAR_DECAY, -_BLEND_ERROR * leader.rate)
        leader = dataclasses.replace(leader, rate_error=min(leader.rate_error, most))
    if not leader.rate < -_CLEAR_DECAY * leader.rate_error:
        return None
    in_the_noise = response.time[0] + math.log(envelope.top / envelope.floor) / -leader.rate
    return Fit(
        trend="decaying",
        motion="rest" if in_the_noise + _SEEN_AT_REST * envelope.period < response.time[-1] else "transient",
        measured=leader,
        modes=tuple(choice.fit.modes),
        window=(float(response.time[0]), float(response.time[-1])),
        notes=(_NOTE,),
        curve=scipy.interpolate.PchipInterpolator(response.time, response.fitted),
        states=response.states,
    )
