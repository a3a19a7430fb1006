"""Handling a live circuit: watching it, holding it at its fixed point, and pushing it away from there.

Each step runs the session a fraction of a period at a time and looks at the first input in between. The
caller keeps the session `continuous`, so that nothing slow may happen here.
"""

import math
import random
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.identification.probing import CHIPS_PER_PERIOD
from tdas.analysis.measurement.orbits.stroboscopic_map import mean_turn
from tdas.analysis.measurement.signals.disturbances import set_aside
from tdas.analysis.measurement.signals.period_and_noise import autocorrelation, period_of, reading_noise, without_spikes
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.measurement.signals.trace import clipped, sines, white_noise
from tdas.base.arrays import Array, on_even_grid
from tdas.base.errors import InputError, NoSolutionError
from tdas.base.units import LARGEST_READING, show
from tdas.experiment.description.model import Experiment
from tdas.experiment.running.session import Session
from tdas.records.timing import stalled

_LONGEST_LOOK = 1 << 15  # ticks; the period may be up to a quarter of this
STRONGEST_KICK = 0.7  # of the headroom; the rest is for the law
_OVERDRIVEN = 1.6  # times the free amplitude; a circuit need not survive much more
_DIED_AWAY = 0.03  # of the largest amplitude; chaos does not stay so low for four periods
_SMOOTH = 0.6  # the correlation of successive readings; noise has none
_KICKS = (0.01, -0.04, 0.16, -0.6, 0.9)  # of the headroom


def require_headroom(experiment: Experiment) -> None:
    """Refuse outputs that cannot push both ways."""
    if any(output.headroom <= 0 for output in experiment.outputs):
        raise InputError("outputs.offset lies on a limit, so the force has only one sign. Put it between the limits.")


class Trial(NamedTuple):
    """How a setting ran from an amplitude."""

    start: float
    """When it was switched on, in s."""
    size: float
    """Of the shaking, for next time."""
    quick: bool
    """Whether the signal was gone within a few periods."""


