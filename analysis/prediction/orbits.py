"""The Floquet exponents of a periodic orbit under the loop, with the delay equal to its period T.

`ExactOrbit` steps the linearised loop over one period, and takes the eigenvalues of that map. `ApproximateOrbit` needs
no equations, only measured exponents. Im Λ is defined up to 2π/T, and is given between 0 and π/T.
"""

import abc
import cmath
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from tdas.analysis.prediction.orbit_finding import Equations, shoot
from tdas.base.arrays import Array
from tdas.base.errors import InputError, NoSolutionError
from tdas.base.units import show
from tdas.controller.settings import Control

SAME_PERIOD = 0.01
"""A delay that is further from the period than this share deforms the orbit, and nothing is predicted."""
_FINE = 4800  # steps in a period, for the circuit alone
_STEPS = (96, 400, 800)  # for the loop: a quick look; and two whose errors, of second order, are extrapolated away
_STENCIL = 4  # points from which the latency is interpolated


class Orbit(abc.ABC):
    """`lag` in the methods is the hardware's latency, with half a tick for a sampled loop."""

    period: float
    label: str
    error = 0.0
    """Of a predicted rate, in 1/s."""

    @abc.abstractmethod
    def _multipliers(self, control: Control, lag: float, quick: bool) -> Array: ...

    @abc.abstractmethod
    def gain_scale(self) -> float:
        """A gain that changes the exponent by about 1/T."""

    def exponents(self, control: Control, lag: float = 0.0, *, quick: bool = False) -> tuple[complex, ...]:
        """The rightmost few, without the shift along the orbit. `quick` is good to about 0.01/T."""
        if control.active and abs(control.delay / self.period - 1) > SAME_PERIOD:
            raise InputError(
                f"The orbit's period is {show(self.period, 's')}, and only with that delay is there a prediction. "
                f"Set control.delay to it, not {show(control.delay, 's')}."
            )
        found = self._multipliers(control if control.active else Control(0.0, self.period), lag, quick)
        roots = [cmath.log(mu) / self.period for mu in found if mu and mu.imag >= -1e-9 * abs(mu)]
        return tuple(sorted((complex(root.real, abs(root.imag)) for root in roots), key=lambda root: -root.real))

    def stable_gains(
        self, control: Control, lag: float = 0.0, max_gain: float = math.inf
    ) -> tuple[float, float, float]:
        """The gain with the fastest decay that survives 10 % of error, and the ends of the stable range around it."""
        sizes = min(self.gain_scale() * 40, max_gain) * 1.1 ** np.arange(-70, 1)
        gains, setting = np.append(-sizes[::-1], sizes), control.changed({"delay": self.period, "enabled": True})
        rates = np.array([self.exponents(setting.changed({"gain": gain}), lag, quick=True)[0].real for gain in gains])
        best = int((scipy.ndimage.maximum_filter1d(rates, 3) + 1e-3 * rates).argmin())
        best = best if rates[best] < 0 else int(rates.argmin())
        if rates[best] >= 0:
            raise NoSolutionError(
                f"No gain holds this orbit; the best leaves {rates[best]:+.3g}/s. Try control.memory, less latency, or "
                "another probe or drive."
            )
        labels = scipy.ndimage.label(rates < 0)[0]
        stable = gains[labels == labels[best]]
        return float(gains[best]), float(stable[0]), float(stable[-1])


