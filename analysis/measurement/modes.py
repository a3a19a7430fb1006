"""A sum of damped modes and an offset, fitted to one window of all channels together.

Starting values come from a matrix pencil. Generalised least squares refines them, with the amplitudes
projected out. Modes are added while the likelihood, with `noise`'s allowance for shaking, clearly improves.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tdas.analysis.measurement.noise import Noise, Shaking, Whitener, assess, correlation, excess_near
from tdas.base.arrays import Array
from tdas.base.units import with_error

MAX_MODES = 5
PRECISION = 1e-8
"""No recording is believed to be more exact than this, relative to its largest swing."""
_MOST_SAMPLES = 4000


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


class _Solution(NamedTuple):
    exponents: Array  # per window length; a real mode has no imaginary part
    linear: Array  # the coefficients of the design's columns
    amplitudes: Array  # [mode, channel]
    offsets: Array
    residual: Array  # [channel, sample]
    noise: Noise
    score: float


def _waves(exponents: Array, t: Array) -> Array:
    """[sample, mode], each 1 at its louder end of the window 0 ≤ t ≤ 1."""
    return np.asarray(np.exp(exponents * (t[:, None] - (exponents.real > 0))))


def _with_conjugates(waves: Array, turning: Array) -> Array:
    """Real columns: each wave's real part, then minus the imaginary part of those that turn."""
    return np.concatenate((waves.real, -waves.imag[..., turning]), axis=-1)


def _join(numbers: Array, turning: Array) -> Array:
    """The inverse arrangement: complex numbers from real parts followed by imaginary parts."""
    joined = numbers[: len(turning)].astype(complex)
    joined[turning] += 1j * numbers[len(turning) : len(turning) + turning.sum()]
    return joined