class Handler:
    """Starts by `watch`ing, which sets `period`, `noise`, `centre` and `free`."""

    def __init__(self, session: Session) -> None:
        for name in ("fft", "interpolate", "ndimage", "optimize"):  # loading one later would stall the loop
            getattr(scipy, name)
        self.session, self.rate = session, session.experiment.loop.rate
        self._input, self._output = session.experiment.inputs[0], session.experiment.outputs[0]
        self.headroom = min(output.headroom for output in session.experiment.outputs)
        self.period = self.noise = self.centre = 0.0
        self.free = 0.0
        """The largest amplitude seen without control: the limit cycle's, if it was reached."""
        self.max_gain = math.inf
        self.stable = False
        self.saturated = False
        """Whether an output was at a limit in the last step."""
        self.slewing = False
        """Whether the slew limit held the first output back in the last step."""
        self.clips = False
        """Whether the free signal is flat at its top or bottom."""
        self.peak = 0.0
        """The signal's largest distance from `centre` in the last step."""
        self._rounding = 0.0  # the rms of the converter's steps, which a reading that sticks at one of them hides
        self._signs = random.Random(0)
        self._recent: Array = np.empty((3, 0))  # times, readings and latencies, a period's worth
        self._taken: deque[Record] = deque(maxlen=8000)

    def step(self, seconds: float) -> None:
        """Run on, for at least a tick."""
        samples = self.session.acquire(max(round(seconds * self.rate), 1) / self.rate)
        signal = (samples.input[:, 0] - self._input.offset) * self._input.scale
        force = (samples.output[:, 0] - self._output.offset) / self._output.scale
        signal[~(np.abs(samples.input[:, 0]) < LARGEST_READING)] = np.nan
        self._taken.append(Record(samples.time, signal, np.nan_to_num(force), samples.read("latency")))
        record = self._taken[-1].with_readings()
        low, high = np.array([output.limits for output in self.session.experiment.outputs]).T
        self.saturated = bool(((samples.output <= low) | (samples.output >= high)).any())
        if self._output.slew:
            self.slewing = bool((np.abs(np.diff(samples.output[:, 0])) > 0.999 * self._output.slew / self.rate).any())
        recent = np.hstack((self._recent, (record.time, record.signal, record.latency)))
        swing = without_spikes(np.abs(recent[1] - self.centre))
        self.peak = float(swing[self._recent.shape[1] :].max(initial=0.0))
        self._recent = recent[:, -max(round(self.period * self.rate), 4) :]

    @property
    def gathered(self) -> Record:
        """All samples since the last `take`."""
        return Record.joined(self._taken)

    def take(self) -> Record:
        """Return `gathered`, and start anew."""
        record = self.gathered
        self._taken.clear()
        return record

    @property
    def amplitude(self) -> float:
        """Over the last period, less the noise."""
        power = self._last_period().var() if self._recent.size else 0.0
        return math.sqrt(2 * max(float(power) - self.noise**2, 0.0))

    @property
    def quiet(self) -> float:
        """An amplitude at which the circuit counts as held."""
        return max(0.04 * self.free, 2.5 * self.noise)

    def usual_amplitude(self, periods: int) -> float:
        """Run on for so many periods, and return their median amplitude."""
        levels: list[float] = []
        while len(levels) < periods and not (levels and levels[-1] > _OVERDRIVEN * self.free):
            self.step(self.period * bool(levels))
            levels.append(self.amplitude)
        return levels[-1] if len(levels) < periods else float(np.median(levels))

    def floor(self) -> tuple[float, float]:
        """Run on, and return the rms of what still moves a held circuit: without steady lines, and with them."""
        self.take()
        self.step(max(8 * self.period, 100 / self.rate))
        record = self.take().cleaned().with_readings()
        time, signal, _, _ = record
        if len(time) < 20:
            return self.amplitude, self.amplitude
        self._rounding = float(np.min(np.diff(np.unique(signal)) / math.sqrt(12), initial=self._rounding))
        if (
            noise := max(reading_noise(record, self.period), self._rounding)
        ) < self.noise / 2:  # a loud signal's kinks passed for noise
            self.noise = noise
        self.centre = float(np.median(signal))
        both = set_aside(time, signal, 1 / self.rate, is_cycle=False)[0], signal
        # Of the quieter periods, as a spike makes the circuit ring for a few.
        without, with_lines = (np.percentile([part.std() for part in np.array_split(x, 8)], 35) for x in both)
        least = 2 * self._rounding  # rounding with no noise to dither it is no random error, and counts double
        return max(float(without), least), max(float(with_lines), least)

    def _last_period(self) -> Array:
        """Its readings. Those around a gap do not cover a period evenly, so a sine through them stands in."""
        time, signal, latency = self._recent
        if len(time) < 8 or np.diff(time).max() < max(self.period / 8, 1.5 / self.rate):
            return without_spikes(signal)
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
        """Find the oscillation, kicking a quiet circuit; then follow it until it settles or reaches `ceiling`.

        The circuit counts as `stable` only if it is seen to die away.
        """
        self._find_period()
        levels = [self.amplitude]
        self.session.retune(bias=0.0)

        def settled() -> bool:
            levels.append(self.amplitude)
            self.free = max(self.free, levels[-1])
            self.stable = max(levels[-4:]) < max(_DIED_AWAY * self.free, self.noise) and len(levels) > 3
            steady = len(levels) > 8 and abs(np.mean(levels[-4:]) / (np.mean(levels[-8:-4]) + 1e-300) - 1) < 0.02
            return self.stable or (steady and levels[-1] > 10 * self.noise) or levels[-1] > ceiling

        if not self.until(settled, 30, 1.0) and levels[-1] < 100 * self.noise:
            self.until(settled, 30, 1.0)
        last = levels[-12:]
        falling = levels[-1] < 0.5 * levels[0] and bool((np.diff(levels[::-4]) > 0).all())
        self.stable = self.stable or falling or max(last) < 5 * self.noise
        self.free = self.free if self.stable else max(levels[-1], float(np.mean(last)))
        record = self.take().cleaned().with_readings()
        signal = self._per_tick(record)[-round(12 * self.period * self.rate) :]
        self.centre = float(signal.mean() if len(signal) and not self.stable else self._last_period().mean())
        self._rounding = float(np.diff(np.unique(record.signal)).min(initial=self.free / 20)) / math.sqrt(12)
        self.clips = bool(len(signal) and clipped(signal).mean() > 0.1)
        if not self.stable and len(signal) > 3 * self.period * self.rate:
            self.period = period_of(signal, self.rate) / self.rate or self.period

    def watch_chaos(self) -> None:
        """Like `watch`, for a motion that may be too irregular for it. `take` then gives some thirty turns."""
        while len(record := self.gathered.with_readings().time) < _LONGEST_LOOK:
            self.step(max(len(record), 512) / self.rate)
            seen = self.gathered.cleaned().with_readings()
            signal = self._per_tick(seen)
            if len(signal) < 64 or not autocorrelation(signal, 1) > _SMOOTH:
                break
            if len(signal) > 30 * (turn := mean_turn(signal)):
                self.period, self.centre, self.free = turn / self.rate, float(signal.mean()), float(np.ptp(signal)) / 2
                self.noise = min(reading_noise(seen, self.period), white_noise(signal))
                self.stable = bool(signal[-len(signal) // 10 :].std() < 5 * self.noise)
                return
        self.watch()

    def _per_tick(self, record: Record) -> Array:
        """The signal with its missed ticks filled in, so that a period can be counted in samples."""
        time, signal, _, _ = record
        return signal if len(time) < 2 else on_even_grid(time, signal, 1 / self.rate)[1]

    def _find_period(self) -> None:
        ticks, kicks = 128, iter(_KICKS)
        while True:
            self.take()
            self.step(ticks / self.rate)
            record = self.take().cleaned().with_readings()
            signal = self._per_tick(record)
            if len(record.time) >= 20 and (period := period_of(signal, self.rate)):
                break
            moving = len(signal) > 8 and np.ptp(signal) > 0 and autocorrelation(signal, 2) > 0.8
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
        self.noise = reading_noise(record, self.period)
        self.free = math.sqrt(2) * max(
            float(signal[at : at + width].std()) for at in range(0, len(signal) - width, width)
        )
        self._recent = np.array((record.time, record.signal, record.latency))[:, -width:]

    def hold(self, gain: float, delay: float, level: float, limit: float, patience: float = 10) -> bool:
        """Switch control on, and wait up to `limit` periods for the amplitude to fall to `level`.

        The wait ends sooner after `patience` periods without progress, or if the setting drives the circuit up.
        """
        self.session.retune(gain=gain, delay=delay, enabled=True, bias=0.0)
        ceiling = _OVERDRIVEN * max(self.amplitude, self.free)
        start, best, since = self.session.time, math.inf, self.session.time

        def over() -> bool:
            nonlocal best, since
            amplitude = self.amplitude
            if amplitude < 0.95 * best:
                best, since = amplitude, self.session.time
            quiet = amplitude <= level and self.session.time - start > self.period
            return quiet or amplitude > ceiling or self.session.time - since > patience * self.period

        self.until(over, limit)
        return self.amplitude <= level

    def shake(self, size: float, limit: float, level: float) -> float:
        """Add a square wave to the force until the amplitude is `level`, or for `limit` periods. Return how many."""
        start = self.session.time
        for half in range(1, round(2 * limit) + 1):
            self.session.retune(bias=size * (-1) ** half)
            self.step(start + half * self.period / 2 - self.session.time)
            if self.amplitude >= level or self.peak > 1.5 * level + 4 * self.noise:
                break
        self.session.retune(bias=0.0)
        return (self.session.time - start) / self.period

    def dither(self, size: float, limit: float, ceiling: float = math.inf) -> None:
        """Add a force of random sign for `limit` periods. It rests while the signal is further out than `ceiling`."""
        chip = max(1, round(self.period * self.rate / CHIPS_PER_PERIOD)) / self.rate
        for _ in range(round(limit * self.period / chip)):
            bias = self._signs.choice((-size, size)) if self.peak < ceiling else 0.0
            if bias != self.session.control.bias:
                self.session.retune(bias=bias)
            self.step(chip)
        self.session.retune(bias=0.0)

    def tap(self, size: float, width: float) -> None:
        """One pulse of force, cut to the headroom."""
        self.session.kick(math.copysign(min(abs(size), STRONGEST_KICK * self.headroom), size))
        self.step(width)
        self.session.kick(0.0)

    def release(self, size: float, width: float, ceiling: float) -> None:
        """Tap, and switch control off until the signal reaches `ceiling`, or for four periods."""
        self.tap(size, width)
        self.step(self.period / 2)
        self.session.retune(enabled=False)
        self.until(lambda: self.peak > ceiling, 4, 1 / 8)
        self.session.retune(enabled=True)

    def try_setting(self, gain: float, delay: float, level: float, cap: float, size: float) -> Trial:
        """Shake up to `level`, and run a setting until the signal fades or reaches `cap`."""
        size = self.excite(level, size)
        start = self.session.time
        self.session.retune(gain=gain, delay=delay)

        def over() -> bool:
            faded = self.amplitude < max(self.noise, 1e-3 * level)
            late = self.session.time - start > 4 * delay + 8 * self.period
            return self.saturated or self.peak > cap or (faded and late)

        self.until(over, math.ceil(24 + 4 * delay / self.period), 0.25)
        return Trial(
            start, size, self.session.time - start < 4 * delay + 10 * self.period and self.amplitude < level / 5
        )

    def kick_setting(self, gain: float, delay: float, start: float, kicks: Callable[[], None]) -> float:
        """Give `kicks` under the setting that was tried at `start`. Return since when it has been in force."""
        kicks()
        return start

    def kick(self, size: float, count: int, level: float, ceiling: float = math.inf) -> None:
        """Give pulses of a quarter period, each time waiting for the answer to fade, but stopping at `ceiling`.

        From `size`, the pulses are scaled so that the answer reaches `level`.
        """
        for number in range(count):
            peaks: list[float] = []

            def faded(peaks: list[float] = peaks) -> bool:
                peaks.append(self.peak)
                return self.peak > ceiling or (len(peaks) > 5 and self.amplitude < max(self.noise, max(peaks) / 50))

            self.tap(size * (-1) ** number, self.period / 4)
            self.until(faded, 8)
            if self.peak > ceiling:
                return
            size *= min(max(level / (max(peaks) + 1e-300), 1 / 3), 3)

    def excite(self, level: float, size: float) -> float:
        """Shake, ever harder from `size`, until the amplitude reaches `level`. Return the size for next time."""
        for _ in range(12):
            if (periods := self.shake(size, 3, level)) < 2.7:
                return size if periods > 1.2 else size / 1.5
            if self.stable and size >= self.headroom:
                break
            size *= min(max(level / (self.amplitude + 1e-300), 1.3), 4)
            size = min(size, self.headroom) if self.stable else size
        return size
