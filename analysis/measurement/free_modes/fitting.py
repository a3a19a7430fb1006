"""What a recorded signal does, and its exponent with honest errors. docs/analysis.md works through an example.

`survey` finds the transient and the kind of motion that follows it, and `transient` fits it. Here the result is
checked: it must stand clear of the converter's steps, have an error that says something, and leave a white residual.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from tdas.analysis.measurement.free_modes.classification import Candidate, Classification, Loop, classify
from tdas.analysis.measurement.free_modes.mode_fit import ModeFit
from tdas.analysis.measurement.free_modes.modes import MAX_MODES, WEAK, Mode
from tdas.analysis.measurement.free_modes.saturation import extrapolated
from tdas.analysis.measurement.free_modes.settled_motion import Motion, Trend, trend_of
from tdas.analysis.measurement.free_modes.small_signal import PER_PERIOD, Subject, small_signal, trimmed
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES, checked_trace, quantum
from tdas.analysis.measurement.signals.transient_windows import Window
from tdas.base.arrays import Array
from tdas.base.display import Rows, Shown
from tdas.base.units import show

_VAGUE = 0.3  # e-folds over the window: with a larger error not even "steady" can be said
_FREQUENCY_SHIFT = 0.03  # between the loud and the quiet end: more is worth a note
_NOISY_ENVELOPE = 5.0  # its highest over its ends, as noise alone gives it
_DEEP_GROWTH = 3.0  # e-folds: a longer one begins below 5 % of its top, where even a linear loss is nearly nothing
_LONE = 0.9  # of the energy
_BLEND = 0.3  # of the rate: about how far one mode, fitted to a close pair, lies from the leader


@dataclass(frozen=True, repr=False)
class Fit(Shown):
    """What one stretch shows. `measured` is None where it holds only noise, or chaos."""

    trend: Trend = "steady"
    measured: Mode | None = None
    """The leading mode."""
    modes: tuple[Mode, ...] = ()
    window: tuple[float, float] | None = None
    """The stretch that was fitted, in s."""
    poor_model: bool = False
    """Whether the signal is not well described as a sum of damped modes; `notes` says how."""
    notes: tuple[str, ...] = ()
    curve: Callable[[Array], Array] | None = field(default=None, repr=False, compare=False)
    """The fitted signal at given times, for the channel `channel`."""
    channel: int = 0
    """The channel in which the oscillation is clearest."""
    motion: Motion = "rest"
    """How the stretch ends."""
    period: float | None = None
    """Of a periodic motion, in s."""
    amplitudes: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """At the start, the largest, and at the end."""
    states: int = 0
    """How many the circuit showed, where it was fitted as the response to the force."""

    def _rows(self) -> Rows:
        return [vars(mode) for mode in self.modes]

    def __str__(self) -> str:
        return "\n".join([f"{self.trend}: {self.measured or 'no measurement'}", *self.notes])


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

    >>> t = np.linspace(0, 10, 500)
    >>> round(fit(t, 2 + np.exp(-0.4 * t) * np.cos(5 * t)).measured.rate, 6)
    -0.4
    """
    trace = checked_trace(time, values, saturated)
    if (seen := classify(trace, loop, whole)) is None:
        return Fit(notes=("Too few samples." if len(trace.time) < FEWEST_SAMPLES else "The signal is constant.",))
    found, alone = Fit(), seen.candidate.subject
    if seen.has_transient:
        together = _with_like_channels(seen.candidate)
        found = _fit_modes(together, seen.candidate, whole, loop, max_modes)
        if found.measured is None and len(together.channels) > 1:
            found = _fit_modes(alone, seen.candidate, whole, loop, max_modes)
    return with_ending(found, seen)


def _fit_modes(subject: Subject, candidate: Candidate, whole: bool, loop: Loop, max_modes: int) -> Fit:
    """The transient as free modes."""
    window = candidate.window
    found = trimmed(subject, window.starts.tolist(), window.quiet, max_modes)
    if found is None:
        return Fit(notes=("No oscillation stands out from the noise.",))
    # Whatever came before a decay, or after a growth, was strong enough to be suspect.
    mode = small_signal(found, not whole and (window.grows or found.start > subject.trace.time[0] + subject.period))
    if mode.amplitude < 2 * quantum(subject.trace.values[:, candidate.channel]):
        return Fit(notes=("The signal moves by only a few steps of the converter.",))
    trend = trend_of(mode, found.span)
    if trend == "steady" and mode.rate_error * found.span > _VAGUE:
        return Fit(notes=("The signal is too short, weak or irregular to show a rate.",))
    loud, start = None, candidate.loud
    if loop is None and not whole:  # in a loop of our own the loud end is the limit cycle, with a frequency of its own
        loud = subject.fit(start, start + math.copysign(2 * subject.period, window.quiet - start), 1, plain=True)
    notes = _flaws(found, mode, loud)
    poor = bool(notes)
    if not whole and (small := _below_saturation(subject, window, found, mode)):
        notes.append(
            f"The growth is already slowing at its start, where its rate is {mode.rate:.3g}/s. The small-signal "
            "rate is extrapolated; start from a smaller amplitude to measure it."
        )
        mode = small
    if loop == "closed" and _is_blend(found):
        notes.append("The noise hides whether this is one mode or a close pair, so the rate is only rough.")
        blur = _BLEND * mode.rate * (1 if mode.omega else 2)  # not even one swing may have shown
        mode = dataclasses.replace(
            mode, **{key: math.hypot(getattr(mode, key), blur) for key in ("rate_error", "omega_error")}
        )
    return Fit(
        trend, mode, tuple(found.modes), (found.start, found.start + found.span), poor, tuple(notes), found.curve
    )


