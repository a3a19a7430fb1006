"""The exponents of a plant under delayed feedback, in a loop that reads and writes once in each tick.

With z = exp(s dt) for a tick of length dt, they are the roots s of

    1 - R D(z) + H(z) G(z) = 0.

G is the plant as the loop samples it, with the force held between writes (Åström and Wittenmark, Computer-Controlled
Systems, on sampling a system with a time delay). H is the law without its memory R, and D is the law's delay. Newton's
method finds the roots from a grid of starting points.

The prediction solves the same equation with code of its own, so that the two can check each other.
"""

import math

import numpy as np

from tdas.analysis.measurement.identification.transfer import NUDGE, Transfer
from tdas.base.arrays import Array
from tdas.controller.settings import Control, split_ticks

_BEST, _NUDGED = slice(1), slice(1, None)  # among the models of a Transfer

# The grid of starting points. A loop whose delays add up to T has roots about 2π/T apart, and the grid is 1/T fine.
_HIGHEST = 3.0  # times the highest frequency of the plant or of the delay
_MOST_FREQUENCIES = 400
_AROUND_THE_OSCILLATION = np.arange(0.1, 3, 0.2)  # further frequencies, over that of the oscillation
_SECOND_ROW = 1.5  # over T: how far left of the imaginary axis the grid is repeated
_SEARCH_STEPS = 40
_FOLLOWING_STEPS = 3  # from a root of the best model to that of a nudged one, which is very near

# These are in units of the oscillation's frequency.
_OFF_AXIS = 0.01  # added to each start, since Newton's method never leaves the real axis
_DIFFERENCE = 1e-7  # the step for the derivative
_CONVERGED = 1e-7  # a root moves less than this in one more step
_REAL = 1e-6  # a root this near to the real axis lies on it
_SAME = 1e-5  # two roots this near are one

_ROUNDING = 1e-6  # of a tick: a latency so little short of whole ticks counts as whole


