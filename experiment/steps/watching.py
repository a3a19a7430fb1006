"""The first stage of every procedure: watching the free circuit for its period, amplitude and noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdas.analysis.measurement.orbits.close_returns import mean_turn
from tdas.analysis.measurement.signals.period_and_noise import autocorrelation, period_of, reading_noise
from tdas.analysis.measurement.signals.record import Record
from tdas.analysis.measurement.signals.trace import clipped, white_noise
from tdas.base.arrays import Array, on_even_grid
from tdas.base.errors import NoSolutionError
from tdas.base.units import show
from tdas.experiment.steps.circuit import Circuit, FreeMotion
from tdas.experiment.steps.conditions import Look
from tdas.experiment.steps.levels import last_period
from tdas.experiment.steps.players import Player
from tdas.experiment.steps.steps import Release

_FIRST_LOOK, _LONGEST_LOOK = 128, 1 << 15  # ticks; a look must hold four periods
_SHORTEST_PERIOD = 5  # ticks
_FEWEST_READINGS = 20
_PUSHES = (0.01, -0.04, 0.16, -0.6, 0.9)  # constant forces that make a quiet circuit ring, as shares of the headroom
_SLOW_MOTION = 0.8  # the correlation of readings two ticks apart, above which a longer look may show a period
_PATIENCE = 30  # periods for the amplitude to settle; a faint signal gets as many again
_FAINT, _CLEAR, _NOISE_ONLY = 100.0, 10.0, 5.0  # amplitudes, over the noise
_DIED_AWAY = 0.03  # of the largest amplitude; chaos does not stay so low for four periods
_BLOCK = 4  # periods whose amplitudes are taken together, which evens out beats
_STEADY = 0.02  # the relative change of the amplitude from one block to the next
_AVERAGED = 12  # the last periods, which give the final amplitude, centre and period
_CLIPPED_SHARE = 0.1  # of the readings; a sine stays at its extremes for less
_CORNER_STEPS = 40  # in a period, over which curvature is taken; finer steps would show only noise
_CORNERS = 0.9  # of the squared curvature; a van der Pol oscillator reaches that at a μ of about 2
_FEWEST_STEPS = 20  # of a converter, within the amplitude; coarser levels are the signal's own
_FIRST_CHAOTIC_LOOK, _FEWEST_CHAOTIC_READINGS = 512, 64  # ticks
_SMOOTH = 0.6  # the correlation of successive readings; noise has none
_TURNS = 30  # of a chaotic signal, to tell its mean turn


def watch(player: Player, ceiling: float = math.inf) -> tuple[Circuit, Record]:
    """Find the oscillation, and follow it until it settles or its amplitude reaches `ceiling`.

    Return what was learnt, and the record of the free motion. The caller keeps the loop running.
    """
    circuit = Circuit(player, _find_oscillation(player))
    first, condition = circuit.free, Settled(circuit.amplitude, circuit.free, ceiling)
    outcome = circuit.run(Release(2 * _PATIENCE, until=condition))
    levels = [condition.first, *(look.amplitude for look in outcome.looks)]
    record = outcome.record.cleaned().with_readings()
    signal = _per_tick(record, circuit.rate)[-round(_AVERAGED * first.period * circuit.rate) :]

    if is_stable := rings_down(levels, first):
        amplitude, period = max(first.amplitude, *levels[1:]), first.period
    else:
        amplitude = max(levels[-1], float(np.mean(levels[-_AVERAGED:])))
        period = period_of(signal, circuit.rate) / circuit.rate or first.period
    around = last_period(circuit.recent, first.period, circuit.rate) if is_stable or not len(signal) else signal
    converter_step = np.diff(np.unique(record.signal)).min(initial=amplitude / _FEWEST_STEPS)
    free = FreeMotion(
        period,
        amplitude,
        noise=first.noise,
        centre=float(around.mean()),
        rounding=float(converter_step) / math.sqrt(12),
        is_stable=is_stable,
        is_clipped=bool(len(signal) and clipped(signal).mean() > _CLIPPED_SHARE),
        is_switching=switches_abruptly(signal, period * circuit.rate),
    )
    return Circuit(player, free), record


def watch_chaos(player: Player) -> tuple[Circuit, Record]:
    """Like `watch`, for a motion that may be too irregular for it. The record holds some thirty turns."""
    gathered = Record.joined([])
    while len(gathered.time) < _LONGEST_LOOK:
        gathered = Record.joined([gathered, _look(player, max(len(gathered.time), _FIRST_CHAOTIC_LOOK))])
        record = gathered.cleaned().with_readings()
        signal = _per_tick(record, player.rate)
        if len(signal) < _FEWEST_CHAOTIC_READINGS or not autocorrelation(signal, 1) > _SMOOTH:
            break
        if len(signal) > _TURNS * (turn := mean_turn(signal)):
            period = turn / player.rate
            noise = min(reading_noise(record, period), white_noise(signal))
            is_stable = bool(signal[-len(signal) // 10 :].std() < _NOISE_ONLY * noise)
            free = FreeMotion(period, float(np.ptp(signal)) / 2, noise, float(signal.mean()), is_stable=is_stable)
            return Circuit(player, free), record
    return watch(player)


@dataclass(frozen=True)
class Settled:
    """The free amplitude has died away, has become steady, has passed `ceiling`, or has had time enough."""

    first: float
    """The amplitude at the start."""
    rough: FreeMotion
    ceiling: float
    every = 1.0

    def is_met(self, looks: Sequence[Look], recent: Record) -> bool:
        levels, noise = [self.first, *(look.amplitude for look in looks)], self.rough.noise
        now, before = sum(levels[-_BLOCK:]), sum(levels[-2 * _BLOCK : -_BLOCK])
        is_steady = len(levels) > 2 * _BLOCK and abs(now - before) < _STEADY * before and levels[-1] > _CLEAR * noise
        is_late = looks[-1].periods >= _PATIENCE and levels[-1] >= _FAINT * noise
        return is_steady or is_late or _has_died_away(levels, self.rough) or levels[-1] > self.ceiling


def rings_down(levels: Sequence[float], rough: FreeMotion) -> bool:
    """Whether the amplitudes of successive periods are those of a stable circuit."""
    backwards = levels[::-_BLOCK]  # one from each block, the latest first
    keeps_falling = levels[-1] < levels[0] / 2 and bool((np.diff(backwards) > 0).all())
    return _has_died_away(levels, rough) or keeps_falling or max(levels[-_AVERAGED:]) < _NOISE_ONLY * rough.noise


def switches_abruptly(signal: Array, period: float) -> bool:
    """Whether nearly all the curvature of a signal lies in a small part of each period, which is given in samples.

    The sharpest fifth of a sine holds 39 % of its squared curvature. A triangle or a square wave has all of it there.
    """
    lag = max(round(period / _CORNER_STEPS), 1)
    if len(signal) < period or not np.ptp(signal):
        return False
    if clipped(signal).mean() > _CLIPPED_SHARE:  # a clipped sine has corners too, but only a square wave jumps
        squares = (signal[lag:] - signal[:-lag]) ** 2
    else:  # the second difference of white noise has six times its variance
        squares = (signal[2 * lag :] - 2 * signal[lag:-lag] + signal[: -2 * lag]) ** 2 - 6 * white_noise(signal) ** 2
    sharpest = np.sort(squares)[-len(squares) // 5 :].sum()
    return bool(sharpest > _CORNERS * squares.sum() > sharpest / 2)


def _has_died_away(levels: Sequence[float], rough: FreeMotion) -> bool:
    largest = max(rough.amplitude, *levels)
    return len(levels) >= _BLOCK and max(levels[-_BLOCK:]) < max(_DIED_AWAY * largest, rough.noise)


def _find_oscillation(player: Player) -> FreeMotion:
    """Look for ever longer, until a period shows. If nothing moves, push the circuit ever harder."""
    ticks, pushes, bias = _FIRST_LOOK, iter(_PUSHES), 0.0
    while True:
        record = _look(player, ticks, bias).cleaned().with_readings()
        signal = _per_tick(record, player.rate)
        if len(record.time) >= _FEWEST_READINGS and (period := period_of(signal, player.rate)):
            break
        if ticks >= _LONGEST_LOOK:
            raise _saddle(player) or _no_oscillation(player.rate)
        if len(signal) > 8 and np.ptp(signal) > 0 and autocorrelation(signal, 2) > _SLOW_MOTION:
            ticks *= 2
        elif push := next(pushes, None):
            ticks, bias = round(1.5 * ticks), push * player.headroom
        else:
            raise _saddle(player) or _no_oscillation(player.rate)
    width = round(period)
    loudest = max(float(signal[start : start + width].std()) for start in range(0, len(signal) - width, width))
    return FreeMotion(period / player.rate, math.sqrt(2) * loudest, reading_noise(record, period / player.rate))


def _look(player: Player, ticks: int, bias: float = 0.0) -> Record:
    """Let the circuit run free for so many ticks. No period is known yet, so the look counts as one."""
    return Circuit(player, FreeMotion(period=ticks / player.rate)).run(Release(1, bias=bias)).record


def _per_tick(record: Record, rate: float) -> Array:
    """The signal with its missed ticks filled in, so that a period can be counted in samples."""
    return record.signal if len(record.time) < 2 else on_even_grid(record.time, record.signal, 1 / rate)[1]


def _saddle(player: Player) -> NoSolutionError | None:
    """The failure to report if the circuit stays wherever it was last pushed, as a latch does."""
    rests = []
    for sign in (1, -1, 1, -1):
        _look(player, _FIRST_LOOK, sign * _PUSHES[-1] * player.headroom)
        signal = _look(player, 2 * _FIRST_LOOK).with_readings().signal
        if len(signal) < _FEWEST_READINGS:
            return None
        rests.append(signal[len(signal) // 2 :])
    levels, spread = np.array([rest.mean() for rest in rests]), max(float(np.ptp(rest)) for rest in rests)
    gaps = np.abs(np.diff(levels))
    if not gaps.min() > max(_CLEAR * spread, gaps.max() / 2):
        return None
    return NoSolutionError(
        f"The circuit does not oscillate. It rests at {levels[-2]:.3g} or at {levels[-1]:.3g}, wherever it was last "
        "pushed. A fixed point between two such states has an odd number of real unstable modes, and no delayed "
        "feedback holds that.",
        "odd number",
    )


def _no_oscillation(rate: float) -> NoSolutionError:
    return NoSolutionError(
        "No oscillation shows, not even after kicks of the output. Check the probe, the supply and the "
        f"channel. At this loop.rate, periods from {show(_SHORTEST_PERIOD / rate, 's')} to "
        f"{show(_LONGEST_LOOK / 4 / rate, 's')} can be seen.",
        "no oscillation",
    )
