"""The exponent of a recorded transient, with honest errors. docs/analysis.md describes the method."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tdas.analysis.characteristic import Array
from tdas.analysis.modes import MAX_MODES, Mode, ModeFit
from tdas.analysis.window import Trace, Window, clipped, find_window, periods, quantum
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
    driven: bool = True,
    max_modes: int = MAX_MODES,
) -> Fit:
    """Fit damped modes to samples of shape [n] or [n, channels], at times in s that may be uneven.

    The linear stretch is found unaided, unless `whole` asks for all samples. `saturated` marks samples at which
    the loop was not linear. `driven=False` says that there is no slower drive under the oscillation.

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
        for period in periods(trace.even(channel)[1], driven)
    ]
    lead = max(leads, key=lambda candidate: candidate.merit) if len(leads) > 1 else leads[0]
    return lead.result()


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


def _leader(modes: list[Mode]) -> Mode:
    """The rightmost mode that is neither a trifle, nor hum, nor the trace of a saturating growth."""
    strongest = max(modes, key=lambda mode: mode.share)

    def counts(mode: Mode) -> bool:
        hum = mode.share < 0.2 and abs(mode.rate) < 0.1 * abs(strongest.rate)
        bend = mode.rate > 1.7 * strongest.rate > 0 and abs(mode.omega - strongest.omega) < 1.5 * mode.rate
        vague = mode.share < 0.2 and mode.rate - strongest.rate < 2 * mode.rate_error > 6 * strongest.rate_error
        harmonic = mode.omega > 1.9 * strongest.omega > 0 and mode.share < 0.2
        return mode is strongest or (mode.share > 0.02 and not (hum or bend or vague or harmonic))

    return next(filter(counts, modes))


class _Lead:
    """One channel at one period: a candidate for the oscillation to be measured."""

    def __init__(self, trace: Trace, channel: int, period: float, whole: bool, max_modes: int) -> None:
        signal, span = trace.values[:, channel], trace.time[-1] - trace.time[0]
        self._raw = trace._replace(spoilt=trace.spoilt | clipped(signal))
        self._channels, self._period = [channel], min(period, span)
        self._fixed, self._max_modes = whole, max_modes
        self._window = Window(trace.time[0], trace.time[-1], trace.time[0], span / 8, 0.0)
        if not whole and period < span / 2:
            coarse = self._raw.averaged(period / _PER_PERIOD)
            self._window = find_window(coarse, channel, period, quantum(signal))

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
        if self._first is None or not _is_signal(self._first):
            return -math.inf
        mode = _leader(self._first.modes)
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

    def result(self) -> Fit:
        self._gather_channels()
        best, first = (self._fit(self._window.loud, self._window.quiet), None) if self._fixed else self._trimmed()
        if best is None or not _is_signal(best):
            return Fit(notes=("No oscillation stands out from the noise.",))
        mode, notes = _leader(best.modes), []
        mode = _straightened(best, mode, trimmed=first is not None)
        trend = _trend(mode, best.span)
        if trend == "steady" and mode.rate_error * best.span > 0.3:
            return Fit(notes=("The signal is too short, weak or irregular to show a rate.",))
        if trend == "steady" and any(
            abs(m.omega / (mode.omega or math.inf) - k) < 0.02 for m in best.modes for k in (2, 3)
        ):
            notes.append("A limit cycle: it has harmonics and a constant amplitude, so it shows no linear rate.")
            mode = dataclasses.replace(mode, rate_error=math.hypot(mode.rate_error, mode.rate))
        poor = best.correlation > 0.5 and (best.misfit > 0.3 or (best.misfit > 0.03 and best.unevenness > 3))
        if poor:
            notes.append(
                f"Damped modes describe this poorly: {best.misfit:.0%} of the signal is left, and it is not white."
            )
        if first is not None and trend != "steady":
            loud = max(first.modes, key=lambda other: other.share)
            if min(abs(loud.omega - other.omega) for other in best.modes) > 0.02 * mode.omega + 3 * mode.omega_error:
                poor = True
                notes.append(
                    f"The frequency depends on the amplitude ({loud.omega:.4g} rad/s where loud). "
                    "The values are for small signals."
                )
        window = (best.start, best.start + best.span)
        return Fit(
            trend, mode, tuple(best.modes), window, poor, tuple(notes), lambda t: best.curve(t)[:, 0], self._channels[0]
        )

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

    def _trimmed(self) -> tuple[ModeFit | None, ModeFit | None]:
        """Trim the loud end until the exponent stops moving. Return that fit, and the untrimmed one if it differs."""
        loud, quiet, limit, stride, _ = self._window
        first = best = self._fit(loud, quiet)
        for trims in range(1, 16):
            if best is None or (quiet - loud) / stride < trims + 3:
                break
            probes = (self._fit(loud + more * stride, quiet, best.modes) for more in (trims, trims + 1))
            tangled = len(_near(best, _leader(best.modes))) > 1  # a cluster of modes is mimicking a nonlinearity
            if not tangled and not any(probe and _outdoes(probe, best) for probe in probes):
                break
            narrower = self._fit(loud + trims * stride, quiet)
            if narrower is None or not _is_signal(narrower):
                break
            best = narrower
        if best is not None and best is first:
            return self._extended(best, loud, quiet, limit), None
        return best, first

    def _extended(self, core: ModeFit, loud: float, quiet: float, limit: float) -> ModeFit:
        """Take in the samples beyond the loud end, as far as the fit foretells them."""
        part = self._raw.between(limit, loud).part(slice(None, None, -1 if limit < loud else 1))
        inside = self._raw.between(loud, quiet)
        scatter = (inside.values[:, self._channels] - core.curve(inside.time)).std(axis=0)
        with np.errstate(all="ignore"):
            foretold = core.curve(part.time)
        slack = 5 * scatter + 3 * core.misfit * np.abs(
            foretold - inside.values[:, self._channels].mean(axis=0)
        ) / math.sqrt(len(inside.time))
        fine = int(np.append((np.abs(part.values[:, self._channels] - foretold) < slack).all(axis=1), False).argmin())
        wider = self._fit(part.time[fine - 1], quiet) if fine > 1 else None
        better = wider and not _moved(wider, core) and _leader(wider.modes).rate_error < _leader(core.modes).rate_error
        return wider if wider and better else core


