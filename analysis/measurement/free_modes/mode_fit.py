"""Fitting the model of `modes` to one window.

Starting values come from a matrix pencil (Hua and Sarkar 1990), and generalised least squares refines them under the
noise model of `noise`. The model starts as one mode and an offset. Each round tries every further term, and keeps the
best if it passes the Bayesian information criterion.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tdas.analysis.measurement import least_squares
from tdas.analysis.measurement.free_modes.modes import WEAK, Mode, Terms, describe, energies
from tdas.analysis.measurement.free_modes.noise import (
    Noise,
    Shaking,
    Whitener,
    assess,
    correlation,
    excess_near,
    loudness_weights,
)
from tdas.analysis.measurement.least_squares import PRECISION, as_complex, price
from tdas.analysis.measurement.signals.trace import Trace, sines, strongest_period
from tdas.base.arrays import Array, on_even_grid

MOST_BEND = 2
"""Orders that the information criterion may choose. One more is kept for `cautious`."""
POOR = 0.3
"""Of the signal's rms: a fit that leaves so much describes something else."""
_MOST_SAMPLES = 4000
_SAMPLES_PER_MODE = 14  # a mode has four parameters, and the noise must still show
_PENCIL_DEPTH = 80  # five periods at the usual 16 samples each
_SEARCHED = 1.3  # on the criterion's price: each term was picked as the best of many
_FASTEST = 1.5  # e-folds from one sample to the next; a quicker mode is a single odd reading
_LINE_LIKE = 0.2  # of the energy: a mode below this does not lead if it hardly changes, or leads within its error


class _Solution(NamedTuple):
    terms: Terms
    theta: Array
    linear: Array  # [channel, column]
    residual: Array  # [channel, sample]
    noise: Noise
    score: float


