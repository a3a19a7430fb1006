"""What a recorded signal does, and its exponent with honest errors. docs/analysis.md works through an example.

1. `classify` finds the transient, and the kind of motion that follows it.
2. Damped modes are fitted to the range of the transient in which the circuit is linear.
3. The result is dropped if it is lost in the converter's steps, or if its error is too large to say anything.
4. Notes say where the model is poor, and the rate or its error is corrected where a plain fit is known to mislead.
5. How the record ends is added.

Where nothing is known about the loop, `recordings` holds this against the envelope, which needs no model.

Numbers with no reason beside them were chosen on the simulated benches.
"""

import dataclasses
import functools
import math

from numpy.typing import ArrayLike

from tdas.analysis.measurement.free_modes.candidates import Candidate, Loop, with_like_channels
from tdas.analysis.measurement.free_modes.classification import Classification, classify
from tdas.analysis.measurement.free_modes.mode_fit import ModeFit
from tdas.analysis.measurement.free_modes.modes import MAX_MODES, WEAK, Mode
from tdas.analysis.measurement.free_modes.recordings import fit_recording
from tdas.analysis.measurement.free_modes.result import Fit as Fit
from tdas.analysis.measurement.free_modes.saturation import extrapolated
from tdas.analysis.measurement.free_modes.small_signal import fit_linear_range, small_signal_mode
from tdas.analysis.measurement.free_modes.subject import Subject
from tdas.analysis.measurement.free_modes.trend import trend_of
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES, Trace, checked_trace, quantum
from tdas.analysis.measurement.signals.transient_windows import Window
from tdas.base.units import show

_FEWEST_STEPS = 2  # of the converter, in a mode's amplitude
_VAGUE = 0.3  # e-folds over the window: with a larger error not even "steady" can be said
_NOISY_ENVELOPE = 5.0  # noise alone can make an envelope's top so many times as high as its lower end

_LOUD_PERIODS = 2  # over so many the frequency at the loud end is measured
_FREQUENCY_SHIFT = 0.03  # a larger relative change between the loud and the quiet end is worth a note

_DEEP_GROWTH = 3.0  # e-folds: a longer growth begins below 5 % of its top, where it has hardly been slowed yet
_LONE = 0.9  # a mode with this share of the energy can be treated as the only one

_PAIR_HIDDEN = 0.02  # noise that gives the rate this relative error can hide a close pair of modes
_PAIR_ERROR = 0.3  # of the rate: about how far one mode, fitted to a close pair, lies from the leader


def fit(
    time: ArrayLike,
    values: ArrayLike,
    *,
    whole: bool = False,
    saturated: ArrayLike | None = None,
    loop: Loop = None,
    max_modes: int = MAX_MODES,
) -> Fit:
    """Fit damped modes to samples of shape [n] or [n, channels], at times in s that may be uneven.

    The linear stretch is found unaided, unless `whole` asks for all samples. `saturated` marks samples at which
    the loop was not linear. `loop` says that the circuit ran free or under control, with no other drive on it.

    >>> import numpy as np
    >>> t = np.linspace(0, 10, 500)
    >>> round(fit(t, 2 + np.exp(-0.4 * t) * np.cos(5 * t)).measured.rate, 6)
    -0.4
    """
    trace = checked_trace(time, values, saturated)
    fit_modes = functools.partial(_fit_modes, whole=whole, loop=loop, max_modes=max_modes)
    return fit_recording(trace, fit_modes) if loop is None and not whole else fit_modes(trace)


def _fit_modes(trace: Trace, *, whole: bool, loop: Loop, max_modes: int) -> Fit:
    seen = classify(trace, loop, whole)
    if seen is None:
        return Fit(notes=("Too few samples." if len(trace.time) < FEWEST_SAMPLES else "The signal is constant.",))
    if not seen.has_transient:
        return with_ending(Fit(), seen)
    candidate = seen.candidate
    together = candidate._replace(subject=with_like_channels(candidate))
    found = _fit_transient(together, whole=whole, loop=loop, max_modes=max_modes)
    if found.measured is None and len(together.subject.channels) > 1:  # another channel may have spoilt the fit
        found = _fit_transient(candidate, whole=whole, loop=loop, max_modes=max_modes)
    return with_ending(found, seen)