def _outdoes(narrow: ModeFit, wide: ModeFit) -> bool:
    """Whether dropping the loud end changed the result, or sharpened it."""
    return _moved(wide, narrow) or _leader(wide.modes).rate_error > 1.3 * _leader(narrow.modes).rate_error


def _moved(wide: ModeFit, narrow: ModeFit) -> bool:
    """Whether the fit to part of a window contradicts the fit to all of it."""
    mode = _leader(wide.modes)
    other = min(narrow.modes, key=lambda candidate: abs(candidate.exponent - mode.exponent))
    pairs = (
        (mode.rate - other.rate, mode.rate_error, other.rate_error),
        (mode.omega - other.omega, mode.omega_error, other.omega_error),
    )
    return any(gap**2 > 9 * max(abs(b**2 - a**2), 0.5 * b**2) for gap, a, b in pairs)


def _near(found: ModeFit, mode: Mode) -> list[Mode]:
    """The other modes whose frequency hardly differs from this one's within their lifetime."""
    return [m for m in found.modes if m is not mode and m.omega and abs(m.omega - mode.omega) < abs(m.rate)]


def _straightened(found: ModeFit, mode: Mode, trimmed: bool) -> Mode:
    """Where there are signs of nonlinearity, allow for one order more of it than can be seen.

    A bias that is just too small to be detected is still larger than the error.
    """
    near = _near(found, mode)
    if abs(mode.rate) * found.span < 1 or any(m.rate / mode.rate < 1.7 for m in near):
        return mode
    allowed = found.unbent(mode, 1 + bool(near))
    visible = (allowed.rate - mode.rate) ** 2 > 6 * abs(allowed.rate_error**2 - mode.rate_error**2)
    return allowed if (trimmed or near or visible) and allowed.rate_error < 0.2 * abs(mode.rate) else mode


def _is_signal(found: ModeFit) -> bool:
    """Whether the modes stand clear of the meter's noise, and of the motion that the circuit's noise drives."""
    return found.evidence > 60 and max(mode.amplitude for mode in found.modes) > 5 * found.wander


def _trend(mode: Mode, span: float) -> Trend:
    if abs(mode.rate) < 3 * mode.rate_error or abs(mode.rate) * span < _LEAST_CHANGE:
        return "steady"
    return "growing" if mode.rate > 0 else "decaying"