class ModeFit:
    """Fits all channels of a trace on construction, with up to `max_modes`. `lines` are steady frequencies in Hz."""

    def __init__(self, trace: Trace, lines: Sequence[float], max_modes: int, *, plain: bool = False) -> None:
        """With `plain`, modes are the only terms that are tried."""
        self._lines = list(lines)
        self._load(trace)
        most = min(max_modes, max(1, len(self._t) // _SAMPLES_PER_MODE))
        with np.errstate(all="ignore"):
            pencil = self._pencil(self._y)
            starts = [self._poles(pencil, 2), self._poles(pencil, 1), self._spectral_peak(trace)]
            best = self._settle(*self._ranked([self._with_modes(Terms(()), poles) for poles in starts])[0][1:])
            while best.noise.variance > 3 * self._floor(best.noise.whitener.weights):
                if (richer := self._improved(best, most, plain)) is None:
                    break
                best = richer
            self._adopt(best)

    def _load(self, trace: Trace) -> None:
        self.start, self.span = float(trace.time[0]), trace.span
        self._step, self._mean = trace.step / self.span, trace.values.mean(axis=0)
        if len(trace.time) > _MOST_SAMPLES:  # thousands of periods: eight bursts spread over the window say as much
            firsts = np.linspace(0, len(trace.time) - _MOST_SAMPLES // 8, 8).astype(int)
            trace = trace.part(np.unique(firsts[:, None] + np.arange(_MOST_SAMPLES // 8)))
        self._t, self._y = (trace.time - self.start) / self.span, (trace.values - self._mean).T
        self._swing = np.abs(self._y).max(axis=1, keepdims=True) + 1e-300
        self._weights = np.sqrt(trace.counts / trace.counts.mean()) / self._swing

    def on(self, trace: Trace) -> "ModeFit":
        """The same terms, fitted to a part of the window."""
        other, terms = copy.copy(self), self.terms
        other._load(trace)
        exponents, bend, chirp = terms.unpack(self._best.theta)
        ratio = other.span / self.span
        with np.errstate(all="ignore"):
            other._adopt(other._settle(terms, terms.pack(exponents * ratio, bend / 2, chirp * ratio**2)))
        return other

    def cautious(self) -> "ModeFit":
        """With one more order of bend. A bias that is just too small to be detected is still larger than the error."""
        other, terms = copy.copy(self), self.terms._replace(bend=self.terms.bend + 1)
        with np.errstate(all="ignore"):
            other._adopt(self._settle(terms, terms.pack(*self.terms.unpack(self._best.theta))))
        return other

    @property
    def can_bend(self) -> bool:
        """Whether the amplitude changes enough, by e, for a bend to differ from another rate."""
        return bool(abs(self._best.theta[0]) > 1)

    @property
    def leader(self) -> Mode:
        """The rightmost mode that matters."""
        strongest = max(self.modes, key=lambda mode: mode.share)

        def matters(mode: Mode) -> bool:
            steady = abs(mode.rate) < 0.1 * abs(strongest.rate)
            vague = mode.rate - strongest.rate < 2 * mode.rate_error and mode.rate_error > 3 * strongest.rate_error
            return mode.share > (_LINE_LIKE if steady or vague else WEAK)

        return next(mode for mode in self.modes if mode is strongest or matters(mode))

    @property
    def is_on_bound(self) -> bool:
        """Whether the leader is as quick as the sampling lets a mode be, so that the true one may be quicker."""
        return abs(self.leader.rate) * self.span * self._step > 0.99 * _FASTEST

    @property
    def is_poor(self) -> bool:
        """Whether the residual is smooth, and either large or far larger at the loud end."""
        return self.correlation > 0.5 and self.misfit > (POOR / 10 if self.unevenness > 3 else POOR)

    def curve(self, time: Array) -> Array:
        """The fitted model of the first channel."""
        columns = self._columns(self.terms, self._best.theta, (time - self.start) / self.span)
        return np.asarray(columns @ self._best.linear[0] + self._mean[0])

    def _columns(self, terms: Terms, theta: Array, t: Array) -> Array:
        lines = [sines(frequency * self.span * t)[:, :2] for frequency in self._lines]
        return np.hstack((terms.columns(theta, t), *lines))

    def _design(self, terms: Terms, theta: Array) -> Array:
        single = self._columns(terms, theta, self._t)
        return single[None] if len(self._y) == 1 else np.kron(np.eye(len(self._y))[:, None, :], single)

    def _floor(self, weights: Array) -> float:
        return float(PRECISION * (weights * self._swing).mean()) ** 2

    def _price(self, terms: Terms) -> float:
        return _SEARCHED * price(terms.size(len(self._y)), self._y.size)

    def _refine(self, terms: Terms, theta: Array, whiten: Whitener, rounds: int) -> least_squares.Solution:
        data, pairs = whiten(self._y[..., None])[:, 0], sum(terms.turning)
        rest = len(theta) - terms.order  # a bend or a chirp of over a turn is no small correction
        high = np.repeat(
            [_FASTEST / self._step, 0.999 * math.pi / self._step, math.tau], [len(terms.turning), pairs, rest]
        )
        low = -high
        low[len(terms.turning) : terms.order] = 1e-2
        return least_squares.refine(
            lambda at: (whiten(self._design(terms, at)), data),
            theta,
            low,
            high,
            rounds,
            lambda at: whiten(terms.slopes(at.theta, self._t, at.linear.reshape(len(self._y), -1))),
        )

    def _ranked(
        self, starts: Sequence[tuple[Terms, Array]], weights: Array | None = None
    ) -> list[tuple[float, Terms, Array]]:
        """Each start after a few steps under white noise, with its score; the best first."""
        whiten, count, ranked = Whitener(self._weights if weights is None else weights), self._y.size, []
        for terms, theta in starts:
            found = self._refine(terms, theta, whiten, 4)
            score = count * math.log(found.cost + count * self._floor(whiten.weights)) + self._price(terms)
            ranked.append((score, terms, found.theta))
        return sorted(ranked, key=lambda entry: entry[0])

    def _improved(self, best: _Solution, most: int, plain: bool) -> _Solution | None:
        """The model with the one more term that helps most, if any passes the criterion."""
        ranked = self._ranked(
            [(best.terms, best.theta), *self._extensions(best, most, plain)], best.noise.whitener.weights
        )
        for _, terms, theta in ranked[:3]:
            if terms == best.terms:
                break
            if len(terms.turning) <= most and terms.is_plausible(theta):
                richer = self._settle(terms, theta)
                if richer.score < best.score and richer.terms.is_plausible(richer.theta):
                    return richer
        return None

    def _extensions(self, best: _Solution, most: int, plain: bool) -> Iterator[tuple[Terms, Array]]:
        terms, (exponents, bend, chirp) = best.terms, best.terms.unpack(best.theta)
        if len(exponents) < most:
            whole, left = self._pencil(self._y), self._pencil(best.residual)
            for more in (2, 1):
                yield self._with_modes(Terms(()), self._poles(whole, terms.order + more))
                yield self._with_modes(terms, np.append(exponents, self._poles(left, more)), bend, chirp)
        if plain:
            return
        richer = [terms._replace(baseline=terms.baseline + more) for more in (1, 2) if terms.baseline + more <= 2]
        if terms.bend < MOST_BEND and abs(exponents[0].real) > 1:
            richer.append(terms._replace(bend=terms.bend + 1))
        if exponents[0].imag > 2 * math.tau:  # two cycles at least
            richer += [terms._replace(chirp=True)] * bool(not terms.chirp and abs(exponents[0].real) < 3)
            richer += [terms._replace(harmonics=terms.harmonics + 2)] * (terms.harmonics < 5)
        for other in richer:
            yield other, other.pack(exponents, bend, chirp)

    @staticmethod
    def _with_modes(
        terms: Terms, exponents: Array, bend: Array | None = None, chirp: float = 0.0
    ) -> tuple[Terms, Array]:
        terms = terms._replace(turning=tuple((exponents.imag != 0).tolist()))
        return terms, terms.pack(exponents, np.empty(0) if bend is None else bend, chirp)

    def _settle(self, terms: Terms, theta: Array) -> _Solution:
        """Refine to the end, alternating with the noise model."""
        whiten = Whitener(self._weights)
        for rounds in (25, 8):
            found = self._refine(terms, theta, whiten, rounds)
            theta, linear = found.theta, found.linear.reshape(len(self._y), -1)
            residual = self._y - self._design(terms, theta) @ found.linear
            noise = self._assess(terms, found, residual)
            unchanged = not (noise.whitener.shaking or whiten.shaking) and np.allclose(
                noise.whitener.weights, whiten.weights
            )
            whiten = noise.whitener
            if unchanged:
                break
        strongest = np.argsort(-self._energies(terms, theta, linear))
        if strongest[0] and terms == Terms(terms.turning, baseline=terms.baseline):  # nothing hangs on the first yet
            return self._settle_sorted(terms, terms.unpack(theta)[0][strongest], noise, residual)
        return _Solution(terms, theta, linear, residual, noise, noise.deviance + self._price(terms))

    def _settle_sorted(self, terms: Terms, exponents: Array, noise: Noise, residual: Array) -> _Solution:
        terms, theta = self._with_modes(terms, exponents)
        found = self._refine(terms, theta, noise.whitener, 0)
        noise = self._assess(terms, found, residual)
        return _Solution(
            terms, theta, found.linear.reshape(len(self._y), -1), residual, noise, noise.deviance + self._price(terms)
        )

    def _assess(self, terms: Terms, found: least_squares.Solution, residual: Array) -> Noise:
        """The noise model, about one solution. Each channel is weighed by its own noise."""
        linear = found.linear.reshape(len(self._y), -1)
        exponents, amplitudes = terms.unpack(found.theta)[0], as_complex(linear, np.array(terms.turning)).T
        scatter = np.maximum(residual.std(axis=1, keepdims=True) / self._swing, PRECISION)
        weights = self._weights * np.exp(np.log(scatter).mean()) / scatter
        if scatter[0] > 100 * PRECISION:
            weights = weights * loudness_weights(
                residual[0], np.abs(terms.waves(found.theta, self._t) @ amplitudes[:, 0])
            )
        strongest = np.argsort(-self._energies(terms, found.theta, linear))[:2]
        shaking = Shaking(self._t, exponents[strongest], amplitudes[strongest], weights)
        jacobian = np.concatenate(
            (terms.slopes(found.theta, self._t, linear), self._design(terms, found.theta)), axis=2
        )
        return assess(weights, residual, jacobian, shaking, self._floor(weights))

    def _spectral_peak(self, trace: Trace) -> Array:
        even = trace.even(0)[1]
        third = max(len(even) // 3, 1)
        growth = 1.5 * math.log((even[-third:].std() + 1e-300) / (even[:third].std() + 1e-300))
        return np.array([complex(np.clip(growth, -20, 20), math.tau * (len(even) - 1) / strongest_period(even))])

    def _pencil(self, y: Array) -> Array:
        """The leading singular vectors of the data's Hankel matrix, with the offset projected out."""
        gaps = np.flatnonzero(np.diff(self._t) > 0.05 + 3 * self._step)  # between bursts
        rows = slice(gaps[0] + 1 if len(gaps) and gaps[0] > _PENCIL_DEPTH else None)
        channels = [on_even_grid(self._t[rows], channel[rows], self._step)[1] for channel in y / self._swing]
        depth = min(max(len(channels[0]) // 3, 3), _PENCIL_DEPTH)
        hankels = [sliding_window_view(channel[:_MOST_SAMPLES], depth) for channel in channels]
        hankel = np.vstack([part - part.mean(axis=0) for part in hankels])
        return np.asarray(np.linalg.eigh(hankel.T @ hankel)[1][:, ::-1])

    def _poles(self, vectors: Array, order: int) -> Array:
        z = np.linalg.eigvals(np.linalg.lstsq(vectors[:-1, :order], vectors[1:, :order])[0]).astype(complex)
        z = z[z.imag >= 0]
        return np.asarray((np.log(np.abs(z) + 1e-9) + 1j * np.angle(z) * (z.imag > 0)) / self._step)

    def _energies(self, terms: Terms, theta: Array, linear: Array) -> Array:
        return energies(terms.waves(theta, self._t), as_complex(linear, np.array(terms.turning)).T / self._swing.T)

    def _adopt(self, best: _Solution) -> None:
        self._best, self.terms = best, best.terms
        self.modes = sorted(self._describe(), key=lambda mode: -mode.rate)
        residual, whiten = best.residual, best.noise.whitener
        self.misfit = float(np.linalg.norm(residual / self._swing) / np.linalg.norm(self._y / self._swing))
        """The residual's rms over the signal's."""
        self.scatter = float(residual[0].std())
        """The residual's rms in the first channel."""
        quarters = np.array_split(residual[0, :: -1 if best.theta[0] > 0 else 1], 4)
        self.unevenness = math.sqrt((quarters[0] ** 2).mean() / ((quarters[-1] ** 2).mean() + 1e-300))
        """How much larger the residual is at the loud end than at the quiet one."""
        self.correlation = correlation(residual / self._swing)
        """Of neighbouring residuals."""
        self.wander = float((residual - whiten.meter(residual) / whiten.weights)[0].std())
        """The rms of the modes' random motion, in the first channel's unit."""
        modes = self.terms.columns(best.theta, self._t)[:, : self.terms.order] @ best.linear[:, : self.terms.order].T
        self.evidence = float((whiten((modes - modes.mean(axis=0)).T[..., None]) ** 2).sum() / best.noise.variance)
        """χ² of the modes against none."""

    def _describe(self) -> list[Mode]:
        terms, theta, linear, residual, noise, _ = self._best
        exponents, turning = terms.unpack(theta)[0], np.array(terms.turning)
        shares = self._energies(terms, theta, linear)
        cycles = exponents[shares.argmax()].imag * self._step * len(self._t) / math.tau
        covariance = noise.covariance[: terms.order, : terms.order] * excess_near(
            noise.whitener.meter(residual), cycles
        )
        values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
        moves = as_complex((vectors * np.sqrt(np.abs(values))).T, turning)
        amplitudes = np.abs(as_complex(linear, turning)).max(axis=0) * np.abs(terms.waves(theta, self._t)).max(axis=0)
        return describe(exponents / self.span, moves / self.span, amplitudes, shares / (shares.sum() + 1e-300))
