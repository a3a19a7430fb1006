"""The exponent of a recorded transient, with honest errors. docs/analysis.md describes the method."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tdas.analysis.measurement.mode_checks import (
    flaws,
    has_harmonics,
    is_bent,
    is_bent_twice,
    is_blend,
    is_signal,
    is_split,
    is_tangled,
    leader,
    outdoes,
    slowing,
    straightened,
)
from tdas.analysis.measurement.modes import MAX_MODES, Mode, ModeFit
from tdas.analysis.measurement.window import Trace, Window, clipped, find_window, periods, quantum
from tdas.base.arrays import Array
from tdas.base.errors import InputError

Trend = Literal["decaying", "growing", "steady"]
FEWEST_SAMPLES = 12
_PER_PERIOD = 16  # samples kept; finer data are averaged
_LEAST_CHANGE = 0.03  # of the amplitude over the window; real limit cycles drift by a percent or two


@dataclass(frozen=True)
class Fit:
    """What one transient shows. `measured` is None where it holds only noise."""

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

    def __str__(self) -> str:
        return "\n".join([f"{self.trend}: {self.measured or 'no measurement'}", *self.notes])


def fit(
    time: ArrayLike,
    values: ArrayLike,
    *,
    whole: bool = False,
    saturated: ArrayLike | None = None,
    loop: Literal["open", "closed"] | None = None,
    max_modes: int = MAX_MODES,
) -> Fit:
    """Fit damped modes to samples of shape [n] or [n, channels], at times in s that may be uneven.

    The linear stretch is found unaided, unless `whole` asks for all samples. `saturated` marks samples at which
    the loop was not linear. `loop` says that the circuit ran free or under control, with no other drive on it.

    >>> t = np.linspace(0, 10, 500)
    >>> round(fit(t, 2 + np.exp(-0.4 * t) * np.cos(5 * t)).measured.rate, 6)
    -0.4
    """
    trace = _trace(time, values, saturated)
    if len(trace.time) < FEWEST_SAMPLES:
        return Fit(notes=("Too few samples.",))
    moving = np.flatnonzero(np.ptp(trace.values, axis=0) > 0).tolist()
    if not moving:
        return Fit(notes=("The signal is constant.",))
    leads = [
        _Lead(trace, channel, period * trace.step, whole, max_modes)
        for channel in moving
        for period in periods(trace.even(channel)[1], loop is None)
    ]
    lead = max(leads, key=lambda candidate: candidate.merit) if len(leads) > 1 else leads[0]
    return lead.result(loop)


def _trace(time: ArrayLike, values: ArrayLike, saturated: ArrayLike | None) -> Trace:
    t, y = np.asarray(time, float), np.asarray(values, float)
    if t.ndim != 1 or y.ndim not in (1, 2) or len(y) != len(t):
        raise InputError(f"time must have the shape [n] and values [n] or [n, channels], not {t.shape} and {y.shape}.")
    if not (np.diff(t) >= 0).all():
        raise InputError("The time stamps must be finite and in order. Sort the samples.")
    y = y[:, None] if y.ndim == 1 else y
    y = np.where(np.isfinite(y).sum(axis=0) >= min(FEWEST_SAMPLES, len(t)), y, 0.0)  # an empty channel spoils no other
    spoilt = np.zeros(len(t), bool) if saturated is None else np.asarray(saturated, bool)
    good = np.isfinite(y).all(axis=1) & (np.diff(t, prepend=-np.inf) > 0)
    spoilt = spoilt | np.roll(np.isinf(y).any(axis=1), 1)  # on the sample after, as this one is dropped
    return Trace(t, y, np.ones(len(t)), spoilt).part(good)


class _Lead:
    """One channel at one period: a candidate for the oscillation to be measured."""

    def __init__(self, trace: Trace, channel: int, period: float, whole: bool, max_modes: int) -> None:
        signal, span = trace.values[:, channel], trace.time[-1] - trace.time[0]
        self._raw = trace._replace(spoilt=trace.spoilt | clipped(signal))
        self._channels, self._period = [channel], min(period, span)
        self._fixed, self._max_modes, self._quantum = whole, max_modes, quantum(signal)
        self._window = Window(trace.time[0], trace.time[-1], trace.time[0], span / 8, 0.0)
        if not whole and period < span / 2:
            coarse = self._raw.averaged(period / _PER_PERIOD)
            self._window = find_window(coarse, channel, period, self._quantum)

    @functools.cached_property
    def _first(self) -> ModeFit | None:
        return self._fit(self._window.loud, self._window.quiet, 2)

    def _fit(self, loud: float, quiet: float, modes: int | list[Mode] = 0) -> ModeFit | None:
        part = self._raw.between(loud, quiet)
        if len(part.time) < FEWEST_SAMPLES or not np.ptp(part.values[:, self._channels], axis=0).all():
            return None
        part = part.averaged(min(self._period / _PER_PERIOD, abs(loud - quiet) / 120))
        if len(part.time) < FEWEST_SAMPLES:
            return None
        return ModeFit(part.time, part.values[:, self._channels], part.counts, modes or self._max_modes)

    @property
    def merit(self) -> float:
        """Clean ringing ranks first, then a clean steady oscillation."""
        if self._first is None or not is_signal(self._first):
            return -math.inf
        mode = leader(self._first)
        turns = mode.omega * self._period / math.tau
        if turns > 2:  # averaged for a longer period, it may be an alias
            return -100.0
        rings = (
            0.7 < turns < 1.4
            and mode.omega * self._first.span > 4
            and mode.omega > abs(mode.rate)
            and self._first.misfit < 0.3
        )
        changing = _trend(mode, self._first.span) != "steady"
        return -math.log(self._first.misfit + 1e-3) + 5 * rings + 5 * (rings and changing)

    def result(self, loop: str | None) -> Fit:
        self._gather_channels()
        loud, quiet, _, stride, _ = self._window
        best, trimmed = (self._fit(loud, quiet), False) if self._fixed else self._trimmed()
        if best is None or not is_signal(best):
            return Fit(notes=("No oscillation stands out from the noise.",))
        if is_split(best):
            best, trimmed = self._fit(best.start, best.start + best.span, 1) or best, True
        mode = straightened(best, trimmed or bool(self._raw.spoilt.any()))
        blended = loop == "closed" and is_blend(best)
        if _is_vague(mode, best.span) and (single := self._as_one_mode(best)):
            best, mode, blended = single, leader(single), True
        if mode.amplitude < 2 * self._quantum:
            return Fit(notes=("The signal moves by only a few steps of the converter.",))
        # In a loop of our own the loud end is the limit cycle, which is expected to have another frequency.
        edge = best.start + best.span * (stride < 0)
        notes = flaws(best, self._fit(loud, edge, 1) if trimmed and loop is None else None)
        trend = _trend(mode, best.span)
        poor = bool(notes)
        if _is_vague(mode, best.span):
            return Fit(notes=("The signal is too short, weak or irregular to show a rate.",))
        if trend == "steady" and has_harmonics(best):
            notes.append("A limit cycle: it has harmonics and a constant amplitude, so it shows no linear rate.")
            mode = dataclasses.replace(mode, rate_error=math.hypot(mode.rate_error, mode.rate))
        if blended:
            notes.append("The noise hides whether this is one mode or a close pair, so the rate is only rough.")
            blur = (0.3 if mode.omega else 0.6) * mode.rate  # not even one swing may have shown
            errors = {key: math.hypot(getattr(mode, key), blur) for key in ("rate_error", "omega_error")}
            mode = dataclasses.replace(mode, **errors)
        window = (best.start, best.start + best.span)
        return Fit(
            trend, mode, tuple(best.modes), window, poor, tuple(notes), lambda t: best.curve(t)[:, 0], self._channels[0]
        )

    def _as_one_mode(self, found: ModeFit) -> ModeFit | None:
        """The same window as one mode, if that fits well and decays. Uneven noise can split a mode into a cluster."""
        single = self._fit(found.start, found.start + found.span, 1)
        return single if single and single.misfit < 0.1 and leader(single).rate * single.span < -1 else None

    def _gather_channels(self) -> None:
        """Add the channels that show the same modes and nothing else."""
        if self._raw.values.shape[1] == 1 or self._first is None:
            return
        part = self._raw.between(self._window.loud, self._window.quiet)
        part = part.averaged(min(self._period / _PER_PERIOD, self._first.span / 120))
        rates = np.array([mode.exponent for mode in self._first.modes])
        waves = np.exp(rates * (part.time[:, None] - np.where(rates.real > 0, part.time[-1], part.time[0])))
        design = np.column_stack((waves.real, waves.imag, np.ones(len(waves))))
        left = part.values - design @ np.linalg.lstsq(design, part.values)[0]
        misfits = left.std(axis=0) / (part.values.std(axis=0) + 1e-300) + (np.ptp(part.values, axis=0) == 0)
        bar = min(5 * misfits[self._channels[0]] + 0.01, 0.9)
        self._channels += [int(other) for other in np.flatnonzero(misfits < bar) if other not in self._channels][:3]

    def _trimmed(self) -> tuple[ModeFit | None, bool]:
        """Trim the loud end until the exponent stops moving. Return that fit, and whether anything was trimmed."""
        loud, quiet, limit, stride, _ = self._window
        if stride < 0 and (single := self._fit(loud, quiet, 1)) and slowing(single) > 0.15:
            return self._before_saturation(single), True
        first = best = self._fit(loud, quiet)
        for trims in range(1, 16):
            if best is None or (quiet - loud) / stride < trims + 3:
                break
            probes = (self._fit(loud + more * stride, quiet, best.modes) for more in (trims, trims + 1))
            # A chance contradiction would cost the loudest samples, so a plain fit is given up less readily.
            bar = 4.5 if best is first and len(best.modes) == 1 and not is_bent(best) else 3.0
            if not is_tangled(best) and not any(probe and outdoes(probe, best, bar) for probe in probes):
                break
            narrower = self._fit(loud + trims * stride, quiet)
            if narrower is None or not is_signal(narrower):
                break
            best = narrower
        if best is not None and best is first:
            return self._extended(best, loud, quiet, limit), False
        return best, True

    def _before_saturation(self, found: ModeFit) -> ModeFit:
        """For a growth that plainly saturates: one mode, up to where a cubic term describes the rest."""
        loud, quiet, _, stride, _ = self._window
        for trims in range(1, int((quiet - loud) / stride) - 2):
            if slowing(found) < 0.15 and not is_bent_twice(found):
                break
            found = self._fit(loud + trims * stride, quiet, 1) or found
        return found

    def _extended(self, core: ModeFit, loud: float, quiet: float, limit: float) -> ModeFit:
        """Take in the samples beyond the loud end, as far as the fit foretells them."""
        part = self._raw.between(limit, loud).part(slice(None, None, -1 if limit < loud else 1))
        inside = self._raw.between(loud, quiet)
        scatter = (inside.values[:, self._channels] - core.curve(inside.time)).std(axis=0)
        with np.errstate(all="ignore"):
            foretold = core.curve(part.time)
        swing = np.abs(foretold - inside.values[:, self._channels].mean(axis=0))
        slack = 5 * scatter + 3 * swing * core.misfit / math.sqrt(len(inside.time))
        fine = int(np.append((np.abs(part.values[:, self._channels] - foretold) < slack).all(axis=1), False).argmin())
        wider = self._fit(part.time[fine - 1], quiet) if fine > 1 else None
        better = wider and not outdoes(core, wider, 4.0) and leader(wider).rate_error < leader(core).rate_error
        return wider if wider and better else core


def _is_vague(mode: Mode, span: float) -> bool:
    """Whether the rate is too uncertain to call the signal decaying, growing or even steady."""
    return _trend(mode, span) == "steady" and mode.rate_error * span > 0.3


def _trend(mode: Mode, span: float) -> Trend:
    if abs(mode.rate) < 3 * mode.rate_error or abs(mode.rate) * span < _LEAST_CHANGE:
        return "steady"
    return "growing" if mode.rate > 0 else "decaying"
