"""The model of a free transient: damped modes that all channels share, and what else a real signal holds.

    y = Re Σ a_i w_i + harmonics of w_1 + baseline + steady lines + noise,    w_i = exp(Λ_i t + bend + i chirp t²)

The strongest mode is w_1. A weak nonlinearity adds c_1 |w_1|² + c_2 |w_1|⁴ + ... to the logarithm of every wave: that
is the bend, and it leaves Λ as the small-signal exponent. The chirp is a slow drift of the frequency.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import as_complex, as_real
from tdas.base.arrays import Array
from tdas.base.units import with_error

MAX_MODES = 5
WEAK = 0.02
"""Of the energy: a mode this faint may be an artefact, so it never leads."""
_REACH = 2.45  # standard errors that hold 95 % of a complex number
_MERGED = 3.4  # and 99.7 %: good settings lie near a double root, so only strong evidence rules one out


@dataclass(frozen=True)
class Mode:
    """One exponent Λ = rate + i omega, in 1/s and rad/s, with one standard error on each part."""

    rate: float
    rate_error: float
    omega: float
    omega_error: float
    amplitude: float
    """At the louder end of the window, in the strongest channel's unit."""
    share: float
    """Its part of the signal's energy."""

    @property
    def exponent(self) -> complex:
        """Λ."""
        return complex(self.rate, self.omega)

    def __str__(self) -> str:
        rate, omega = with_error(self.rate, self.rate_error), with_error(self.omega, self.omega_error)
        return f"rate {rate} /s, omega {omega} rad/s"


class Terms(NamedTuple):
    """Which parts the model has. Time runs from 0 to 1 over the window, and exponents are per window length.

    The parameters θ are the exponents' real parts, the imaginary parts of those that turn, the bend's coefficients
    (likewise), and the chirp.
    """

    turning: tuple[bool, ...]
    """For each mode, whether it oscillates."""
    bend: int = 0
    """How many orders of it."""
    chirp: bool = False
    harmonics: int = 1
    """The highest one."""
    baseline: int = 0
    """The degree of its polynomial."""

    @property
    def order(self) -> int:
        """How many real numbers the exponents hold."""
        return len(self.turning) + sum(self.turning)

    def size(self, channels: int) -> int:
        """How many parameters it has, the linear ones included."""
        linear = self.order + 2 * (self.harmonics - 1) + (self.harmonics > 1) + self.baseline
        return self.order + self.bend * (1 + self.turning[0]) + self.chirp + channels * linear

    def unpack(self, theta: Array) -> tuple[Array, Array, float]:
        """The exponents, the bend's coefficients and the chirp."""
        bend = as_complex(theta[self.order :], np.full(self.bend, self.turning[0]))
        return as_complex(theta, np.array(self.turning)), bend, float(theta[-1]) if self.chirp else 0.0

    def pack(self, exponents: Array, bend: Array, chirp: float) -> Array:
        """θ. Orders of the bend that are not given start at zero."""
        bend = np.append(bend, np.zeros(self.bend, complex))[: self.bend]
        parts = as_real(exponents.conj(), np.array(self.turning)), as_real(bend.conj(), self.turning[0])
        return np.concatenate((*parts, [chirp] * self.chirp))

    def waves(self, theta: Array, t: Array) -> Array:
        """[sample, mode], each of about unit size at its louder end."""
        exponents, bend, chirp = self.unpack(theta)
        logarithms = exponents * (t[:, None] - (exponents.real > 0))
        if self.bend:
            power = np.exp(2 * logarithms[:, :1].real)
            logarithms = logarithms + power ** np.arange(1, self.bend + 1) @ bend[:, None]
        return np.asarray(np.exp(logarithms + 1j * chirp * (t[:, None] - 0.5) ** 2 * (exponents.imag != 0)))

    def columns(self, theta: Array, t: Array) -> Array:
        """The design for one channel: the modes first."""
        waves = self.waves(theta, t)
        columns = [as_real(waves, np.array(self.turning)), np.vander(2 * t - 1, self.baseline + 1)]
        if self.harmonics > 1:
            columns += [as_real(waves[:, :1] ** np.arange(2, self.harmonics + 1), True), np.abs(waves[:, :1]) ** 2]
        return np.hstack(columns)

    def slopes(self, theta: Array, t: Array, linear: Array) -> Array:
        """The model's derivatives by θ, as [channel, sample, parameter], for coefficients [channel, column]."""
        (exponents, bend, _), turning, waves = self.unpack(theta), np.array(self.turning), self.waves(theta, t)
        parts = waves * as_complex(linear, turning)[:, None]  # what a change in each wave's logarithm multiplies
        if self.harmonics > 1:
            orders = np.arange(2, self.harmonics + 1)
            overtones = as_complex(linear[:, self.order + self.baseline + 1 :], np.full(len(orders), True))
            parts[..., 0] += (overtones * orders) @ (waves[:, :1] ** orders).T
        since, orders = t[:, None] - (exponents.real > 0), np.arange(1, self.bend + 1)
        powers, total = np.exp(2 * exponents[0].real * since[:, :1]) ** orders, parts.sum(axis=2, keepdims=True)
        by_exponent = as_real(parts * since, turning)
        by_exponent[..., :1] += (total * 2 * since[:, :1] * (powers @ (orders * bend)[:, None])).real
        by_chirp = -parts[..., turning].imag.sum(axis=2, keepdims=True) * (t[:, None] - 0.5) ** 2
        return np.concatenate((by_exponent, as_real(total * powers, self.turning[0]), *[by_chirp] * self.chirp), axis=2)

    def is_plausible(self, theta: Array) -> bool:
        """Whether the modes are distinct. A cluster of them can mimic a bend, a chirp or any other slow modulation.

        Two may coincide in a clear decay, as they do in a well-tuned loop.
        """
        exponents = self.unpack(theta)[0]
        pairs = exponents[exponents.imag != 0]
        resolution = np.maximum(np.maximum.outer(np.abs(pairs.real), np.abs(pairs.real)), math.pi)
        close = np.abs(np.subtract.outer(pairs.imag, pairs.imag)) < resolution
        decays = pairs.real < -2
        close &= np.equal.outer(decays, decays) | (np.abs(np.subtract.outer(pairs.real, pairs.real)) < math.pi)
        return bool((close.sum(axis=1) <= np.where(decays, 2, 1)).all())


