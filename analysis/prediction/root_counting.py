"""Counting the roots to the right of a vertical line, by the argument principle.

Far up and down the line the open-loop term outweighs the rest, and the change of phase is known in closed
form. The stretch between is halved until, on every piece, a bound on f'' shows that f cannot stray from its
chord as far as the origin. So no turn of the phase can be overlooked, however close a root is to the line.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial as poly

from tdas.analysis.prediction.characteristic import Characteristic, horner
from tdas.base.arrays import Array

MAX_TURNS = 300_000
"""A line along which the delay term turns more often than this is not counted."""
_PIECES_AT_ONCE = 150_000


class Count(NamedTuple):
    """Per line the number of roots to its right (-1 if out of reach); and guesses at the roots near it."""

    right: Array
    guesses: Array
    lines: Array
    """For each guess, the line that it belongs to."""


def count_right(f: Characteristic, points: Array, sigma: Array, guess: bool = True) -> Count:
    """Count the roots of points[i] with Re s > sigma[i]."""
    taps = f.near.bounds(sigma, points) + f.far.bounds(sigma, points)
    memory = f.recall.bounds(sigma, points) if f.model.memory else np.zeros_like(taps)
    middle, half, whole_circle = _stretch(f, sigma, taps[0], memory[0])
    memory[0] += 1
    curvature = _curvature(f, sigma, taps, memory)
    turns = half * f.span[points] / math.pi
    feasible = np.flatnonzero((turns < MAX_TURNS) & np.isfinite(curvature).all(axis=0))
    low, high = middle - half * (not f.real), middle + half
    phase = np.full(len(points), np.nan)
    guesses, lines = [np.empty(0, complex)], [np.empty(0, int)]
    pieces = (3 + 2 * turns[feasible]).astype(int)
    batches = np.flatnonzero(np.diff(pieces.cumsum() // _PIECES_AT_ONCE)) + 1
    for some, number in zip(np.split(feasible, batches), np.split(pieces, batches), strict=True):
        walk = _Walk(f, points[some], sigma[some], curvature[:, some], guess)
        phase[some] = walk.phase(low[some], high[some], number)
        guesses += walk.guesses
        lines += [some[line] for line in walk.lines]
    opened = _open_loop_roots(f)
    ends = [_known_phase(f, points, sigma + 1j * y, opened, whole_circle) for y in (middle - half, high)]
    winding = (phase * (1 + f.real) - (ends[1] - ends[0])) / math.tau
    right = np.rint((opened.real[:, None] > sigma).sum(axis=0) - winding)
    return Count(np.nan_to_num(right, nan=-1).astype(int), np.concatenate(guesses), np.concatenate(lines))


def _open_loop_roots(f: Characteristic) -> Array:
    return np.append(f.poles, [] if f.filter_pole is None else [f.filter_pole] * f.channels)


def _stretch(f: Characteristic, sigma: Array, taps: Array, memory: Array) -> tuple[float, Array, Array]:
    """The middle and half-width of the stretch in Im s outside which the open-loop term dominates."""
    dt = f.tick
    passed = np.abs(f.filter(sigma + 0j))
    if dt:  # the filter is a real Möbius map, so its extremes on a circle lie on the real axis
        passed = np.maximum(passed, np.abs(f.filter(sigma + 1j * math.pi / dt)))
    strength = np.where(memory < 1, taps * passed / (1 - memory), np.inf)
    sizes = np.abs(f.variable(f.poles))
    radius = sizes.max() + 1e-3 * f.scale.min() + np.zeros_like(sigma)
    for factor in (16.0, 2.0, 1.19):  # grow the radius in ever finer steps while it is too small
        short = np.arange(len(sigma))
        for _ in range(40):
            trial = radius[short] * factor
            rest = strength[short] * horner([horner(abs(p), trial) for p in f.plant_terms[1:]], strength[short])
            failed = ~(np.prod(trial - sizes[:, None], axis=0) > 1.05 * rest)
            short = short[failed]
            radius[short] = trial[failed]
            if not len(short):
                break
        radius[short] = np.inf
    radius *= 1.19
    if not dt:
        half = np.sqrt(np.maximum(radius**2 - (sigma - f.centre.real) ** 2, 1e-2 * radius**2))
        return f.centre.imag, half, np.zeros(len(sigma), bool)
    hub, r = complex(1 + f.centre * dt), np.exp(sigma * dt)
    sine = np.sqrt(np.maximum((radius * dt) ** 2 - (r - abs(hub)) ** 2, (0.1 * radius * dt) ** 2) / (4 * r * abs(hub)))
    return math.atan2(hub.imag, hub.real) / dt, 2 * np.arcsin(np.fmin(sine, 1)) / dt, ~(sine < 1)


def _curvature(f: Characteristic, sigma: Array, taps: Array, memory: Array) -> Array:
    """Coefficients of a polynomial in |v| that bounds |f''| on each line."""
    speed = np.exp(sigma * f.tick)  # |dv/ds|
    total = np.zeros((max(map(len, f.terms)), len(sigma)))
    for k, term in enumerate(f.terms):
        e: Any = (np.ones_like(sigma), 0.0, 0.0)
        for x in [taps] * k + [memory] * (f.channels - k):
            e = (e[0] * x[0], e[1] * x[0] + e[0] * x[1], e[2] * x[0] + 2 * e[1] * x[1] + e[0] * x[2])
        for order, factor in enumerate((e[2], speed * (2 * e[1] + f.tick * e[0]), speed**2 * e[0])):
            derivative = poly.polyder(np.abs(term), order)
            total[: len(derivative)] += derivative[:, None] * factor
    return total


def _known_phase(f: Characteristic, points: Array, s: Array, opened: Array, whole_circle: Array) -> Array:
    """A phase of f, up to a constant, that is continuous wherever the open-loop term dominates."""
    v, taps, memory = f.parts(s, points)
    open_loop = horner(f.terms[0], v) * memory**f.channels
    rest = f.channels * np.angle(memory) + np.angle(f.of_parts(v, taps, memory) / open_loop)
    gap, left = s - opened[:, None], opened.real[:, None] <= s.real
    if f.tick:
        phases = np.angle(-np.expm1(np.where(left, -gap, gap) * f.tick)) + left * s.imag * f.tick
    else:
        phases = np.angle(np.where(left, gap, -gap))
    return np.asarray(phases.sum(axis=0) + np.where(whole_circle, 0.0, rest))


class _Walk:
    """Follows the phase of f up several lines at once."""

    def __init__(self, f: Characteristic, points: Array, sigma: Array, curvature: Array, guess: bool) -> None:
        self._f, self._points, self._sigma, self._curvature, self._guess = (f, points, sigma, curvature / 8, guess)
        self.guesses: list[Array] = []
        self.lines: list[Array] = []

    def _node(self, line: Array, y: Array) -> tuple[Array, Array, Array]:
        v, taps, memory = self._f.parts(self._sigma[line] + 1j * y, self._points[line])
        return y, self._f.of_parts(v, taps, memory), horner(self._curvature.take(line, axis=1), np.abs(v))

    def phase(self, low: Array, high: Array, pieces: Array) -> Array:
        line = np.repeat(np.arange(len(low)), pieces + 1)
        place = np.arange(len(line)) - ((pieces + 1).cumsum() - pieces - 1)[line]
        nodes = self._node(line, low[line] + place * ((high - low) / pieces)[line])
        first = np.flatnonzero(place < pieces[line])
        line, below, above = line[first], [x[first] for x in nodes], [x[first + 1] for x in nodes]
        finest = 3e-9 * self._f.scale[self._points] + 1e-14 * np.maximum(abs(low), abs(high))
        total = np.zeros(len(low))
        while len(line):
            (y0, f0, bend0), (y1, f1, bend1) = below, above
            width, chord = y1 - y0, f1 - f0
            zero = -f0 / chord  # where the chord, continued into the plane, vanishes
            distance = np.abs(f0 + np.clip(zero.real, 0, 1) * chord)
            unsure = (distance <= np.maximum(bend0, bend1) * width**2) & (width > finest[line])
            total += np.bincount(line, np.where(unsure, 0.0, np.angle(f1 / f0)), len(low))
            if self._guess:
                near = np.flatnonzero(~unsure & (np.abs(zero.real - 0.5) < 0.7))
                self.guesses.append(self._sigma[line[near]] + 1j * (y0[near] + zero[near] * width[near]))
                self.lines.append(line[near])
            again = np.flatnonzero(unsure)
            line = line[again]
            middle = self._node(line, y0[again] + width[again] / 2)
            below = [np.concatenate((x[again], m)) for x, m in zip(below, middle, strict=True)]
            above = [np.concatenate((m, x[again])) for x, m in zip(above, middle, strict=True)]
            line = np.concatenate((line, line))
        return total
