"""A mode Re(a exp(Λ t)) as it is reported: its exponent Λ, the errors of that, and its share of the signal.

Errors are propagated to first order, except near a double root. There an exponent moves as the square root of a
perturbation, while the polynomial that has the exponents as its roots still changes linearly. So the polynomial is
perturbed, and the errors are read off its roots.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from tdas.base.arrays import Array
from tdas.base.units import with_error

MAX_MODES = 5
WEAK = 0.02
"""A mode with less than this share of the energy may be an artefact, so it never leads."""

# Radii of confidence regions, in standard errors. For a complex number they are √(-2 ln(1 - probability)).
_REAL_95 = 1.96
_COMPLEX_95 = 2.45
_COMPLEX_99_7 = 3.4
_PATH_POINTS = 21  # at which the roots are found along each direction through such a region
# These two were chosen on the simulated benches.
_CLUSTER_WIDTH = 20  # standard errors: exponents that are closer than this count as a nearly multiple root
_ALIKE = 0.8  # two waves whose normalised overlap is larger can cancel each other


@dataclass(frozen=True)
class Mode:
    """One exponent Λ = rate + i omega, in 1/s and rad/s, with one standard error on each part.

    The frequency, time constant, damping ratio and Q are those of the oscillator x'' + 2ζω₀ x' + ω₀² x = 0 that has
    this exponent, so ω₀ = |Λ|. Their errors take those of the rate and of omega as independent.
    """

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

    @property
    def frequency(self) -> float:
        """omega / 2π, in Hz. It is the frequency that is seen, which damping puts below the natural one."""
        return self.omega / math.tau

    @property
    def frequency_error(self) -> float:
        """One standard error, in Hz."""
        return self.omega_error / math.tau

    @property
    def time_constant(self) -> float | None:
        """1 / |rate|: the time in s in which the amplitude changes by a factor of e.

        None if the rate is within one error of zero, as its inverse then has no bound.
        """
        return 1 / abs(self.rate) if abs(self.rate) > self.rate_error else None

    @property
    def time_constant_error(self) -> float | None:
        """One standard error, in s."""
        return None if self.time_constant is None else self.rate_error * self.time_constant**2

    @property
    def damping_ratio(self) -> float | None:
        """ζ = -rate / |Λ|. None unless the mode oscillates and clearly decays."""
        rings_down = self.omega > 0 and self.rate < 0 and self.time_constant is not None
        return -self.rate / abs(self.exponent) if rings_down else None

    @property
    def damping_ratio_error(self) -> float | None:
        """One standard error."""
        if self.damping_ratio is None:
            return None
        # ∂ζ/∂rate = -omega² / |Λ|³ and ∂ζ/∂omega = rate omega / |Λ|³
        spread = math.hypot(self.omega * self.rate_error, self.rate * self.omega_error)
        return self.omega * spread / abs(self.exponent) ** 3

    @property
    def quality_factor(self) -> float | None:
        """Q = 1 / 2ζ. None unless the mode oscillates and clearly decays."""
        return None if self.damping_ratio is None else 1 / (2 * self.damping_ratio)

    @property
    def quality_factor_error(self) -> float | None:
        """One standard error."""
        ratio, error = self.damping_ratio, self.damping_ratio_error
        return None if ratio is None or error is None else error / (2 * ratio**2)

    def __str__(self) -> str:
        rate, omega = with_error(self.rate, self.rate_error), with_error(self.omega, self.omega_error)
        return f"rate {rate} /s, omega {omega} rad/s"


def energies(waves: Array, amplitudes: Array) -> Array:
    """The variance that each mode contributes, summed over the channels.

    `waves` is [sample, mode] and `amplitudes` is [mode, channel], both complex. Modes of nearly the same shape can be
    huge and cancel each other. They are scaled down so that together they count only for the variance of their sum.
    """
    parts = (waves[:, :, None] * amplitudes).real  # [sample, mode, channel]
    own = parts.var(axis=0).sum(axis=1)
    unit_waves = waves / np.linalg.norm(waves, axis=0)
    alike = np.abs(unit_waves.conj().T @ unit_waves) > _ALIKE
    variance_of_sum = (alike @ parts).var(axis=0).sum(axis=1)
    sum_of_variances = alike @ own
    surviving = np.divide(variance_of_sum, sum_of_variances, out=np.zeros_like(own), where=sum_of_variances != 0)
    return np.asarray(own * np.minimum(surviving, 1))


def describe(exponents: Array, moves: Array, amplitudes: Array, shares: Array) -> list[Mode]:
    """The modes with their errors.

    moves[j, i] is the complex change of exponent i, to first order, when the j-th independent source of error changes
    by one standard deviation.
    """
    errors = np.linalg.norm(moves.real, axis=0) + 1j * np.linalg.norm(moves.imag, axis=0)
    for cluster in _clusters(exponents, np.abs(errors)):
        errors[cluster] = _errors_in_cluster(exponents[cluster], moves[:, cluster])
    return [
        Mode(
            rate=float(exponent.real),
            rate_error=float(error.real),
            omega=float(abs(exponent.imag)),
            omega_error=float(error.imag),
            amplitude=float(amplitude),
            share=float(share),
        )
        for exponent, error, amplitude, share in zip(exponents, errors, amplitudes, shares, strict=True)
    ]


def _clusters(exponents: Array, errors: Array) -> list[Array]:
    """The indices of each group of exponents that nearly coincide, as judged by the smaller error of each pair."""
    near = np.abs(np.subtract.outer(exponents, exponents)) < _CLUSTER_WIDTH * np.minimum.outer(errors, errors)
    count, labels = scipy.sparse.csgraph.connected_components(near & np.isfinite(errors))
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [group for group in groups if len(group) > 1]


def _errors_in_cluster(exponents: Array, moves: Array) -> Array:
    """The error of the rate + i times that of omega, from the farthest that each root gets within the 95 % region."""
    roots = exponents - exponents.mean()
    # If root i moves by δ, the polynomial Π (s - root) changes by -δ times the product over the other roots.
    polynomial_slopes = np.array([-np.poly(np.delete(roots, index)) for index in range(len(roots))])
    largest_changes = _extreme_errors(roots, moves) @ moves @ polynomial_slopes
    changes = np.multiply.outer(np.linspace(-1, 1, _PATH_POINTS), largest_changes).reshape(-1, len(roots))
    perturbed = _roots_of_monic(np.poly(roots)[1:] + changes)

    # Rates are paired by rank, the rightmost with the rightmost. Each frequency is paired with the nearest one.
    ranks = np.argsort(-roots.real)
    rate_reach = np.abs(-np.sort(-perturbed.real) - roots.real[ranks]).max(axis=0)
    omega_reach = np.abs(perturbed.imag[:, :, None] - roots.imag[ranks]).min(axis=1).max(axis=0)
    error_of_mean_rate = np.linalg.norm(moves.mean(axis=1).real)
    errors = np.empty(len(roots), complex)
    errors[ranks] = (rate_reach + 1j * omega_reach) / _REAL_95 + error_of_mean_rate
    return errors


def _extreme_errors(roots: Array, moves: Array) -> Array:
    """Values of the independent errors, as rows: those that move each rate and frequency most, then those that merge
    the roots. The roots are given relative to their mean.
    """
    # A pair ±δ merges when δ² has changed by -δ², which to first order is a change of δ by -δ/2.
    relative = moves - moves.mean(axis=1, keepdims=True)
    wanted = -np.append(roots.real, roots.imag) / 2
    merging = np.linalg.lstsq(np.hstack((relative.real, relative.imag)).T, wanted)[0]

    directions = np.vstack((moves.real.T, moves.imag.T, merging))
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)  # zero for the frequency of a real root
    directions *= np.divide(_COMPLEX_95, lengths, out=np.zeros_like(lengths), where=lengths != 0)
    # Good settings of a loop lie near a double root, so it takes stronger evidence to rule one out.
    directions[-1] = min(merging, directions[-1] * _COMPLEX_99_7 / _COMPLEX_95, key=np.linalg.norm)
    return directions


def _roots_of_monic(coefficients: Array) -> Array:
    """The roots of sⁿ + c_1 sⁿ⁻¹ + ... + c_n for each row c, as the eigenvalues of its companion matrix."""
    count, degree = coefficients.shape
    companions = np.tile(np.eye(degree, k=-1, dtype=complex), (count, 1, 1))
    companions[:, 0] = -coefficients
    return np.asarray(np.linalg.eigvals(companions))