def energies(waves: Array, amplitudes: Array) -> Array:
    """Each mode's energy, less what the offset could stand in for, and what like modes cancel.

    `waves` is [sample, mode] and `amplitudes` [mode, channel].
    """
    parts = (waves[:, :, None] * amplitudes).real
    own, unit = parts.var(axis=0).sum(axis=1), waves / (np.linalg.norm(waves, axis=0) + 1e-300)
    alike = np.abs(unit.conj().T @ unit) > 0.8
    return np.asarray(own * np.minimum((alike @ parts).var(axis=0).sum(axis=1) / (alike @ own + 1e-300), 1))


def describe(exponents: Array, moves: Array, amplitudes: Array, shares: Array) -> list[Mode]:
    """The modes with their errors. moves[j, i] is how exponent i follows the j-th independent error, to first order.

    Near a double root an exponent goes as a square root of the errors, and first order means nothing. There the error
    follows from the farthest that an exponent gets within the 95 % region, along the directions that move it most or
    that merge it with the others. On the way, the polynomial with these roots changes linearly.
    """
    errors = np.linalg.norm(moves.real, axis=0) + 1j * np.linalg.norm(moves.imag, axis=0)
    for cluster in _clusters(exponents, np.abs(errors)):
        roots = exponents[cluster] - exponents[cluster].mean()
        slopes = np.array([-np.poly(np.delete(roots, place)) for place in range(len(roots))])
        own = moves[:, cluster]
        apart = own - own.mean(axis=1, keepdims=True)  # a pair ±δ merges when δ² has changed by -δ², so δ by -δ/2
        merging = np.linalg.lstsq(np.hstack((apart.real, apart.imag)).T, -np.append(roots.real, roots.imag) / 2)[0]
        directions = np.vstack((own.real.T, own.imag.T, merging))
        directions *= _REACH / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)
        directions[-1] = min(merging, directions[-1] * _MERGED / _REACH, key=np.linalg.norm)
        changes = np.multiply.outer(np.linspace(-1, 1, 21), directions @ own @ slopes)
        companions = np.tile(np.eye(len(roots), k=-1, dtype=complex), (changes.size // len(roots), 1, 1))
        companions[:, 0] = -np.poly(roots)[1:] - changes.reshape(-1, len(roots))
        others = np.linalg.eigvals(companions)
        ranks = np.argsort(-roots.real)
        rates = np.abs(-np.sort(-others.real) - roots.real[ranks]).max(axis=0)
        turns = np.abs(others.imag[:, :, None] - roots.imag[ranks]).min(axis=1).max(axis=0)
        errors[cluster[ranks]] = (rates + 1j * turns) / 1.96 + np.linalg.norm(own.mean(axis=1).real)
    columns = (exponents.real, errors.real, np.abs(exponents.imag), errors.imag, amplitudes, shares)
    return [Mode(*map(float, row)) for row in zip(*columns, strict=True)]


def _clusters(exponents: Array, errors: Array) -> list[Array]:
    """The groups of exponents that lie within twenty errors of one another, the smaller error counting."""
    near = np.abs(np.subtract.outer(exponents, exponents)) < 20 * np.minimum.outer(errors, errors)
    count, labels = scipy.sparse.csgraph.connected_components(near & np.isfinite(errors))
    return [rows for label in range(count) if len(rows := np.flatnonzero(labels == label)) > 1]
