"""The characteristic function of the closed loop, for many gains and delays at once.

With m channels and every denominator cleared,

    f(s) = Σ_k p_k(v) N(v)^k D(v)^(m-k) T(s)^k M(s)^(m-k),    k = 0 ... m.

Σ g^k p_k is det(v - A) det(1 + g G) for the plant's transfer function G. N/D is the filter,
T = K [tap(δ) - tap(δ + τ)] and M = 1 - R tap(τ).
In the continuous loop v = s and tap(d) = exp(-s d). In the sampled one v = (z - 1)/dt with z = exp(s dt),
A and B are those of the held input, and a tap interpolates between two ticks as the law does.
"""

import math
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import polynomial as poly

from tdas.analysis.model import Model
from tdas.analysis.plant import rotation
from tdas.base.arrays import Array


def horner(coefficients: Any, at: Array) -> Any:
    """A polynomial's value; the lowest coefficient comes first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * at + coefficient
    return value


class Tap:
    """weight × the signal of some time ago, for each point of a batch."""

    def __init__(self, weight: Any, seconds: Array, tick: float, extra: float = 0.0) -> None:
        self.weight, self.tick = weight, tick
        whole = np.floor(seconds / tick + 1e-9) * tick if tick else seconds
        self.part = np.maximum(seconds - whole, 0.0) / (tick or 1.0)
        self.delay = whole + extra
        self._interpolates = bool(tick and self.part.any())

    def __call__(self, s: Array, points: Array, back: Any) -> Any:
        """The transfer function without the weight. `back` is 1/z - 1."""
        value = np.exp(s * -self.delay[points])
        return value * (1 + self.part[points] * back) if self._interpolates else value

    def bounds(self, sigma: Array, points: Array) -> Array:
        """The largest size of the tap and of its first two derivatives on the line Re s = sigma."""
        part, delay = self.part[points], self.delay[points]
        weight = np.abs(self.weight[points] if np.ndim(self.weight) else self.weight)
        pieces = [(1 - part, delay), (part, delay + self.tick)] if self.tick else [(1.0, delay)]
        sizes = [(weight * share * np.exp(-sigma * d), d) for share, d in pieces]
        return np.array([sum(size * d**order for size, d in sizes) for order in range(3)])


class Characteristic:
    """f for the points (gain[i], delay[i]). A rotation-symmetric plant gives one of two conjugate factors."""

    def __init__(self, model: Model, gain: Array, delay: Array) -> None:
        self.model, self.gain, self.delay, self.tick = model, gain, delay, model.tick
        a, b, c, d = _reduced(model)
        self.real, self.channels = not np.iscomplexobj(a), len(c)
        self.poles = np.linalg.eigvals(a).astype(complex)
        late, slope = model.io_latency, np.zeros_like(b)
        if dt := self.tick:
            ticks = math.floor(late / dt + 1e-9)
            slope = exponential_integral(a, (ticks + 1) * dt - late) @ b
            mean = exponential_integral(a, dt) / dt
            a, b, late = a @ mean, mean @ b, (ticks + 1) * dt
        # A lone complex pole becomes the origin of v, which makes the bounds in `root_counting` tight.
        self.centre = 0.0 if self.real else complex(a[0, 0])
        shifted = a - self.centre * np.eye(len(a))
        self.plant_terms = _plant_terms(shifted, b + self.centre * slope, slope, c, d)
        self.filter_pole, self._top, self._bottom = self._filter()
        m = self.channels
        self.terms = [
            poly.polymul(p, poly.polymul(poly.polypow(self._top, k), poly.polypow(self._bottom, m - k)))
            for k, p in enumerate(self.plant_terms)
        ]
        self.near = Tap(gain, np.full_like(delay, model.latency), dt, late)
        self.far = Tap(gain, model.latency + delay, dt, late)
        self.recall = Tap(model.memory, delay, dt)
        self.span = self.far.delay + dt
        """The longest delay in f; roots are about 2π/span apart."""
        size = float(np.abs(self.poles).max())
        self.scale = np.minimum(1 / self.span, size) if size else 1 / self.span
        """What a difference between roots is small against."""

    def _filter(self) -> tuple[float | None, Array, Array]:
        alpha, dt = self.model.cutoff, self.tick
        if alpha is None:
            return None, np.ones(1), np.ones(1)
        lag, lead = 1 / alpha, 0.0
        if dt:
            lag = dt / -math.expm1(-alpha * dt)
            lead = lag - 1 / alpha
        top = np.trim_zeros(np.array([1 + lead * self.centre, lead]), "b")
        return -alpha, top, np.array([1 + lag * self.centre, lag])

    def variable(self, s: Array) -> Array:
        """v."""
        return np.asarray((np.expm1(s * self.tick) / self.tick if self.tick else s) - self.centre)

    def filter(self, s: Array) -> Any:
        """The filter's transfer function."""
        v = self.variable(s)
        return horner(self._top, v) / horner(self._bottom, v)

    def parts(self, s: Array, points: Array) -> tuple[Array, Any, Any]:
        """v, T and M."""
        v = self.variable(s)
        back = 1 / (1 + (v + self.centre) * self.tick) - 1 if self.tick else 0.0
        taps = self.gain[points] * (self.near(s, points, back) - self.far(s, points, back))
        return v, taps, 1 - self.model.memory * self.recall(s, points, back) if self.model.memory else 1.0

    def __call__(self, s: Array, points: Array) -> Array:
        """f at s[i] for the point points[i]."""
        return self.of_parts(*self.parts(s, points))

    def of_parts(self, v: Array, taps: Any, memory: Any) -> Array:
        """f from its `parts`."""
        value, power = horner(self.terms[-1], v), memory
        for term in self.terms[-2::-1]:
            value = value * taps + (horner(term, v) * power if self.model.memory else horner(term, v))
            power = power * memory
        return np.asarray(value)


