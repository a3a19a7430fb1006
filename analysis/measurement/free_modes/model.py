"""The model of a free transient: damped modes that all channels share, and what else a real signal holds.

    y = Re Σ a_i w_i + harmonics of w_1 + polynomial baseline
    ln w_i = Λ_i (t - t_i) + c_1 P + c_2 P² + ... + i chirp (t - 1/2)²

Time t runs from 0 to 1 over the window, so exponents are per window length. t_i is the end at which mode i is louder:
0 for a decay and 1 for a growth. The first mode is the strongest, and P = |exp(Λ_1 (t - t_1))|² is its power.

The series in P is the nonlinear correction. It is what a weak nonlinearity does to a mode, as in the Stuart-Landau
equation w' = (Λ + c |w|²) w, and it vanishes with the amplitude. So Λ stays the small-signal exponent. The chirp is a
slow drift of the frequency, and applies only to modes that oscillate.

The amplitudes a_i, the harmonics and the baseline enter linearly, and each channel has its own. The exponents, the
coefficients c and the chirp are shared, and are packed into the real vector θ.
"""

import math
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.least_squares import as_complex, as_real
from tdas.base.arrays import Array

_RESOLUTION = math.pi  # exponents that differ by less drift apart by under half a cycle over the window
_CLEAR_DECAY = 2.0  # e-folds over the window; chosen on the simulated benches


class Parameters(NamedTuple):
    """θ, unpacked."""

    exponents: Array
    """Λ, complex."""
    nonlinearity: Array = np.empty(0)
    """The complex coefficients c_1, c_2, ..."""
    chirp: float = 0.0


