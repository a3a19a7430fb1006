"""Handling a live circuit: watching it, holding it at its fixed point, and pushing it away from there.

Each step runs the session a fraction of a period at a time and looks at the first input in between. The
caller keeps the session `continuous`, so that nothing slow may happen here.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from tdas.analysis.measurement.identification import Record
from tdas.analysis.measurement.window import clipped, periods, sines
from tdas.base.arrays import Array, on_even_grid
from tdas.base.errors import InputError, NoSolutionError
from tdas.base.units import show
from tdas.experiment.model import Experiment
from tdas.experiment.session import Session
from tdas.records.timing import stalled

_LONGEST_LOOK = 1 << 15  # ticks; the period may be up to a quarter of this
_KICKS = (0.01, -0.04, 0.16, -0.6, 0.9)  # of the headroom


def require_headroom(experiment: Experiment) -> None:
    """Refuse outputs that cannot push both ways."""
    if any(output.headroom <= 0 for output in experiment.outputs):
        raise InputError("outputs.offset lies on a limit, so the force has only one sign. Put it between the limits.")


class Handler:
    """Starts by `watch`ing, which sets `period`, `noise`, `centre` and `free`."""

    def __init__(self, session: Session) -> None:
        self.session, self.rate = session, session.experiment.loop.rate
        self._input, self._output = session.experiment.inputs[0], session.experiment.outputs[0]
        self.headroom = min(output.headroom for output in session.experiment.outputs)
        self.period = self.noise = self.centre = 0.0
        self.free = 0.0
        """The largest amplitude seen without control: the limit cycle's, if it was reached."""
        self.stable = False
        self.saturated = False
        """Whether an output was at a limit in the last step."""
        self.slewing = False
        """Whether the slew limit held the first output back in the last step."""
        self.clips = False
        """Whether the free signal is flat at its top or bottom."""
        self.peak = 0.0
        """The signal's largest distance from `centre` in the last step."""
        self._recent: Array = np.empty((3, 0))  # times, readings and latencies, a period's worth
        self._taken: deque[Record] = deque(maxlen=4000)

    def step(self, seconds: float) -> None:
        """Run on, for at least a tick."""
        samples = self.session.acquire(max(round(seconds * self.rate), 1) / self.rate)
        signal = (samples.input[:, 0] - self._input.offset) * self._input.scale
        force = (samples.output[:, 0] - self._output.offset) / self._output.scale
        good = np.isfinite(signal) & np.isfinite(force)
        record = Record(samples.time[good], signal[good], force[good], samples.read("latency")[good])
        self._taken.append(record)
        low, high = np.array([output.limits for output in self.session.experiment.outputs]).T
        self.saturated = bool(((samples.output <= low) | (samples.output >= high)).any())
        if self._output.slew:
            self.slewing = bool((np.abs(np.diff(samples.output[:, 0])) > 0.999 * self._output.slew / self.rate).any())
        self.peak = float(np.abs(signal[good] - self.centre).max(initial=0.0))
        fresh = record.time, record.signal, record.latency
        self._recent = np.hstack((self._recent, fresh))[:, -max(round(self.period * self.rate), 4) :]

    def take(self) -> Record:
        """All samples since the last call."""
        pieces = [Record(*np.empty((4, 0))), *self._taken]
        self._taken.clear()
        return Record(*map(np.concatenate, zip(*pieces, strict=True)))

    @property
    def amplitude(self) -> float:
        """Over the last period, less the noise."""
        power = self._last_period().var() if self._recent.size else 0.0
        return math.sqrt(2 * max(float(power) - self.noise**2, 0.0))

    def _last_period(self) -> Array:
        """Its readings. Those around a gap do not cover a period evenly, so a sine through them stands in."""
        time, signal, latency = self._recent
        if len(time) < 8 or np.diff(time).max() < max(self.period / 8, 1.5 / self.rate):
            return np.asarray(signal)
        sound = ~stalled(latency, self.rate)
        sine = np.linalg.lstsq(sines(time[sound] / self.period), signal[sound], rcond=0.05)[0]
        return np.asarray(sines(np.arange(len(time)) / len(time)) @ sine)

    def until(self, done: Callable[[], bool], limit: float, stride: float = 0.5) -> bool:
        """Run `stride` periods at a time until `done`, for at most `limit` periods."""
        end = self.session.time + limit * self.period
        while self.session.time < end:
            self.step(stride * self.period)
            if done():
                return True
        return False

    def watch(self, ceiling: float = math.inf) -> None:
        """Find the oscillation, kicking a quiet circuit; then follow it until it settles or reaches `ceiling`."""
        self._find_period()
        levels = [self.amplitude]
        self.session.retune(bias=0.0)

        def settled() -> bool:
            levels.append(self.amplitude)
            top = int(np.argmax(levels))
            wavers = levels[-1] < 0.7 * levels[top] and levels[top] > 1.3 * levels[0]  # driven by noise alone
            self.stable = wavers or levels[-1] < max(0.03 * self.free, self.noise)
            self.free = max(self.free, levels[-1])
            steady = len(levels) > 8 and abs(np.mean(levels[-4:]) / (np.mean(levels[-8:-4]) + 1e-300) - 1) < 0.02
            return self.stable or (steady and levels[-1] > 10 * self.noise) or levels[-1] > ceiling

        if not self.until(settled, 40, 1.0) and levels[-1] < 100 * self.noise:
            self.until(settled, 30, 1.0)
        self.stable = self.stable or levels[-1] < 0.5 * levels[0] < 0.5 * self.free or levels[-1] < 5 * self.noise
        self.free = self.free if self.stable else levels[-1]
        self.centre = float(self._last_period().mean())
        signal = self._per_tick(self.take().sound())[-round(12 * self.period * self.rate) :]
        self.clips = bool(len(signal) and clipped(signal).mean() > 0.1)
        if not self.stable and len(signal) > 3 * self.period * self.rate:
            self.period = _period_of(signal) / self.rate or self.period

    def _per_tick(self, record: Record) -> Array:
        """The signal with its missed ticks filled in, so that a period can be counted in samples."""
        time, signal, _, _ = record
        return signal if len(time) < 2 else on_even_grid(time, signal, 1 / self.rate)[1]

    def _find_period(self) -> None:
        ticks, kicks = 128, iter(_KICKS)
        while True:
            self.take()
            self.step(ticks / self.rate)
            record = self.take().sound()
            signal = self._per_tick(record)
            if period := _period_of(signal):
                break
            moving = len(signal) > 8 and np.ptp(signal) > 0 and _likeness(signal, 2) > 0.8
            if ticks >= _LONGEST_LOOK or not (moving or (kick := next(kicks, 0.0))):
                raise NoSolutionError(
                    "No oscillation shows, not even after kicks of the output. Check the probe, the supply and the "
                    f"channel. At this loop.rate, periods from {show(5 / self.rate, 's')} to "
                    f"{show(_LONGEST_LOOK / 4 / self.rate, 's')} can be seen.",
                    "no oscillation",
                )
            if not moving:
                self.session.retune(bias=kick * self.headroom)
            ticks = round(ticks * (2 if moving else 1.5))
        self.period, width = period / self.rate, round(period)
        self.noise = _noise_of(record, self.period)
        self.free = math.sqrt(2) * max(
            float(signal[at : at + width].std()) for at in range(0, len(signal) - width, width)
        )
        self._recent = np.array((record.time, record.signal, record.latency))[:, -width:]

    def hold(self, gain: float, delay: float, level: float, limit: float) -> bool:
        """Switch control on, and wait up to `limit` periods for the amplitude to fall to `level`."""
        self.session.retune(gain=gain, delay=delay, enabled=True, bias=0.0)
        start, best, since = self.session.time, math.inf, self.session.time

        def over() -> bool:
            nonlocal best, since
            amplitude = self.amplitude
            if amplitude < 0.95 * best:
                best, since = amplitude, self.session.time
            quiet = amplitude <= level and self.session.time - start > self.period
            return quiet or self.session.time - since > 12 * self.period

        self.until(over, limit)
        return self.amplitude <= level

    def shake(self, size: float, limit: float, detuning: float = 1.0, done: Callable[[], bool] = bool) -> None:
        """Add a square wave to the force, at the circuit's frequency over `detuning`, for `limit` periods."""
        start = self.session.time
        for half in range(1, round(2 * limit / detuning) + 1):
            self.session.retune(bias=size * (-1) ** half)
            self.step(start + half * detuning * self.period / 2 - self.session.time)
            if done():
                break
        self.session.retune(bias=0.0)

    def excite(self, level: float, size: float) -> float:
        """Shake, ever harder from `size`, until the amplitude reaches `level`. Return the size for next time."""
        for _ in range(12):
            start = self.session.time
            self.shake(size, 3, done=lambda: self.amplitude >= level or self.peak > 1.5 * level + 4 * self.noise)
            if self.session.time - start < 2.7 * self.period:
                return size if self.session.time - start > 1.2 * self.period else size / 1.5
            if self.stable and size >= self.headroom:
                break
            size *= min(max(level / (self.amplitude + 1e-300), 1.3), 4)
            size = min(size, self.headroom) if self.stable else size
        return size