def _below_saturation(subject: Subject, window: Window, found: ModeFit, mode: Mode) -> Mode | None:
    """The small-signal mode, if a lone growing one is never seen far enough from where it saturates."""
    lone = found.leader.share > _LONE and mode.omega > mode.rate > 0
    if not lone or window.folds > _DEEP_GROWTH:
        return None
    growth = subject.samples(window.quiet, float(window.starts[0]))
    return growth and extrapolated(growth, mode)


def with_ending(found: Fit, seen: Classification) -> Fit:
    """Add how the stretch ends. Where no transient was measured, a cycle stands in as the measurement."""
    candidate, motion, cycle, _, amplitudes = seen
    notes = [str(line) for line in candidate.lines]
    if cycle:
        notes.append(
            f"It ends on a steady cycle of amplitude {cycle.mode.amplitude:.3g} and period {show(cycle.period, 's')}."
        )
        if found.trend == "steady":  # its creep is no linear rate, so zero lies within the error
            mode = dataclasses.replace(cycle.mode, rate_error=math.hypot(cycle.mode.rate_error, cycle.mode.rate))
            found = Fit("steady", mode, (mode,), cycle.window)
    elif motion == "chaotic":
        notes.append("It ends in chaos: deterministic, but it does not repeat.")
        found = Fit() if found.trend == "steady" else found
    elif found.measured and (candidate.is_level or motion == "transient"):  # too slow or too short for the envelope
        motion = "periodic" if found.trend == "steady" and found.measured.omega else "transient"
    elif motion == "transient" and amplitudes[1] < _NOISY_ENVELOPE * min(amplitudes[::2]):
        motion = "rest"
    return dataclasses.replace(
        found,
        notes=(*found.notes, *notes),
        channel=candidate.channel,
        motion=motion,
        period=cycle.period
        if cycle
        else math.tau / found.measured.omega
        if found.measured and motion == "periodic"
        else None,
        amplitudes=amplitudes,
    )


def _with_like_channels(candidate: Candidate) -> Subject:
    """Add up to three channels that show the same modes and nothing else."""
    subject = candidate.subject
    found = candidate.glance() if subject.trace.values.shape[1] > 1 else None
    if found is None:
        return subject
    part = subject.trace.between(found.start, found.start + found.span)
    part = part.averaged(min(subject.period / PER_PERIOD, found.span / 120))
    rates = np.array([mode.exponent for mode in found.modes])
    waves = np.exp(rates * (part.time[:, None] - np.where(rates.real > 0, part.time[-1], part.time[0])))
    design = np.column_stack((waves.real, waves.imag, np.ones(len(waves))))
    left = part.values - design @ np.linalg.lstsq(design, part.values)[0]
    misfits = left.std(axis=0) / (part.values.std(axis=0) + 1e-300) + (np.ptp(part.values, axis=0) == 0)
    like = np.flatnonzero(misfits < min(5 * misfits[candidate.channel] + 0.01, 0.9))
    return subject._replace(
        channels=[candidate.channel, *[int(other) for other in like if other != candidate.channel][:3]]
    )


def _flaws(found: ModeFit, mode: Mode, loud: ModeFit | None) -> list[str]:
    """Each way in which damped modes are a poor model of the signal. `loud` is a fit to its loudest two periods."""
    notes = []
    if found.is_poor:
        notes.append(f"Damped modes describe this poorly: {found.misfit:.0%} of it is left, and that is not white.")
    if loud and mode.omega:
        omegas = [
            mode.omega,
            *(other.omega for other in found.modes if other.share > WEAK and other.rate > 2 * mode.rate),
        ]
        slack = _FREQUENCY_SHIFT * mode.omega + SIGNIFICANT * mode.omega_error
        if not min(omegas) - slack < loud.leader.omega < max(omegas) + slack:
            notes.append(
                f"The frequency depends on the amplitude ({loud.leader.omega:.4g} rad/s where loud). "
                "The values are for small signals."
            )
    return notes


def _is_blend(found: ModeFit) -> bool:
    """Whether a lone mode of a closed loop may be two that the noise hides.

    A delay loop that decays by e within a period always has a second mode near the lead.
    """
    lead = found.leader
    alone = sum(mode.share > WEAK and mode.omega > 0 for mode in found.modes) < 2
    return alone and -lead.rate > lead.omega / math.tau and lead.rate_error > 0.02 * -lead.rate