class SampledLoop:
    """The models of a `Transfer` under one law, in a loop of `rate` Hz."""

    def __init__(self, transfer: Transfer, control: Control, rate: float) -> None:
        self._transfer, self._control, self._rate = transfer, control, rate
        self._omega = float(transfer.poles[0, 0].imag)
        latency, tick = float(transfer.latency[0]), 1 / rate
        self._total_delay = control.delay + control.latency + latency + tick
        # All models share the whole ticks of the best one's latency, so that their roots differ smoothly.
        self._whole_ticks = math.floor(latency / tick + _ROUNDING)

    def rightmost_roots(self, count: int) -> Array:
        """Up to so many roots of the best model, the rightmost first. Of a conjugate pair, the upper one is given."""
        roots = self._newton(self._starting_points(), _BEST, _SEARCH_STEPS)[0]
        roots = roots[np.abs(self._newton(roots, _BEST, 1)[0] - roots) < _CONVERGED * self._omega]
        # Frequencies that differ by the sampling rate are the same root, so each is folded below the Nyquist frequency.
        frequencies = np.abs(np.angle(np.exp(1j * roots.imag / self._rate))) * self._rate
        roots = roots.real + 1j * np.where(frequencies < _REAL * self._omega, 0.0, frequencies)
        roots = roots[np.argsort(-roots.real)]
        is_same = np.abs(np.subtract.outer(roots, roots)) < _SAME * self._omega
        is_repeat = np.tril(is_same, -1).any(axis=1)
        return np.asarray(roots[~is_repeat][:count])

    def root_errors(self, roots: Array) -> Array:
        """How far each independent error of the plant moves each root, as [error, root]. A lost root counts as 0."""
        return np.asarray(np.nan_to_num(self._newton(roots, _NUDGED, _FOLLOWING_STEPS) - roots) / NUDGE)

    def _starting_points(self) -> Array:
        """Two rows of a grid, and the poles of the plant."""
        poles, delay = self._transfer.poles[0], self._total_delay
        highest = min(math.pi * self._rate, _HIGHEST * max(poles.imag.max(), math.tau / delay))
        even = np.linspace(0, highest, min(int(highest * delay) + 2, _MOST_FREQUENCIES))
        on_axis = 1j * np.append(even, self._omega * _AROUND_THE_OSCILLATION)
        to_the_left = on_axis - min(_SECOND_ROW / delay, self._omega)
        return np.asarray(np.concatenate((on_axis, to_the_left, poles)) + 1j * _OFF_AXIS * self._omega)

    def _newton(self, starts: Array, models: slice, steps: int) -> Array:
        """So many steps from each start, as [model, start]. A start that runs away ends as NaN."""
        s, difference, transfer = starts[None], _DIFFERENCE * self._omega, self._transfer.select(models)
        with np.errstate(all="ignore"):
            for _ in range(steps):
                value = self._characteristic(s, transfer)
                move = value * difference / (self._characteristic(s + difference, transfer) - value)
                s = s - move / np.maximum(np.abs(move) * self._total_delay, 1)  # at most one spacing of the grid
        return s

    def _characteristic(self, s: Array, transfer: Transfer) -> Array:
        """The left side of the equation, times the denominator of G.

        That is finite at the poles of the plant, which are themselves roots when the gain is zero.
        """
        numerator, denominator = self._sampled_plant(s, transfer)
        memory = self._control.memory * self._delayed(s, self._control.delay)
        return np.asarray((1 - memory) * denominator + self._law(s) * numerator)

    def _sampled_plant(self, s: Array, transfer: Transfer) -> tuple[Array, Array]:
        """The numerator and the denominator of G, as [model, point]."""
        tick, ticks = 1 / self._rate, self._whole_ticks + 1
        z = np.exp(s * tick)
        # For a pair, Re(r x) is half of r x and half of its conjugate. The axes are [pole, model, point].
        is_pair = self._transfer.poles[0].imag != 0
        shares = transfer.residues / np.where(is_pair, 2, 1)
        poles = np.hstack((transfer.poles, transfer.poles[:, is_pair].conj())).T[:, :, None]
        residues = np.hstack((shares, shares[:, is_pair].conj())).T[:, :, None]
        # Within a tick the circuit first feels the old force, and then the new one. These are their effects on x.
        new = np.expm1(poles * (ticks * tick - transfer.latency[:, None])) / poles
        old = np.expm1(poles * tick) / poles - new
        # Each pole adds a fraction to the direct term. They are brought to a common denominator one by one.
        tops, bottoms = residues * (new * z + old) / tick, (z - np.exp(poles * tick)) / tick
        numerator, denominator = transfer.direct[:, None], np.ones_like(z)
        for top, bottom in zip(tops, bottoms, strict=True):
            numerator, denominator = numerator * bottom + top * denominator, denominator * bottom
        return numerator / z**ticks, denominator

    def _law(self, s: Array) -> Array:
        """H: the gain times the delayed difference, after the low-pass filter if there is one."""
        control, tick = self._control, 1 / self._rate
        gain = control.gain if control.enabled else 0.0
        law = gain * (self._delayed(s, control.latency) - self._delayed(s, control.latency + control.delay))
        if control.cutoff is None:
            return np.asarray(law)
        # This is the exact answer of a first-order filter to a signal that is a straight line between readings.
        z, decay = np.exp(s * tick), math.exp(-control.cutoff * tick)
        return np.asarray(law * (1 - (1 - decay) / (control.cutoff * tick) * (z - 1) / (z - decay)))

    def _delayed(self, s: Array, seconds: float) -> Array:
        """A delay as the law makes it: by linear interpolation between two ticks."""
        whole, fraction = split_ticks(seconds, self._rate)
        tick = 1 / self._rate
        return np.asarray(np.exp(-s * tick * whole) * (1 - fraction + fraction * np.exp(-s * tick)))