class ModeFit:
    """Fits on construction: up to so many `modes`, or again the modes of another fit.

    `values` is [sample, channel]; `counts` says how many readings each sample averages.
    """

    def __init__(self, time: Array, values: Array, counts: Array, modes: int | list[Mode]) -> None:
        self.start, self.span = float(time[0]), float(time[-1] - time[0])
        t, y = (time - self.start) / self.span, (values - values.mean(axis=0)).T
        self._mean, self._step = values.mean(axis=0), float(np.median(np.diff(t)))
        self._swing = np.abs(y).max(axis=1, keepdims=True) + 1e-300
        peak = self._spectral_peak(t, y)
        if len(t) > _MOST_SAMPLES:  # thousands of periods: eight bursts spread over the window say as much
            firsts = np.linspace(0, len(t) - _MOST_SAMPLES // 8, 8).astype(int)
            keep = np.unique(firsts[:, None] + np.arange(_MOST_SAMPLES // 8))
            t, y, counts = t[keep], y[:, keep], counts[keep]
        self._t, self._y, self._roots = t, y, np.sqrt(counts / counts.mean())
        self._weights = self._roots / self._swing
        with np.errstate(all="ignore"):
            if isinstance(modes, int):
                self._best = self._choose(peak, min(modes, max(1, len(t) // 14)))
            else:
                self._best = self._reweigh(
                    self._solve([np.array([m.exponent for m in modes]) * self.span], Whitener(self._weights))
                )
            self.modes = sorted(self._describe(self._best.exponents, self._best.noise), key=lambda mode: -mode.rate)
        residual = self._best.residual
        self.misfit = float(np.sqrt(((residual / self._swing) ** 2).sum() / ((y / self._swing) ** 2).sum()))
        """The residual's rms over the signal's."""
        loud = np.abs(_waves(self._best.exponents, t)) @ np.abs(self._best.amplitudes[:, 0])
        parts = [residual[0, rows] for rows in np.array_split(np.argsort(-loud), 4)]
        self.unevenness = math.sqrt((parts[0] ** 2).mean() / ((parts[-1] ** 2).mean() + 1e-300))
        """How much larger the residual is where the signal is loud. Noise gives about 1."""
        self.scatter = float(residual[0].std())
        """The residual's rms in the first channel."""
        self.correlation = correlation(residual * self._weights)
        self.wander = float((residual - self._best.noise.whitener.meter(residual) / self._weights)[0].std())
        """The rms of the modes' random motion, in the first channel's unit."""
        signal = self._best.noise.whitener((y - residual - self._best.offsets[:, None])[..., None])
        self.evidence = float((signal**2).sum() / self._best.noise.variance)
        """χ² of the signal against none."""

    def curve(self, time: Array) -> Array:
        """The fitted model, as [sample, channel]."""
        waves = _waves(self._best.exponents, (time - self.start) / self.span)
        return np.asarray((waves @ self._best.amplitudes).real + self._best.offsets + self._mean)

    def unbent(self, mode: Mode, orders: int) -> Mode:
        """One of the modes again, allowing for a nonlinearity that bends it.

        A cubic term adds the exponent Λ + 2 Re Λ to a mode Λ, the next order Λ + 4 Re Λ, and so on.
        """
        best, extra = self._best, (mode.exponent + 2 * mode.rate * np.arange(1, orders + 1)) * self.span
        with np.errstate(all="ignore"):
            noise = self._assess(best.exponents, best.linear, extra)
            step = _join(noise.step, best.exponents.imag != 0)
            place = int(np.abs(best.exponents - mode.exponent * self.span).argmin())
            return self._describe(best.exponents + step, noise)[place]

    def _choose(self, peak: complex, most: int) -> _Solution:
        plain = Whitener(self._weights)
        pencil = self._pencil(self._y)
        best = self._solve([self._poles(pencil, 2), self._poles(pencil, 1), np.array([peak])], plain)
        while len(best.exponents) < most and best.noise.variance > 3 * self._floor():
            best = self._reweigh(best)
            order, left = (len(best.exponents) + int((best.exponents.imag > 0).sum()), self._pencil(best.residual))
            starts = [self._poles(pencil, order + more) for more in (2, 1)]
            starts += [np.append(best.exponents, self._poles(left, more)) for more in (2, 1)]
            richer = self._solve(starts, Whitener(self._weights))
            if not richer.score < best.score or len(richer.exponents) > most:
                break
            best = richer
        return best

    def _reweigh(self, solution: _Solution) -> _Solution:
        """Weigh each channel by its own noise."""
        if len(self._y) == 1:
            return solution
        scatter = np.maximum(solution.residual.std(axis=1, keepdims=True) / self._swing, PRECISION)
        self._weights = self._roots / self._swing * np.exp(np.log(scatter).mean()) / scatter
        return self._solve([solution.exponents], Whitener(self._weights))

    def _floor(self) -> float:
        return float(PRECISION * (self._weights * self._swing).mean()) ** 2

    def _spectral_peak(self, t: Array, y: Array) -> complex:
        even = np.interp(np.linspace(0, 1, len(t)), t, y[0])
        third = max(len(t) // 3, 1)
        growth = 1.5 * math.log((even[-third:].std() + 1e-300) / (even[:third].std() + 1e-300))
        place = 1 + np.abs(np.fft.rfft(even, 4 * len(t)))[1:].argmax()
        return complex(np.clip(growth, -20, 20), math.tau * place * (len(t) - 1) / (4 * len(t)))

    def _pencil(self, y: Array) -> Array:
        """The leading singular vectors of the data's Hankel matrix, with the offset projected out."""
        gaps = np.flatnonzero(np.diff(self._t) > 0.05 + 3 * self._step)
        end = self._t[gaps[0]] if len(gaps) and gaps[0] > 100 else 1.0
        grid = np.arange(min(round(end / self._step) + 1, _MOST_SAMPLES)) * self._step
        depth = min(max(len(grid) // 3, 3), 80)
        gram = np.zeros((depth, depth))
        for channel in y / self._swing:
            hankel = sliding_window_view(np.interp(grid, self._t, channel), depth)
            hankel = hankel - hankel.mean(axis=0)
            gram += hankel.T @ hankel
        return np.asarray(np.linalg.eigh(gram)[1][:, ::-1])

    def _poles(self, vectors: Array, order: int) -> Array:
        z = np.linalg.eigvals(np.linalg.lstsq(vectors[:-1, :order], vectors[1:, :order])[0]).astype(complex)
        z = z[z.imag >= 0]
        return np.asarray((np.log(np.abs(z) + 1e-9) + 1j * np.angle(z) * (z.imag > 0)) / self._step)

    def _project(self, exponents: Array, whiten: Whitener, data: Array) -> tuple[float, Array, Array, Array]:
        """The cost, the white residual, the linear coefficients, and a basis of the white model's span."""
        design = whiten(self._design(exponents))
        q, singular, rows = np.linalg.svd(design, full_matrices=False)
        good = singular > 1e-11 * singular[0]
        q = q[:, good]
        inside = q.T @ data
        residual = data - q @ inside
        return float(residual @ residual), residual, rows[good].T @ (inside / singular[good]), q

    def _design(self, exponents: Array, offset: bool = True) -> Array:
        waves = _with_conjugates(_waves(exponents, self._t), exponents.imag != 0)
        single = np.hstack((waves, np.ones((len(waves), int(offset)))))
        return single[None] if len(self._y) == 1 else np.kron(np.eye(len(self._y))[:, None, :], single)

    def _amplitudes(self, exponents: Array, linear: Array) -> Array:
        return _join(linear.reshape(len(self._y), -1).T, exponents.imag != 0)

    def _slopes(self, exponents: Array, linear: Array) -> Array:
        """The model's derivatives by the rates, then by the frequencies."""
        moved = _waves(exponents, self._t) * (self._t[:, None] - (exponents.real > 0))
        return _with_conjugates(self._amplitudes(exponents, linear).T[:, None, :] * moved, exponents.imag != 0)

    def _confine(self, exponents: Array) -> Array:
        fastest = 1.5 / self._step
        omega = np.clip(np.abs(exponents.imag), 1e-2, 0.999 * math.pi / self._step) * (exponents.imag != 0)
        return np.asarray(np.clip(exponents.real, -fastest, fastest) + 1j * omega)

    def _refine(self, exponents: Array, whiten: Whitener, rounds: int) -> tuple[float, Array, Array]:
        """Levenberg-Marquardt on the exponents alone."""
        data, damping = whiten(self._y[..., None])[:, 0], 1e-6
        exponents = self._confine(exponents)
        cost, residual, linear, q = self._project(exponents, whiten, data)
        for _ in range(rounds):
            slopes = whiten(self._slopes(exponents, linear))
            slopes -= q @ (q.T @ slopes)
            sizes = np.linalg.norm(slopes, axis=0) + 1e-300
            u, singular, rows = np.linalg.svd(slopes / sizes, full_matrices=False)
            pull = u.T @ residual
            if pull @ pull < 1e-3 * (cost / self._y.size + self._floor()):
                break
            for _ in range(6):
                step = rows.T @ (pull * singular / (singular**2 + damping)) / sizes
                trial = self._confine(exponents + _join(np.nan_to_num(step), exponents.imag != 0))
                outcome = self._project(trial, whiten, data)
                if outcome[0] < cost:
                    break
                damping = max(damping * 30, 1e-6)
            else:
                break
            (cost, residual, linear, q), exponents, damping = outcome, trial, damping / 30
        return cost, exponents, linear

    def _solve(self, starts: list[Array], whiten: Whitener) -> _Solution:
        """Refine the most promising start, alternating with the noise model."""
        samples = self._y.size

        def price(exponents: Array) -> float:
            numbers = (len(exponents) + int((exponents.imag != 0).sum())) * (1 + len(self._y))
            return 1.3 * numbers * math.log(samples)

        tried = [self._refine(start, whiten, 4) for start in starts]
        _, exponents, linear = min(
            tried, key=lambda x: samples * math.log(x[0] + samples * self._floor()) + price(x[1])
        )
        for rounds in (25, 8):
            _, exponents, linear = self._refine(exponents, whiten, rounds)
            design, amplitudes = self._design(exponents), self._amplitudes(exponents, linear)
            residual = self._y - design @ linear
            noise = self._assess(exponents, linear, np.empty(0, complex))
            settled, whiten = not (noise.whitener.shaking or whiten.shaking), noise.whitener
            if settled:
                break
        offsets = linear.reshape(len(self._y), -1)[:, -1]
        return _Solution(exponents, linear, amplitudes, offsets, residual, noise, noise.deviance + price(exponents))

    def _assess(self, exponents: Array, linear: Array, extra: Array) -> Noise:
        """Linearise about a solution, with further waves of the exponents `extra` left free."""
        design, amplitudes = self._design(exponents), self._amplitudes(exponents, linear)
        strongest = np.argsort(-self._energies(exponents, amplitudes))[:2]
        columns = (self._slopes(exponents, linear), design, self._design(extra, offset=False))
        shaking = Shaking(self._t, exponents[strongest], amplitudes[strongest], self._weights)
        return assess(self._weights, self._y - design @ linear, np.concatenate(columns, axis=2), shaking, self._floor())

    def _energies(self, exponents: Array, amplitudes: Array) -> Array:
        """Each mode's energy, less what the offset could stand in for, and what like modes cancel."""
        waves = _waves(exponents, self._t)
        parts = (waves[:, :, None] * (amplitudes / self._swing.T)).real
        own, unit = parts.var(axis=0).sum(axis=1), waves / np.linalg.norm(waves, axis=0)
        alike = np.abs(unit.conj().T @ unit) > 0.8
        return np.asarray(own * np.minimum((alike @ parts).var(axis=0).sum(axis=1) / (alike @ own + 1e-300), 1))

    def _describe(self, exponents: Array, noise: Noise) -> list[Mode]:
        amplitudes, residual = self._best.amplitudes, self._best.residual
        count, turning = len(exponents), np.flatnonzero(exponents.imag)
        places = [*range(count), *(count + turning)]
        covariance = np.zeros((2 * count, 2 * count))
        covariance[np.ix_(places, places)] = noise.covariance[: len(places), : len(places)]
        energies = self._energies(self._best.exponents, amplitudes)
        white = noise.whitener.meter(residual)
        covariance *= excess_near(white, exponents[energies.argmax()].imag * self._step * len(self._t) / math.tau)
        errors = np.sqrt(np.abs(np.diag(covariance))).reshape(2, count)
        for i in turning if noise is self._best.noise else ():
            for j in turning[turning < i]:
                _merge_errors(errors, covariance, exponents, int(i), int(j))
        shares = energies / (energies.sum() + 1e-300)
        columns = (exponents.real, errors[0], exponents.imag, errors[1])
        return [
            Mode(*(float(x[i]) / self.span for x in columns), float(np.abs(amplitudes[i]).max()), float(shares[i]))  # type: ignore[call-arg]
            for i in range(count)
        ]


def _merge_errors(errors: Array, covariance: Array, exponents: Array, i: int, j: int) -> None:
    """Mend the errors of two modes that may be one double root, where linear errors mean nothing.

    They are m ± √D, and the fit is linear in m and D. If D may be zero, the error must reach from each to m.
    """
    count, half = len(exponents), (exponents[i] - exponents[j]) / 2
    pick = np.zeros((2, 2, 2 * count))  # the mean and the half difference, each in rate and frequency
    for part in range(2):
        pick[:, part, part * count + i], pick[:, part, part * count + j] = 0.5, (0.5, -0.5)
    mean, difference = pick @ covariance @ pick.mT
    vector = np.array([half.real, half.imag])
    distance = math.sqrt(abs(vector @ np.linalg.pinv(difference) @ vector)) / 2  # of D from zero, in errors
    if distance < 3 and min(errors[0, i], errors[0, j]) > 0.08 * abs(half):  # one sharp mode needs no mending
        blur = abs(half) * max(1.0, 1 / math.sqrt(distance + 1e-2))
        errors[:, i] = errors[:, j] = np.sqrt(np.abs(np.diag(mean)) + (blur / 2) ** 2)