def _reduced(model: Model) -> tuple[Array, Array, Array, Array]:
    plant = model.plant
    turn = rotation(model.phase) if model.phase else np.eye(plant.channels)
    a, b, c, d = plant.a, plant.b @ turn, plant.c, plant.d @ turn
    if all(x.shape == (2, 2) and _is_rotation(x) for x in (a, b, c, d)):
        a, b, c, d = (np.array([[complex(x[0, 0], x[1, 0])]]) for x in (a, b, c, d))
    return a, b, c, d


def _plant_terms(a: Array, b: Array, slope: Array, c: Array, d: Array) -> list[Array]:
    """The p_k, for the transfer function c (v - a)⁻¹ (b + slope v) + d."""
    n, m = b.shape
    if not d.any():
        return _determinant(a, b @ c, slope @ c, m, n)
    # The readings become further rows, with no v on their diagonal: [[v - a, g (b + slope v)], [-c, 1 + g d]].
    left, zeros = np.zeros((n + m, n)), np.zeros((m, m))
    fixed = np.block([[a, np.zeros((n, m))], [c, -np.eye(m)]])
    return _determinant(fixed, np.hstack((left, np.vstack((b, d)))), np.hstack((left, np.vstack((slope, zeros)))), m, n)


def _is_rotation(x: Array) -> bool:
    return bool(abs(x[0, 0] - x[1, 1]) + abs(x[0, 1] + x[1, 0]) <= 1e-14 * np.abs(x).max())


def exponential_integral(a: Array, seconds: float) -> Array:
    """∫ exp(A t) dt from 0 to `seconds`."""
    n = len(a)
    block = np.block([[a * seconds, np.eye(n)], [np.zeros((n, 2 * n))]])
    return np.asarray(scipy.linalg.expm(block)[:n, n:] * seconds)


def _determinant(a: Array, level: Array, slope: Array, channels: int, states: int) -> list[Array]:
    """det(v - a + g (level + slope v)) as a polynomial in v for each power of g. Only `states` rows hold a bare v.

    Expansion by minors needs no division, so a tiny or a huge input gain costs no digits.
    """
    n = len(a)
    minors = {0: np.zeros((channels + 1, n + 1), a.dtype)}
    minors[0][0, 0] = 1
    for row in range(n):
        larger: dict[int, Array] = {}
        for used, minor in minors.items():
            for column in range(n):
                if not used >> column & 1:
                    term = -a[row, column] * minor
                    term[1:] += level[row, column] * minor[:-1]
                    term[1:, 1:] += slope[row, column] * minor[:-1, :-1]
                    if row == column < states:
                        term[:, 1:] += minor[:, :-1]
                    key = used | 1 << column
                    larger[key] = larger.get(key, 0) + (-1) ** (used >> column).bit_count() * term
        minors = larger
    return [poly.polytrim(p) for p in minors[(1 << n) - 1]]
