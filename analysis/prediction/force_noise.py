"""The rms force that noise keeps up in a stable sampled loop.

Let G(z) be the plant from the held force to the readings, and -L(z) the law. What the noise alone would add to the
readings reaches the force through -(1 + L G)⁻¹ L. The variance of the force is the mean of its spectral density around
the unit circle (Åström and Wittenmark, Computer-Controlled Systems, on disturbance models). There are two sources:

- white noise on each reading;
- white noise of strength σ on both coordinates of the leading pair p. Each tick adds a variance q = σ² ∫ |exp(pt)|² dt
  to each, and the density of the first is q/2 (|z - exp(p dt)|⁻² + |z - exp(p* dt)|⁻²).

A root that decays at the rate γ makes a peak of half-width γ. The midpoint rule with steps h misses a share of about
2 exp(-2πγ/h) of it, so the steps follow the slowest decay.
"""

import math

import numpy as np

from tdas.analysis.model import Model
from tdas.analysis.plant import rotation
from tdas.analysis.prediction.characteristic import Characteristic, exponential_integral, horner
from tdas.analysis.prediction.slow_modes import oscillation_rates
from tdas.base.arrays import Array

_BAND = 4.0  # times the leading pole's size: fine steps go at least so far
_STEPS_PER_RIPPLE = 6  # above that band, the steps need only follow the ripple that the delay puts on the density
_MOST_STEPS = 50_000  # in either part; this resolves a decay of 1e-4 of the frequency
_VALUES_AT_ONCE = 50_000  # keeps the working arrays small


def force_at_rest(model: Model, gain: float, delay: float) -> float | None:
    """The rms of the largest channel's force. None if the noise is unknown, or the loop continuous or unstable."""
    if not (model.tick and (model.noise or model.circuit_noise)):
        return None
    rate = float(oscillation_rates(model, gain, delay))
    if rate >= 0:
        return None
    return float(ForceNoise(model, step=-rate / 4, longest_delay=delay, fine_steps=8000).rms(gain, delay))


class ForceNoise:
    """The force for many stable settings, on one grid of frequencies that has at least `fine_steps` of `step` rad/s."""

    def __init__(self, model: Model, *, step: float, longest_delay: float, fine_steps: int = 0) -> None:
        self._model = model
        edges = _frequencies(model, step, longest_delay, fine_steps)
        self._s, self._weights = 0.5j * (edges[1:] + edges[:-1]), np.diff(edges) / edges[-1]
        turn = rotation(model.phase) if model.phase else np.eye(model.plant.channels)
        self._determinant, adjugate = _inverse_in_powers(turn @ _sampled_plant(model, self._s))
        sources = turn @ _sources(model, self._s)
        self._numerator = [term @ sources for term in adjugate]

    def rms(self, gain: Array | float, delay: Array | float) -> Array:
        """The largest channel's force for arrays of one shape. It means nothing where the loop is unstable."""
        gains, delays = np.ravel(gain), np.ravel(delay)
        batches = np.array_split(np.arange(gains.size), math.ceil(gains.size * len(self._s) / _VALUES_AT_ONCE))
        variances = [self._variance(gains[some], delays[some]) for some in batches if len(some)]
        return np.reshape(np.sqrt(np.concatenate(variances)), np.shape(gain))

    def _variance(self, gains: Array, delays: Array) -> Array:
        f = Characteristic(self._model, gains, delays)
        # The taps carry the plant's whole ticks of latency too. On the unit circle that changes no size.
        _, taps, memory = f.parts(self._s, np.arange(len(gains))[:, None])
        law = taps * f.filter(self._s) / memory
        passed = np.abs(law / horner(self._determinant, law)) ** 2
        per_channel = (np.abs(horner(self._numerator, law[..., None, None])) ** 2).sum(axis=-1)
        return np.asarray(((passed * self._weights)[..., None] * per_channel).sum(axis=1).max(axis=-1))


def _frequencies(model: Model, step: float, longest_delay: float, fine_steps: int) -> Array:
    """The edges of the steps, from zero to the Nyquist frequency, in rad/s."""
    nyquist = math.pi / model.tick
    ripple = math.tau * (1 - abs(model.memory)) / (longest_delay + model.total_latency)
    coarse = ripple / _STEPS_PER_RIPPLE
    fine = min(step, coarse)
    band = min(max(_BAND * abs(model.plant.leader), fine_steps * fine), nyquist)
    below = np.linspace(0, band, 1 + min(math.ceil(band / fine), _MOST_STEPS))
    above = np.linspace(band, nyquist, 1 + min(math.ceil((nyquist - band) / coarse), _MOST_STEPS))
    return np.append(below, above[1:])


def _sampled_plant(model: Model, s: Array) -> Array:
    """G at each z = exp(s dt), less the latency that the taps of `Characteristic` carry."""
    plant, dt = model.plant, model.tick
    whole_tick = exponential_integral(plant.a, dt)
    after_arrival = exponential_integral(
        plant.a, (math.floor(model.io_latency / dt + 1e-9) + 1) * dt - model.io_latency
    )
    z_minus_one = np.expm1(s * dt)[:, None, None]
    driven = (whole_tick + after_arrival * z_minus_one) @ plant.b
    states = np.linalg.solve(z_minus_one * np.eye(len(plant.a)) - plant.a @ whole_tick, driven)
    return np.asarray(plant.c @ states + plant.d)


def _sources(model: Model, s: Array) -> Array:
    """At each frequency, what independent white noises of unit variance (columns) add to the readings (rows)."""
    plant, dt = model.plant, model.tick
    poles, modes = np.linalg.eig(plant.a)
    lead = poles.real.argmax()
    pole, seen = poles[lead], plant.c @ modes[:, lead]
    if seen.any():
        seen = seen / seen[np.abs(seen).argmax()]
    per_tick = model.circuit_noise**2 * exponential_integral(np.array([[2 * pole.real]]), dt).item()
    gaps = np.exp(s * dt)[:, None, None] - np.exp(np.array([pole, pole.conjugate()]) * dt)
    circuit = math.sqrt(per_tick / 2) * np.column_stack((seen, seen.conj())) / gaps
    readings = np.broadcast_to(model.noise * np.eye(plant.channels), (len(s), plant.channels, plant.channels))
    return np.concatenate((readings, circuit), axis=-1)


def _inverse_in_powers(matrices: Array) -> tuple[list[Array], list[Array]]:
    """The determinant and the adjugate of 1 + L G, in rising powers of the number L (Faddeev and LeVerrier)."""
    identity = np.eye(matrices.shape[-1])
    determinant, adjugate = [np.ones(len(matrices))], [identity]
    for power in range(1, len(identity) + 1):
        product = matrices @ adjugate[-1]
        determinant.append(np.trace(product, axis1=1, axis2=2) / power)
        adjugate.append(determinant[-1][:, None, None] * identity - product)
    return determinant, adjugate[:-1]
