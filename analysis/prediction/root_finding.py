"""Finding roots: quick guesses and iteration, checked by counting, and bisection where the count is off."""

import math
from collections.abc import Iterable

import numpy as np
import scipy
from numpy.polynomial import polynomial as poly

from tdas.analysis.prediction.characteristic import Characteristic, horner
from tdas.analysis.prediction.root_counting import count_right
from tdas.base.arrays import Array
from tdas.base.errors import InputError

_RESOLUTION = 1e-7  # of `scale`: no unseen root lies further right than this of a verified one
_ABOVE_PILE = 2e-3  # of 1/τ: how near to the pile-up of the memory's roots the count goes
_OUT_OF_REACH = (
    "The spectrum is too dense to verify: gain × delay, or the delay in periods, is over about 1e5. "
    "Check the units; bare numbers are SI."
)


def lambert_guesses(f: Characteristic, points: Array, branches: Iterable[int]) -> tuple[Array, Array]:
    """Guesses and their points, from s = p - κ + W_k(κτ exp((κ - p)τ))/τ for each pole p.

    This is exact for the paper's loop. Otherwise κ takes in the latency, filter and residue as they are at p.
    The Wright omega function gives W of an exponential without overflow.
    """
    model, delay, guesses = f.model, f.delay[points], []
    for pole in f.poles[f.poles.imag >= 0] if f.real else f.poles:
        v = f.variable(np.array(pole))
        residue = horner(f.plant_terms[1], v) / horner(poly.polyder(f.plant_terms[0]), v) / f.channels
        kappa = f.gain[points] * residue * f.filter(np.array(pole)) * np.exp(-pole * model.total_latency)
        exponent = np.log(kappa * delay) + (kappa - pole) * delay
        exponent -= math.tau * 1j * np.rint(exponent.imag / math.tau)
        guesses += [pole - kappa + scipy.special.wrightomega(exponent + math.tau * 1j * k) / delay for k in branches]
    return np.concatenate(guesses), np.tile(points, len(guesses))


def polish(f: Characteristic, s: Array, points: Array) -> Array:
    """Iterate from each guess to a root by the secant method; NaN where it does not settle."""
    roots, place = np.full(len(s), np.nan, complex), np.arange(len(s))
    scale, longest = f.scale[points], 2 / f.span[points]
    step = (1e-5 + 3e-6j) * scale + 1e-12 * np.abs(s)
    before = f(s + step, points)
    for _ in range(50):
        value, last = f(s, points), np.abs(step)
        step = np.where(value == 0, 0, step * value / (before - value))
        size = np.abs(step)
        step *= np.fmin(1, longest / size)
        s, before = s - step, value
        # A short step proves nothing unless the slope came from a short chord.
        rounding = 1e-14 * np.abs(s)
        done = (size < 0.2 * _RESOLUTION * scale + rounding) & (last < 1e-4 * scale + 1e3 * rounding)
        roots[place[done]] = s[done]
        keep = np.flatnonzero(~done & np.isfinite(size))
        if not len(keep):
            break
        s, before, step = s[keep], before[keep], step[keep]
        place, points, scale, longest = place[keep], points[keep], scale[keep], longest[keep]
    if f.tick:  # z fixes Im s only up to whole turns per tick
        roots -= 1j * math.tau / f.tick * np.rint(roots.imag * f.tick / math.tau)
    return roots


def pile_up(f: Characteristic) -> Array:
    """Per point, the real part that the memory's roots tend to."""
    return (math.log(abs(f.model.memory)) if f.model.memory else -math.inf) / f.delay


def _margin(f: Characteristic, points: Array, root: Array) -> Array:
    return np.asarray(_RESOLUTION * f.scale[points] + 1e-13 * np.abs(root))


def is_among(f: Characteristic, roots: Array, points: Array, known: Array) -> Array:
    """Whether each root is, but for rounding, one of those in its column of `known`."""
    return np.asarray((np.abs(known - roots) < 10 * _margin(f, points, roots)).any(axis=0))


