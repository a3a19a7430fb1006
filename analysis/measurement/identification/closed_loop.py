"""The exponents of a decay under control that is too short to show them one by one.

A good setting ends a transient within a period or two, and with two or three exponents sharing the lead. As free
modes those cannot be told apart. But the log holds the force, so the stretch is fitted as the response to that force
(`response`), and its exponents are those of the fitted response under the logged law. Only the stretch's own samples
enter; no stated plant does. Kicks are part of the force, so any number of them are fitted together.

The loud end is left out, step by step, until the prediction errors there are as small as elsewhere and the rate
lies within two errors of that from one of the next two windows.
"""

import dataclasses
import functools
import math

import numpy as np
import scipy

from tdas.analysis.measurement.free_modes.classification import Classification, classify
from tdas.analysis.measurement.free_modes.fitting import Fit, fit, with_ending
from tdas.analysis.measurement.free_modes.modes import MAX_MODES, WEAK, Mode, describe, energies
from tdas.analysis.measurement.identification.response import NUDGE, PER_PERIOD, Response, Transfer
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES, checked_trace
from tdas.base.arrays import Array
from tdas.controller.settings import Control, split_ticks

_QUICK = 0.4  # e-folds in a period; in a slower decay the free modes show one by one
_CEILINGS = 1.01 * 0.5 ** np.arange(6)  # of the largest amplitude
_ABOVE_FLOOR = 5.0  # times the level at rest: what is fainter holds too little of a transient
_REST_PERIODS = 8  # after the last loud moment; they show the noise
_MOST_SAMPLES, _MOST_PIECES = 4000, 4
_SERIES_ERROR = 0.015  # of the rate: how far a Taylor series from the limit cycle was off, in simulated circuits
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
    `omega` is a rough frequency of the circuit, if one is known. The other arguments are those of `fit`.
    """
    record = record.cleaned()
    saturated = None if saturated is None else np.pad(saturated, (len(record.time) - len(saturated), 0))
    seen = classify(checked_trace(record.time, record.signal, saturated), "closed", whole)
    if seen is None:
        return fit(record.time, record.signal)
    found = None
    if kicked or (seen.has_transient and not seen.candidate.window.grows):
        found = _as_response(
            record, control, rate, omega or math.tau / seen.candidate.subject.period, seen, kicked, whole
        )
    if found is not None:
        return with_ending(found, seen._replace(motion="transient", cycle=None) if kicked else seen)
    # Until the delay has passed, the force still depends on the settings before.
    settling = min(control.delay + control.latency + float(np.median(record.latency)), np.ptp(record.time) / 2)
    late = record.time >= record.with_readings().time[0] + settling * switched
    limited = None if saturated is None else saturated[late]
    if kicked:  # the strongest ring-down alone
        return fit(record.time[late], record.signal[late], saturated=limited, max_modes=max_modes)
    found = fit(
        record.time[late], record.signal[late], whole=whole, saturated=limited, loop="closed", max_modes=max_modes
    )
    return dataclasses.replace(found, amplitudes=seen.amplitudes)


def _as_response(
    record: Record, control: Control, rate: float, omega: float, seen: Classification, kicked: bool, whole: bool
) -> Fit | None:
    period = math.tau / omega
    record = record.thinned(period / PER_PERIOD)
    record = record.part(record.time <= record.with_readings().time[:_MOST_SAMPLES][-1])
    time, signal, _, _ = record.with_readings()
    if len(time) < 3 * FEWEST_SAMPLES:
        return None
    signal = signal - sum(line.at(time) for line in seen.candidate.lines)
    width = max(3, round(period / np.median(np.diff(time))))
    swing = np.abs(signal - scipy.ndimage.median_filter(signal, 4 * width + 1, mode="mirror"))
    level = scipy.ndimage.maximum_filter1d(swing, width // 2 + 1)
    top, floor = float(level.max()), max(float(np.percentile(level, 25)), 1e-6 * float(level.max()))
    loud = np.flatnonzero(level > 3 * floor)
    if top < _ABOVE_FLOOR * floor or not (kicked or _is_quick(time, level, floor, period)):
        return None
    end = time[-1] if whole else time[loud[-1]] + _REST_PERIODS * period
    ceilings = [math.inf] if whole else [top * share for share in _CEILINGS if top * share > 2 * _ABOVE_FLOOR * floor]
    windows = [pieces for ceiling in ceilings or [math.inf] if (pieces := _pieces(time, level < ceiling, end, period))]

    # Switched on near a zero crossing, a quick loop keeps the signal small; but the force shows what came before.
    before = 0.0 if kicked or not control.gain else float(np.ptp(record.force)) / (2 * abs(control.gain))

    @functools.cache
    def attempt(place: int) -> tuple[Response, list[Mode]]:
        model = Response(record, windows[place], omega, top)
        model.begin([omega * complex(0.05, ratio) for ratio in (0.7, 1.0, 1.4)], period / 2)
        model = model.enriched(time[loud[-1]])
        is_sane = model.amplitude.max() < 5 * max(top, before)  # or huge modes cancel each other
        return model, _modes(model, control, rate) if is_sane else []

    for place in range(len(windows)):
        model, modes = attempt(place)
        if modes and (_fits_where_loud(model) or place == len(windows) - 1):
            lead, narrower = _leader(modes), map(attempt, range(place + 1, len(windows))[:2])
            # A window that shows fewer poles has lost sight of one, unless they only mimicked the limit cycle.
            gaps = (
                _gap(lead, _leader(other))
                for rival, other in narrower
                if other and (rival.states >= model.states or not place)
            )
            if next(gaps, 0.0) < SIGNIFICANT - 1 or next(gaps, math.inf) < SIGNIFICANT - 1:
                break
    else:
        return None
    if 0 < place < len(windows) - 1 and attempt(place - 1)[0].states > model.states and attempt(place + 1)[1]:
        # A pole that has sunk into the noise still biases the rate, by about as much as the next window moves it.
        moved = _leader(attempt(place + 1)[1]).rate - lead.rate
        lead = dataclasses.replace(lead, rate_error=math.hypot(lead.rate_error, moved))
    if model.distortion > floor / 3:
        lead = dataclasses.replace(lead, rate_error=math.hypot(lead.rate_error, _SERIES_ERROR * lead.rate))
    if not lead.rate < -2 * lead.rate_error:
        return None
    window, curve = (
        (float(model.time[0]), float(model.time[-1])),
        scipy.interpolate.PchipInterpolator(model.time, model.fitted),
    )
    return Fit("decaying", lead, tuple(modes), window, False, (_NOTE,), curve, states=model.states)


def _is_quick(time: Array, level: Array, floor: float, period: float) -> bool:
    """Whether the last stretch of the first decay, the linear one, is quick."""
    top = int(level.argmax())
    level = np.maximum.accumulate(level[top:][: int(np.argmax(np.append(level[top:], 0) < 1.5 * floor)) + 1][::-1])[
        ::-1
    ]
    high, low = (int(np.argmax(level < ceiling)) for ceiling in (min(level[0], 100 * floor) * 0.999, 3 * floor))
    return low > high and math.log(level[high] / level[low]) * period > _QUICK * (time[top + low] - time[top + high])


def _pieces(time: Array, allowed: Array, end: float, period: float) -> list[tuple[float, float]]:
    """The first few runs of allowed samples that last for two periods or more."""
    runs = scipy.ndimage.find_objects(scipy.ndimage.label(allowed & (time <= end))[0])
    spans = [
        (float(time[run.start]), float(time[run.stop - 1])) for (run,) in runs if run.stop - run.start > FEWEST_SAMPLES
    ]
    return [(start, stop) for start, stop in spans if stop - start > 2 * period][:_MOST_PIECES]


def _fits_where_loud(model: Response) -> bool:
    """A χ² test of the prediction errors at a third of the largest amplitude and above."""
    errors = model.innovations[model.amplitude >= model.amplitude.max() / 3]
    return bool((errors**2).mean() < 1 + SIGNIFICANT * math.sqrt(2 / len(errors)))


def _leader(modes: list[Mode]) -> Mode:
    """The rightmost mode, unless that is faint in the signal and not clearly ahead of the strongest."""
    strongest = max(modes, key=lambda mode: mode.share)
    strong = [m for m in modes if m is strongest or m.share > 5 * WEAK or m.rate - 2 * m.rate_error > strongest.rate]
    # A vaguer mode just behind may be the true leader, so the error reaches as far as any of theirs.
    reach = max(mode.rate + 2 * mode.rate_error for mode in strong)
    return dataclasses.replace(strong[0], rate_error=(reach - strong[0].rate) / 2)


def _gap(wide: Mode, narrow: Mode) -> float:
    """How far two rates differ, in errors."""
    return abs(wide.rate - narrow.rate) / (math.hypot(wide.rate_error, narrow.rate_error) + 1e-300)


def _modes(model: Response, control: Control, rate: float) -> list[Mode]:
    """The rightmost exponents of the fitted response under the law."""
    loop = _Loop(model.transfers(), control, rate)
    roots = loop.rightmost(3)
    if not len(roots):
        return []
    moves = np.nan_to_num(loop.newton(roots, slice(1, None), 3) - roots) / NUDGE
    start = model.time[model.amplitude.argmax()]
    rows = (model.time >= start) & (model.time <= start + 3 / abs(roots[0].real))
    waves = np.exp(
        np.minimum(roots.real, 0) * (model.time[rows, None] - start) + 1j * roots.imag * model.time[rows, None]
    )
    parts = np.linalg.lstsq(
        np.column_stack((waves.real, -waves.imag, np.ones(len(waves)))), model.fitted[rows], rcond=1e-3
    )[0]
    amplitudes = parts[: len(roots)] + 1j * parts[len(roots) : -1]
    shares = energies(waves, amplitudes[:, None])
    return describe(roots, moves, np.abs(amplitudes), shares / (shares.sum() + 1e-300))


class _Loop:
    """The roots of 1 + H(z) G(z), where G is each of some models as the loop samples it, and H is the law."""

    def __init__(self, models: Transfer, control: Control, rate: float) -> None:
        self._models, self._control, self._rate = models, control, rate
        self._span = control.delay + control.latency + float(models.latency[0]) + 1 / rate

    def rightmost(self, count: int) -> Array:
        """Of the first model, with Im ≥ 0. The search starts at each pole, and on a grid finer than the roots lie."""
        poles, span = self._models.poles[0], self._span
        top = min(math.pi * self._rate, 3 * max(poles.imag.max(), math.tau / span))
        heights = np.append(np.linspace(0, top, min(int(top * span) + 2, 400)), poles[0].imag * np.arange(0.1, 3, 0.2))
        grid = (1j * heights + np.array([[0.0], [-min(1.5 / span, poles[0].imag)]])).ravel()
        found = self.newton(np.append(grid, poles) + 0.01j * poles[0].imag, slice(1), 40)[0]
        settled = np.abs(self.newton(found, slice(1), 1)[0] - found) < 1e-7 * poles[0].imag
        found = found[settled].real + 1j * np.abs(np.angle(np.exp(1j * found[settled].imag / self._rate))) * self._rate
        found = np.where(found.imag < 1e-6 * poles[0].imag, found.real, found)[np.argsort(-found.real)]
        repeated = np.tril(np.abs(np.subtract.outer(found, found)) < 1e-5 * poles[0].imag, -1).any(axis=1)
        return np.asarray(found[~repeated][:count])

    def newton(self, s: Array, models: slice, rounds: int) -> Array:
        """So many steps of Newton's method from each s, as [model, root]."""
        s, small = s[None], 1e-7 * float(self._models.poles[0, 0].imag)
        with np.errstate(all="ignore"):
            for _ in range(rounds):
                value = self._characteristic(s, models)
                move = value * small / (self._characteristic(s + small, models) - value)
                s = s - move / np.maximum(np.abs(move) * self._span, 1)
        return s

    def _characteristic(self, s: Array, models: slice) -> Array:
        control, dt, (poles, residues, direct, latency) = self._control, 1 / self._rate, self._models
        ticks = math.floor(latency[0] / dt + 1e-6)
        distinct = np.append(np.ones(poles.shape[1], bool), poles[0].imag != 0)
        poles, residues = (np.concatenate((x, x.conj()), axis=1)[models, None] for x in (poles, residues / 2))
        # Within a tick the circuit first feels the force before, and then the new one.
        new = np.expm1(poles * ((ticks + 1) * dt - latency[models, None, None])) / poles
        old, z = np.expm1(poles * dt) / poles - new, np.exp(s * dt)
        gaps = z[..., None] - np.exp(poles * dt)
        response = ((residues * (new * z[..., None] + old) / gaps).sum(axis=-1) + direct[models, None]) / z ** (
            ticks + 1
        )

        def ago(seconds: float) -> Array:
            whole, part = split_ticks(seconds, self._rate)
            return np.asarray(np.exp(-s * dt * whole) * (1 + part * (1 / z - 1)))

        law = control.gain * control.enabled * (ago(control.latency) - ago(control.latency + control.delay))
        if control.cutoff is not None:
            keep = math.exp(-control.cutoff * dt)
            law = law * (1 - (1 - keep) / (control.cutoff * dt) * (z - 1) / (z - keep))
        cleared = np.where(distinct, gaps / dt, 1).prod(axis=-1)  # of its poles
        return np.asarray((1 - control.memory * ago(control.delay) + law * response) * cleared)