def _noise_of(record: Record, period: float) -> float:
    """What eight readings do not foretell of the next. Uneven steps would pass for noise, so they are left out.

    Where too few even ones remain, what a sine through the nine leaves over may be a closer bound.
    """
    windows, times = (np.lib.stride_tricks.sliding_window_view(column, 9) for column in (record.signal, record.time))
    steps = np.diff(times)
    unevenness = np.ptp(steps, axis=1) / np.median(steps)
    tolerated = max(0.2, np.sort(unevenness)[:40][-1])
    past = windows[unevenness <= tolerated] - record.signal.mean()
    design = np.column_stack((past[:, :-1], np.ones(len(past))))
    noise = float((past[:, -1] - design @ np.linalg.lstsq(design, past[:, -1])[0]).std())
    if tolerated <= 0.2:
        return noise
    basis, readings = sines(times / period), windows[..., None]
    left = ((readings - basis @ (np.linalg.pinv(basis) @ readings)) ** 2).sum(axis=1)
    return min(noise, math.sqrt(np.median(left) / 5.35))  # the median of χ² with six degrees of freedom


def _likeness(signal: Array, lag: int) -> float:
    """The correlation of a signal with itself `lag` samples later."""
    early, late = signal[:-lag] - signal[:-lag].mean(), signal[lag:] - signal[lag:].mean()
    return float(early @ late / (np.linalg.norm(early) * np.linalg.norm(late) + 1e-300))


def _period_of(signal: Array) -> float:
    """In samples; zero unless four periods of a clear oscillation are there."""
    if len(signal) < 20:
        return 0.0
    period = periods(np.pad(signal - np.median(signal), (0, 7 * len(signal))), False)[0]
    if not 4 <= period <= len(signal) / 4:
        return 0.0
    return period if _likeness(signal, round(period / 2)) < -0.5 and _likeness(signal, round(period)) > 0.5 else 0.0