class Terms(NamedTuple):
    """Which parts the model has.

    θ holds the exponents' real parts, then the imaginary parts of those that oscillate, then the coefficients of the
    nonlinear correction in the same way, and last the chirp.
    """

    oscillates: tuple[bool, ...]
    """One entry for each mode."""
    nonlinear_order: int = 0
    """The highest power of P."""
    has_chirp: bool = False
    highest_harmonic: int = 1
    baseline_degree: int = 0

    @property
    def order(self) -> int:
        """How many real numbers the exponents hold, which is the order of the linear system."""
        return len(self.oscillates) + sum(self.oscillates)

    @property
    def singles_out_first_mode(self) -> bool:
        """Whether it has a term that was chosen for the first mode, so that the modes may not be reordered."""
        return self.nonlinear_order > 0 or self.has_chirp or self.highest_harmonic > 1

    def parameter_count(self, channels: int) -> int:
        """The linear parameters are included, except for the offsets, which every model has."""
        shared = self.order + self.nonlinear_order * (2 if self.oscillates[0] else 1)
        if self.has_chirp:
            shared += 1
        per_channel = self.order + self.baseline_degree
        if self.highest_harmonic > 1:
            per_channel += 2 * len(self._harmonics) + 1
        return shared + channels * per_channel

    def unpack(self, theta: Array) -> Parameters:
        """The parameters in θ."""
        return Parameters(
            exponents=as_complex(theta, np.array(self.oscillates)),
            nonlinearity=as_complex(theta[self.order :], np.full(self.nonlinear_order, self.oscillates[0])),
            chirp=float(theta[-1]) if self.has_chirp else 0.0,
        )

    def pack(self, parameters: Parameters) -> Array:
        """θ. Coefficients of the nonlinear correction that are not given are zero."""
        padded = np.append(parameters.nonlinearity, np.zeros(self.nonlinear_order, complex))
        parts = [  # conjugated, because `as_real` changes the sign of imaginary parts
            as_real(parameters.exponents.conj(), np.array(self.oscillates)),
            as_real(padded[: self.nonlinear_order].conj(), self.oscillates[0]),
        ]
        if self.has_chirp:
            parts.append(np.array([parameters.chirp]))
        return np.concatenate(parts)

    def amplitudes(self, linear: Array) -> Array:
        """The complex a_i as [channel, mode], from the coefficients [channel, column] of `columns`."""
        return as_complex(linear, np.array(self.oscillates))

    def waves(self, theta: Array, t: Array) -> Array:
        """The w_i as [sample, mode], each of about unit size at its louder end."""
        exponents, nonlinearity, chirp = self.unpack(theta)
        logarithms = exponents * _since_louder_end(exponents, t)
        if self.nonlinear_order:
            power = np.exp(2 * logarithms[:, :1].real)
            logarithms = logarithms + power ** np.arange(1, self.nonlinear_order + 1) @ nonlinearity[:, None]
        chirps = np.where(exponents.imag != 0, chirp, 0.0)
        return np.asarray(np.exp(logarithms + 1j * chirps * (t[:, None] - 0.5) ** 2))

    def columns(self, theta: Array, t: Array) -> Array:
        """The design matrix of one channel: the modes, then the baseline, then the harmonics."""
        waves = self.waves(theta, t)
        columns = [as_real(waves, np.array(self.oscillates)), np.vander(2 * t - 1, self.baseline_degree + 1)]
        if self.highest_harmonic > 1:
            columns.append(as_real(waves[:, :1] ** self._harmonics, True))
            columns.append(np.abs(waves[:, :1]) ** 2)  # what makes a second harmonic also shifts the mean
        return np.hstack(columns)

    def slopes(self, theta: Array, t: Array, linear: Array) -> Array:
        """The derivatives of y by θ, as [channel, sample, parameter], for coefficients [channel, column].

        The change of the small shift of the mean is neglected.
        """
        parameters, oscillates = self.unpack(theta), np.array(self.oscillates)
        waves = self.waves(theta, t)
        # The chain rule goes through the logarithms: dy = Re Σ by_logarithm_i d(ln w_i).
        by_logarithm = waves * self.amplitudes(linear)[:, None]
        if self.highest_harmonic > 1:
            first_column = self.order + self.baseline_degree + 1
            overtones = as_complex(linear[:, first_column:], np.full(len(self._harmonics), True))
            by_logarithm[..., 0] += (overtones * self._harmonics) @ (waves[:, :1] ** self._harmonics).T
        by_correction = by_logarithm.sum(axis=2, keepdims=True)  # the nonlinear correction is in every logarithm

        since = _since_louder_end(parameters.exponents, t)
        orders = np.arange(1, self.nonlinear_order + 1)
        powers = np.exp(2 * parameters.exponents[0].real * since[:, :1]) ** orders
        by_exponent = as_real(by_logarithm * since, oscillates)
        # The first mode's rate also acts through P.
        through_power = by_correction * 2 * since[:, :1] * (powers @ (orders * parameters.nonlinearity)[:, None])
        by_exponent[..., :1] += through_power.real

        blocks = [by_exponent, as_real(by_correction * powers, self.oscillates[0])]
        if self.has_chirp:
            blocks.append(-by_logarithm[..., oscillates].imag.sum(axis=2, keepdims=True) * (t[:, None] - 0.5) ** 2)
        return np.concatenate(blocks, axis=2)

    def has_distinct_modes(self, theta: Array) -> bool:
        """Whether the oscillating modes are resolved. A cluster of them can mimic any slow modulation of one mode.

        Two modes overlap if their frequencies differ by less than the larger rate, or than the window resolves. A
        clear decay is told from a mode that is none by its rate alone. In a clear decay two modes may overlap, as they
        do in a well-tuned loop.
        """
        exponents = self.unpack(theta).exponents
        oscillating = exponents[exponents.imag != 0]
        rates, omegas = oscillating.real, oscillating.imag
        line_width = np.maximum(np.maximum.outer(np.abs(rates), np.abs(rates)), _RESOLUTION)
        same_frequency = np.abs(np.subtract.outer(omegas, omegas)) < line_width
        decays = rates < -_CLEAR_DECAY
        same_kind = np.equal.outer(decays, decays) | (np.abs(np.subtract.outer(rates, rates)) < _RESOLUTION)
        cluster_sizes = (same_frequency & same_kind).sum(axis=1)
        return bool((cluster_sizes <= np.where(decays, 2, 1)).all())

    @property
    def _harmonics(self) -> Array:
        return np.arange(2, self.highest_harmonic + 1)


class Model(NamedTuple):
    """Some terms, with values for their parameters."""

    terms: Terms
    theta: Array

    @classmethod
    def of(cls, parameters: Parameters, like: Terms | None = None) -> "Model":
        """One mode for each exponent, and the further terms of `like`."""
        oscillates = tuple((parameters.exponents.imag != 0).tolist())
        terms = Terms(oscillates) if like is None else like._replace(oscillates=oscillates)
        return cls(terms, terms.pack(parameters))

    @property
    def parameters(self) -> Parameters:
        """θ, unpacked."""
        return self.terms.unpack(self.theta)

    def with_terms(self, terms: Terms) -> "Model":
        """The same modes with other terms. New parameters start at zero."""
        return Model(terms, terms.pack(self.parameters))


def _since_louder_end(exponents: Array, t: Array) -> Array:
    """t - t_i, as [sample, mode]."""
    return np.asarray(t[:, None] - np.where(exponents.real > 0, 1.0, 0.0))