class ExactOrbit(Orbit):
    """The orbit of some equations whose period is nearest to `period`, in s."""

    label = "The prediction follows from the circuit's equations."

    def __init__(self, equations: Equations, period: float) -> None:
        self._equations = equations
        self.state, self.period = shoot(equations, period)
        times = self.period * np.arange(2 * _FINE + 1) / (2 * _FINE)
        path = equations.flow(self.state, times, 1e-12)
        nudges = np.diag(np.append(1e-6 * path.std(axis=0) + 1e-12, 1e-6))

        def derivatives(t: float, x: Array) -> list[list[float]]:
            """Of the slope and the probe, by each variable and by the force."""
            pairs = ((np.append(x, 0) + d).tolist() for d in (*nudges, *-nudges))
            return [[*equations.slope(t, at[:-1], at[-1]), equations.probe(at[:-1])] for at in pairs]

        both = np.array([derivatives(t, x) for t, x in zip(times[1::2], path[1::2], strict=True)])
        self._linear = (both[:, : len(nudges)] - both[:, len(nudges) :]).transpose(0, 2, 1) / (2 * nudges.diagonal())
        self._transitions = functools.lru_cache(maxsize=8)(self._step_matrices)

    def gain_scale(self) -> float:
        drive, probe = self._linear[:, :-1, -1].mean(axis=0), self._linear[:, -1, :-1].mean(axis=0)
        response = np.linalg.solve(
            1j * math.tau / self.period * 1.3 * np.eye(len(drive)) - self._linear[:, :-1, :-1].mean(axis=0), drive
        )
        return float(1 / (abs(probe @ response) * math.pi + 1e-300))

    def _step_matrices(self, cutoff: float | None, steps: int) -> Array:
        """Over each step, for the state (x, the filter, the force, the force's slope)."""
        size = self._linear.shape[1] - 1
        rates = np.zeros((_FINE, size + 3, size + 3))
        rates[:, :size, :size], rates[:, :size, -2] = self._linear[:, :-1, :-1], self._linear[:, :-1, -1]
        rates[:, size, :size], rates[:, size, size] = (cutoff or 0) * self._linear[:, -1, :-1], -(cutoff or 0)
        rates[:, -2, -1] = 1
        fine = scipy.linalg.expm(rates * self.period / _FINE).reshape(steps, -1, size + 3, size + 3)
        return np.asarray(functools.reduce(lambda done, step: step @ done, fine.transpose(1, 0, 2, 3)))

    def _multipliers(self, control: Control, lag: float, quick: bool) -> Array:
        if quick or not control.gain:
            return self._leading(control, lag, _STEPS[0])
        coarse, fine = (self._leading(control, lag, steps) for steps in _STEPS[1:])
        twins = coarse[np.abs(np.subtract.outer(fine, coarse)).argmin(axis=1)]
        return np.asarray(np.where(np.abs(fine - twins) < 0.01 * np.abs(fine), fine + (fine - twins) / 3, fine))

    def _leading(self, control: Control, lag: float, steps: int) -> Array:
        """The force is -K g(t - latency), with g = f - w(t - T) and w = (1 - R) f + R w(t - T); f is y filtered."""
        h, size = self.period / steps, self._linear.shape[1]
        late = (control.latency + lag) / h
        first = max(int(late) - 1, 0)
        nodes, depth = first + np.arange(_STENCIL), first + _STENCIL
        weights = np.linalg.solve(np.vander(nodes - late, increasing=True).T, np.eye(_STENCIL)[0])
        unit = np.eye(size + steps + depth)
        x, w, g = unit[:size], list(unit[size : size + steps]), list(unit[size + steps :])  # the newest last

        def force(newest: Sequence[Array]) -> Array:
            return np.asarray(-control.gain * weights @ newest[::-1][first : first + _STENCIL])

        probes = (self._linear[:, -1, :-1] + np.roll(self._linear[:, -1, :-1], -1, axis=0))[
            _FINE // steps - 1 :: _FINE // steps
        ] / 2
        for matrix, probe in zip(self._transitions(control.cutoff, steps), probes, strict=True):
            read = np.eye(size)[-1] if control.cutoff else np.append(probe, 0)
            ramp, old = matrix[:size, -1] / h, w[-steps]
            x = matrix[:size, :size] @ x + np.outer(matrix[:size, -2] - ramp, force(g[-depth:]))
            # With no latency the new force depends on the new signal, so the two are solved together.
            known, own = force([*g[-depth:], -old]), -control.gain * weights[0] * (first == 0)
            x = x + np.outer(ramp, (known + own * read @ x) / (1 - own * read @ ramp))
            g.append(read @ x - old)
            w.append((1 - control.memory) * read @ x + control.memory * old)
        x[-1] *= bool(control.cutoff)
        whole = np.vstack((x, w[-steps:], g[-depth:]))
        if len(whole) < 300:
            found = np.linalg.eigvals(whole)
        else:
            found = scipy.sparse.linalg.eigs(
                whole, 10, v0=np.ones(len(whole)), ncv=60, tol=1e-10, return_eigenvectors=False
            )
        if not self._equations.drive_period:
            found = np.delete(found, np.abs(found - 1).argmin())
        return np.asarray(found[np.argsort(-np.abs(found))][:8], complex)


@dataclasses.dataclass
class ApproximateOrbit(Orbit):
    """Λ = free - χ K (1 - exp(-ΛT)) / (1 - R exp(-ΛT)), after Just and others, Phys. Rev. Lett. 78, 203 (1997).

    χ holds for the latency and the filter with which it was measured.
    """

    period: float
    free: complex
    chi: float
    error: float = 0.0
    label = "The prediction is the one-parameter approximation of Just and others, fitted to measured exponents."

    def gain_scale(self) -> float:
        return 1 / (abs(self.chi) * self.period + 1e-300)

    def _multipliers(self, control: Control, lag: float, quick: bool) -> Array:
        mu, k, memory = cmath.exp(self.free * self.period), self.chi * control.gain * self.period, control.memory
        if not k:
            return np.array([mu, mu.conjugate()] if abs(mu.imag) > 1e-9 * abs(mu) else [mu.real], complex)
        z = np.outer([0.4, 0.8, 1.5, abs(mu)], np.exp(1j * np.linspace(-3.1, 3.1, 16))).ravel()
        with np.errstate(all="ignore"):
            for _ in range(60):
                image = mu * np.exp(-k * (z - 1) / (z - memory))
                move = (z - image) / (1 + image * k * (1 - memory) / (z - memory) ** 2)
                z = z - move / np.maximum(np.abs(move / z) * 2, 1)
        z = z[(np.abs(move) < 1e-9) & (np.abs(z) > 1e-6)]
        return np.asarray(
            np.unique((z.real + 1j * np.abs(z.imag)).round(7)) if len(z) else [complex(max(abs(memory), 1e-3))]
        )

    @classmethod
    def fitted(cls, period: float, free: complex, trials: Sequence[tuple[Control, float]]) -> "ApproximateOrbit":
        """With the χ that best gives the rates measured under some settings. `error` is the rms of what it misses.

        The formula is of first order in the gain, so a trial's error is taken to grow with the square of its gain.
        """
        gains = np.array([control.gain for control, _ in trials])

        @functools.cache
        def misses(chi: float) -> Array:
            return np.array([cls(period, free, chi).exponents(control)[0].real - rate for control, rate in trials])

        choices = np.geomspace(0.03, 10, 240) / (np.median(gains) * period)
        weakest = int(np.abs(gains).argmin())
        if trials[weakest][1] > min(rate for _, rate in trials):  # it lies below the best gain, and so must its model
            choices = choices[: np.argmin([misses(chi)[weakest] for chi in choices]) + 1]
        chi = min(choices.tolist(), key=lambda chi: float(np.linalg.norm(misses(chi) / gains**2)))
        error = float(np.linalg.norm(misses(chi))) / math.sqrt(max(len(trials) - 1, 1))
        return cls(period, free, chi, max(error, 0.05 / period))