def _fit_transient(candidate: Candidate, *, whole: bool, loop: Loop, max_modes: int) -> Fit:
    """Steps 2 to 4."""
    subject, window = candidate.subject, candidate.window
    found = fit_linear_range(subject, window.starts.tolist(), window.quiet, max_modes=max_modes)
    if found is None:
        return Fit(notes=("No oscillation stands out from the noise.",))
    # A growth ends in saturation, and a decay that begins late follows something louder. Either may leave a trace.
    borders_on_louder_part = window.grows or found.start > subject.trace.time[0] + subject.period
    mode = small_signal_mode(found, may_be_nonlinear=borders_on_louder_part and not whole)

    if mode.amplitude < _FEWEST_STEPS * quantum(subject.trace.values[:, candidate.channel]):
        return Fit(notes=("The signal moves by only a few steps of the converter.",))
    trend = trend_of(mode, found.span)
    if trend == "steady" and mode.rate_error * found.span > _VAGUE:
        return Fit(notes=("The signal is too short, weak or irregular to show a rate.",))

    flaws = []
    if found.is_poor:
        flaws.append(f"Damped modes describe this poorly: {found.misfit:.0%} of it is left, and that is not white.")
    # In a known loop the loud end is the limit cycle, which is expected to have a frequency of its own.
    if loop is None and not whole and (note := _frequency_shift_note(candidate, found, mode)):
        flaws.append(note)

    corrections = []
    if not whole and (unsaturated := _below_saturation(subject, window, found, mode)):
        corrections.append(
            f"The growth is already slowing at its start, where its rate is {mode.rate:.3g}/s. The small-signal "
            "rate is extrapolated; start from a smaller amplitude to measure it."
        )
        mode = unsaturated
    if loop == "closed" and _may_be_a_close_pair(found):
        corrections.append("The noise hides whether this is one mode or a close pair, so the rate is only rough.")
        mode = _with_error_of_a_pair(mode)

    return Fit(
        trend=trend,
        measured=mode,
        modes=tuple(found.modes),
        window=(found.start, found.start + found.span),
        poor_model=bool(flaws),
        notes=(*flaws, *corrections),
        curve=found.curve,
        channels=tuple(subject.channels),
    )


def _frequency_shift_note(candidate: Candidate, found: ModeFit, mode: Mode) -> str | None:
    """A note if the frequency at the loud end is not that of `mode`, nor explained by the other modes."""
    if not mode.omega:
        return None
    subject, start = candidate.subject, candidate.loud_time
    stop = start + math.copysign(_LOUD_PERIODS * subject.period, candidate.window.quiet - start)
    loud = subject.fit(start, stop, max_modes=1, modes_only=True)
    if loud is None:
        return None
    # A mode at twice the leader's rate or below may be a product of the nonlinearity, so it explains nothing.
    others = [other.omega for other in found.modes if other.share > WEAK and other.rate > 2 * mode.rate]
    omegas = [mode.omega, *others]
    slack = _FREQUENCY_SHIFT * mode.omega + SIGNIFICANT * mode.omega_error
    if min(omegas) - slack < loud.leader.omega < max(omegas) + slack:
        return None
    return (
        f"The frequency depends on the amplitude ({loud.leader.omega:.4g} rad/s where loud). "
        "The values are for small signals."
    )


def _below_saturation(subject: Subject, window: Window, found: ModeFit, mode: Mode) -> Mode | None:
    """The extrapolated small-signal mode, if a lone growing one is never seen far from where it saturates."""
    is_lone_growing_oscillation = found.leader.share > _LONE and mode.omega > mode.rate > 0
    if not is_lone_growing_oscillation or window.folds > _DEEP_GROWTH:
        return None
    growth = subject.samples(window.quiet, float(window.starts[0]))
    return extrapolated(growth, mode) if growth else None


def _may_be_a_close_pair(found: ModeFit) -> bool:
    """Whether a lone mode of a closed loop may be two that the noise hides.

    A delay loop that decays by a factor of e within a period always has a second mode near the leading one.
    """
    leader = found.leader
    oscillating = [mode for mode in found.modes if mode.share > WEAK and mode.omega > 0]
    decays_within_a_period = -leader.rate > leader.omega / math.tau
    return len(oscillating) < 2 and decays_within_a_period and leader.rate_error > _PAIR_HIDDEN * -leader.rate


def _with_error_of_a_pair(mode: Mode) -> Mode:
    error = _PAIR_ERROR * mode.rate
    if not mode.omega:  # not even one swing showed, so the fit says still less
        error *= 2
    return dataclasses.replace(
        mode, rate_error=math.hypot(mode.rate_error, error), omega_error=math.hypot(mode.omega_error, error)
    )


def with_ending(found: Fit, seen: Classification) -> Fit:
    """Add how the stretch ends. Where no growth or decay was measured, a cycle stands in as the measurement."""
    notes = [str(line) for line in seen.candidate.lines]
    motion, cycle, period = seen.motion, seen.cycle, None
    if cycle:
        period = cycle.period
        notes.append(
            f"It ends on a steady cycle of amplitude {cycle.mode.amplitude:.3g} and period {show(period, 's')}."
        )
        if found.trend == "steady":  # the drift of a cycle is no linear rate, so the error is made to include zero
            mode = dataclasses.replace(cycle.mode, rate_error=math.hypot(cycle.mode.rate_error, cycle.mode.rate))
            found = Fit(trend="steady", measured=mode, modes=(mode,), window=cycle.window)
    elif motion == "chaotic":
        notes.append("It ends in chaos: deterministic, but it does not repeat.")
        if found.trend == "steady":
            found = Fit()
    elif found.measured and (seen.candidate.is_level or motion == "transient"):
        # The change is too slow or the record too short for the envelope to tell, so the fit decides.
        if found.trend == "steady" and found.measured.omega:
            motion, period = "periodic", math.tau / found.measured.omega
        else:
            motion = "transient"
    elif motion == "transient":  # but nothing was measured, so noise may have shaped the envelope
        first, largest, last = seen.amplitudes
        if largest < _NOISY_ENVELOPE * min(first, last):
            motion = "rest"
    return dataclasses.replace(
        found,
        notes=(*found.notes, *notes),
        channel=seen.candidate.channel,
        channels=found.channels or ((seen.candidate.channel,) if found.measured else ()),
        motion=motion,
        period=period,
        amplitudes=seen.amplitudes,
    )