def leaders(f: Characteristic, ceiling: Array | float = math.inf, left_out: Array | None = None) -> Array:
    """Each point's rightmost root, verified. Where none stands clear of the pile-up, its real part.

    A root to the right of `ceiling` is returned as soon as it is found, though another may lie further right.
    `left_out` holds roots that are to be passed over, in a column for each point, filled up with NaN.
    """
    points = np.arange(len(f.gain))
    passed_over = np.empty((0, len(points)), complex) if left_out is None else left_out
    floor = pile_up(f)
    best = floor + 0j

    def improve(guesses: Array, owners: Array) -> None:
        roots = polish(f, guesses, owners)
        roots[is_among(f, roots, owners, passed_over[:, owners])] = np.nan
        top = best.real.copy()
        np.fmax.at(top, owners, roots.real)
        wins = roots.real == top[owners]
        best[owners[wins]] = roots[wins]

    improve(*lambert_guesses(f, points, (0,)))
    # The leader's real part lies between low and high. Lines go just right of the best root so far; when that
    # brings no better one, they bisect.
    low, high = np.full(len(points), -np.inf), np.full(len(points), np.inf)
    reach = 0.5 / f.span
    for attempt in range(200):
        points = points[(best.real <= ceiling)[points]]
        if not len(points):
            return best
        margin = _margin(f, points, best[points])
        edge = np.maximum(best.real[points] + margin, floor[points] + _ABOVE_PILE / f.delay[points])
        below, above = low[points], high[points]
        onward = np.where(np.isfinite(below), below + reach[points], np.fmin(above - reach[points], f.poles.real.max()))
        fresh = np.isfinite(edge) & (edge > below + margin / 2)  # a smaller step is the same root, rounded anew
        sigma = np.where(fresh, edge, np.where(np.isfinite(above - below), (below + above) / 2, onward))
        reach[points[~fresh]] *= 2
        count = count_right(f, points, sigma, guess=attempt > 0)
        count.right[count.right > 0] -= (passed_over[:, points].real > sigma).sum(axis=0)[count.right > 0]
        if attempt == 0:
            improve(*lambert_guesses(f, points[count.right != 0], (-1, 1)))
        wanted = (~fresh | (count.right != 0))[count.lines]
        improve(count.guesses[wanted], points[count.lines[wanted]])
        low[points], high[points] = np.where(count.right == 0, (below, sigma), (sigma, above))
        pinned = high[points] - low[points] < _RESOLUTION * f.scale[points] + 1e-13 * np.abs(sigma)
        if (pinned & (count.right < 0)).any():
            break
        lost = points[pinned & (best.real[points] < low[points])]  # a multiple root, blurred by rounding
        best[lost] = low[lost] + 1j * np.nan_to_num(best.imag[lost])
        points = points[~pinned & ~(fresh & (count.right == 0))]
    raise InputError(_OUT_OF_REACH)


class Rightmost:
    """The rightmost roots of a single point, found from right to left."""

    def __init__(self, f: Characteristic) -> None:
        self._f, self._point = f, np.zeros(1, int)
        self._close = 10 * _RESOLUTION * float(f.scale[0])
        self._floor = -math.inf if f.tick else float(pile_up(f)[0] + _ABOVE_PILE / f.delay[0])
        self._radius, self._discs = 1e-3 * float(f.scale[0]), np.empty(0, complex)
        # Where a real system's roots have no partner: z positive, or negative.
        self._axes = [0.0, math.pi / f.tick if f.tick else math.inf] if f.real else []
        self.roots = np.empty(0, complex)
        """Rightmost first, each conjugate pair once and a multiple root repeated."""
        self.complete_above = math.inf
        """Every root to the right of this real part is in `roots`."""

    def find(self, number: int) -> None:
        """Go on until so many roots are verified, or no more can be."""
        f, stride = self._f, 1 / float(self._f.span[0])
        leader = leaders(f)
        self.complete_above = max(float(leader.real[0]) + self._close, self._floor)
        self._add(np.append(leader, lambert_guesses(f, self._point, range(-number, number + 1))[0]))
        lowest = max(self._floor, self.complete_above - 60 * stride)
        while (self.roots.real > self.complete_above).sum() < number and self.complete_above > lowest:
            rates = self.roots.real
            aim = rates[number - 1] - 3 * self._close if len(rates) >= number else -math.inf
            if not self._complete(max(aim, self.complete_above - 2 * stride, lowest)):
                break

    def _add(self, guesses: Array) -> None:
        f = self._f
        found = polish(f, guesses, np.zeros(len(guesses), int))
        found = found[np.isfinite(found)]
        if f.real:
            found = found.real + 1j * np.abs(found.imag)
        for root in found[np.argsort(-found.real)][:300]:
            if self._is_new(root):
                self._survey(root)
        self.roots = self.roots[np.argsort(-self.roots.real, kind="stable")]

    def _is_new(self, root: complex) -> bool:
        return bool((np.abs(self._discs - root) > self._radius).all())

    def _survey(self, centre: complex) -> None:
        """Take every root in a small disc from f's Taylor series, so that a multiple root counts as it should."""
        f, radius = self._f, self._radius
        axes = [axis for axis in self._axes if abs(centre.imag - axis) < radius / 2]
        centre = complex(centre.real, axes[0]) if axes else centre
        series = np.fft.fft(f(centre + radius * np.exp(np.arange(16) * 1j * math.tau / 16), np.zeros(16, int)))
        series = series[: 1 + np.flatnonzero(np.abs(series[:9]) >= 1e-12 * np.abs(series).max()).max(initial=0)]
        near = poly.polyroots(series.real if axes else series)
        for root in centre + radius * near[np.abs(near) <= 1]:
            if self._is_new(root) and (not f.real or 0 <= root.imag <= self._axes[-1]):
                self.roots = np.append(self.roots, root)
        self._discs = np.append(self._discs, centre)

    def _missing(self, sigma: float) -> int | None:
        count = count_right(self._f, self._point, np.array([sigma]))
        if count.right[0] < 0:
            return None
        self._add(count.guesses)
        turning = self.roots[self.roots.real > sigma].imag
        pairs = (~np.isin(turning, self._axes)).sum() if self._f.real else 0
        return int(count.right[0] - len(turning) - pairs)

    def _complete(self, sigma: float) -> bool:
        """Move `complete_above` to sigma, or bisect until one more root turns up. False if neither works."""
        known, low = len(self.roots), None
        while low is None or (self.complete_above - low > self._close and len(self.roots) == known):
            missing = self._missing(sigma)
            if missing is None:
                return False
            if missing > 0:
                low = sigma
            else:
                self.complete_above = sigma
                if low is None:
                    return True
            sigma = (low + self.complete_above) / 2
        return len(self.roots) > known
