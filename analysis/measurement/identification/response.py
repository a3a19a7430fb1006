"""A circuit's linear response to a known force, by the prediction-error method (Ljung, System Identification, 1999).

The model is in continuous time, so samples may be uneven. With the force F held between writes and late by L,

    x_i' = p_i x_i + F(t - L),    y = Re Σ r_i x_i + d F(t - L) + nonlinear terms + disturbances + noise.

- Each pole p_i is real or stands for a conjugate pair, and starts from a free state. The first is the oscillation.
- The nonlinear terms are the Taylor series of the first mode's equation and of the probe, in that mode's complex
  amplitude z, and a term for a drive that is not linear at small forces. Each group of them has a Gaussian prior as
  wide as the data allow, so that a nonlinearity which is just too small to be seen still counts in the errors.
- The disturbances are an offset that drifts, and steady lines.
- The noise is autoregressive, and may grow with the amplitude, as timing jitter makes it.

An unstable pole is integrated backwards in time, where it is stable. The true prediction errors are then larger than
the residuals by exp(Re p) per unit of time; with that factor the estimate has no bias in a closed loop.

The test for one more pole, or for d, is the Bayesian information criterion.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement import least_squares
from tdas.analysis.measurement.free_modes.noise import loudness_weights
from tdas.analysis.measurement.least_squares import PRECISION, as_complex, as_real, covariance_root, price
from tdas.analysis.measurement.signals.autoregression import whitening_filter
from tdas.analysis.measurement.signals.disturbances import Line, find_lines
from tdas.analysis.measurement.signals.record import Record, integrate
from tdas.analysis.measurement.signals.trace import FEWEST_SAMPLES, sines
from tdas.base.arrays import Array
from tdas.records.timing import stalled

MOST_STATES = 6
NUDGE = 1e-3
PER_PERIOD = 48
"""Readings are worth averaging down to so many; that changes the response by under 0.1 %."""
_PRIOR_WIDTHS = 4.5 / 3.0 ** np.arange(18)
"""Of a nonlinear coefficient, widest first. At the full amplitude a term of 1 is as strong as the oscillation."""
_ALLOWED = 3.0  # of -2 log likelihood above its least: a prior of that width is not ruled out, at about 90 %
_DIVERGED = 1.3  # times the amplitude before; a correction that large is no longer a small term
_FORGOTTEN = 20.0  # e-folds of power after which a starting state no longer matters
_LONGEST_NOISE = 24  # lags of the noise model: about a period
_FASTEST_GROWTH = 1.0  # over ω; no delayed feedback holds more


class Transfer(NamedTuple):
    """The linear part of the model, in SI units. Any field may have leading axes, for several models at once."""

    poles: Array
    residues: Array
    direct: Array
    latency: Array


class Response:
    """The model of one record, between the times in `pieces`. `omega` is a rough frequency of the circuit.

    Inside, time is in units of 1/omega, and the signal in units of `full`, at which nonlinearity is strong.
    """

    def __init__(self, record: Record, pieces: Sequence[tuple[float, float]], omega: float, full: float) -> None:
        self._record, self._omega, self._full = record, omega, full
        self._has_stalls = bool(stalled(record.latency, 1 / record.step).any())
        self._force_unit = float(np.std(record.force)) or 1.0
        self._writes = omega * (record.written - record.time[0])
        self._force = record.force[:, None] / self._force_unit
        self._theta, self._turning, self.has_direct = np.array([0.05, 1.0, 0.0]), np.array([True]), False
        self._whitening, self._widths, self._sigma = np.ones(1), np.empty(0), 1.0
        self._widest = 0  # which of the priors is the widest allowed
        self.lines: list[Line] = []
        self._use(pieces)
        self._z = np.zeros(len(self.time), complex)

    def _use(self, pieces: Sequence[tuple[float, float]]) -> None:
        time, signal, _, _ = self._record.with_readings()
        inside = np.array([(time >= start) & (time <= stop) for start, stop in pieces]).T
        rows = inside.any(axis=1)
        self.time, self.signal, self._inside = time[rows], signal[rows], inside[rows]
        self._t, self._y = self._omega * (self.time - self._record.time[0]), self.signal / self._full
        self._ends = np.array([self._t[piece][[0, -1]] for piece in self._inside.T]).T
        self._step = float(np.diff(self._ends, axis=0).sum() / len(self._t))
        self._weights = np.ones(len(self._t))

    @property
    def states(self) -> int:
        """The order of the model."""
        return len(self._turning) + int(self._turning.sum())

    def _poles(self, theta: Array) -> Array:
        return as_complex(theta, self._turning)

    def _problem(self, raw: bool = False) -> least_squares.Problem:
        """The columns are: the residues' parts, d, the free states' parts, the disturbances, the nonlinear terms."""
        t, turning, durations = self._t, self._turning, np.diff(self._ends, axis=0)
        disturbances = [np.ones_like(t), t - t.mean()]
        for line in self.lines:  # with a term for the error in its frequency
            pair = sines(line.frequency * self.time)[:, :2].T
            disturbances += [*pair, *pair * (t - t.mean())]
        dynamic, static, groups = self._nonlinear_terms() if len(self._widths) else (np.empty((len(t), 0)),) * 3
        priors = self._sigma / self._widths[groups.astype(int).ravel()]

        @functools.lru_cache(maxsize=2 * MOST_STATES)
        def driven(pole: complex, latency: float) -> Array:
            return integrate(pole, self._writes, self._force, t - latency)

        @functools.lru_cache(maxsize=2 * MOST_STATES)
        def free(pole: complex) -> Array:
            since = np.where(self._inside, t[:, None] - self._ends[int(pole.real > 0)], 0.0)
            return np.asarray(np.exp(pole * since) * self._inside)

        @functools.lru_cache(maxsize=2)
        def bent(pole: complex) -> Array:
            return integrate(pole, t, dynamic, t) if dynamic.size else dynamic

        def problem(theta: Array) -> tuple[Array, Array]:
            poles, latency = self._poles(theta), theta[-1]
            held = self._force[np.maximum(self._writes.searchsorted(t - latency - 1e-9) - 1, 0)]
            columns = np.column_stack(
                (
                    as_real(np.hstack([driven(pole, latency) for pole in poles]), turning),
                    held * self.has_direct,
                    *(as_real(free(pole), turns) for pole, turns in zip(poles, turning, strict=True)),
                    *disturbances,
                    as_real(bent(poles[0]), True),
                    static,
                    self._y,
                )
            )
            if raw:
                return columns[:, :-1], columns[:, -1]
            white = self._whiten(columns) * math.exp(_spreading(poles, durations) @ (1 + turning) / (2 * len(t)))
            known = np.zeros((len(priors) + 2, columns.shape[1]))
            known[2:, columns.shape[1] - 1 - len(priors) : -1] = np.diag(priors)
            known[0, self.states] = 1e-3 * self._sigma  # d, where it has no column
            known[1, -1] = self._sigma * latency / math.pi  # a latency of over half a period needs evidence
            rows = np.vstack((white, known))
            return rows[:, :-1], rows[:, -1]

        return problem

    def _nonlinear_terms(self) -> tuple[Array, Array, Array]:
        """What drives the first mode after each sample, what adds to the reading, and each real column's group."""
        z, w, power = self._z, self._z.conj(), np.abs(self._z) ** 2
        taylor = np.column_stack((power * z, z * z, power, w * w, z**3, power * w, w**3, power**2 * z))
        dynamic = np.hstack((np.vstack(((taylor[1:] + taylor[:-1]) / 2, taylor[-1:])), self._steps))
        static = np.column_stack((power, as_real(np.column_stack((z * z, z**3, power * z)), True)))
        resonant, quadratic, cubic, quintic, drive = range(5)
        of_dynamic = [resonant, *[quadratic] * 3, *[cubic] * 3, quintic, drive, drive]
        return dynamic, static, np.array([*of_dynamic * 2, quadratic, *[quadratic, cubic, cubic] * 2])

    def _small_force_terms(self, residue: complex) -> Array:
        """What a dead zone or a converter's steps add to the force: terms that level off at its smallest sizes."""
        force = self._force[np.maximum(self._writes.searchsorted(self._t - self._theta[-1] + self._step / 2) - 1, 0)]
        force = force - np.median(force)
        sizes = (np.percentile(np.abs(force), 40) + PRECISION) * np.array([0.3, 2.0])
        return np.asarray(10 * abs(residue) * sizes.max() * np.tanh(force / sizes))

    def _whiten(self, columns: Array) -> Array:
        order = len(self._whitening) - 1
        white = np.array(columns)
        for lag in range(1, order + 1):
            white[lag:] += self._whitening[lag] * columns[:-lag]
        # Until the filter has its full history, a sample is only as good as the unfiltered noise.
        white[:order] = columns[:order] * (self._first_weight if order else 1.0)
        return np.asarray(white * self._weights[:, None])

    def _bounds(self) -> tuple[Array, Array]:
        poles, pairs, nyquist = len(self._turning), int(self._turning.sum()), math.pi / self._step
        slowest = 3 / np.diff(self._ends, axis=0).max()  # a real pole slower than this is a drift
        low = [*[-nyquist] * poles, *[0.2] * pairs, 0.0]
        high = [*np.where(self._turning, _FASTEST_GROWTH, -slowest), *[0.9 * nyquist] * pairs, 3 * math.tau]
        return np.array(low), np.array(high)

    def _is_on_bound(self) -> bool:
        low, high = (bound[:-1] for bound in self._bounds())
        return bool(((self._theta[:-1] <= low) | (self._theta[:-1] >= high)).any())

    def _descend(self, rounds: int = 12) -> None:
        self._solution = least_squares.refine(self._problem(), self._theta, *self._bounds(), rounds)
        self._theta = self._solution.theta

    def _best_of(self, starts: Sequence[Array], keep: int) -> None:
        """Descend from those of the starting points that fit best as they are."""
        problem, (low, high) = self._problem(), self._bounds()
        ranked = sorted(starts, key=lambda theta: least_squares.project(problem, np.clip(theta, low, high)).cost)
        tried = [least_squares.refine(problem, theta, low, high, 8) for theta in ranked[:keep]]
        self._solution = min(tried, key=lambda solution: solution.cost)
        self._theta = self._solution.theta

    def begin(self, poles: Sequence[complex], longest_latency: float) -> None:
        """Fit a single mode, from the best of some guesses at its pole."""
        latencies = np.arange(0, longest_latency * self._omega, math.tau / 12)
        guesses = np.array(poles) / self._omega
        self._sigma = PRECISION
        self._best_of([np.array([p.real, p.imag, late]) for p in guesses for late in latencies], 3)
        self._update_noise()
        self._best_of([np.array([*self._theta[:2], late]) for late in (self._theta[-1], *latencies)], 2)
        self.fit(3)

    def fit(self, passes: int) -> None:
        """Alternate between the parameters, and the noise and nonlinear terms that follow from them."""
        for _ in range(passes):
            self._descend(6)
            self._rein_in()
            self._update_noise()
            self._update_nonlinearity()
        self._descend()
        self._rein_in()

    def _rein_in(self) -> None:
        """Narrow the priors while the series diverges: its terms then cancel, and z outgrows the signal."""
        while len(self._widths) and self._widest < len(_PRIOR_WIDTHS) - 1:
            z = self._first_mode(self._problem(raw=True)(self._theta)[0], self._solution.linear)
            if np.abs(z).max() < _DIVERGED * max(np.abs(self._z).max(), np.ptp(self._y) / 2):
                return
            self._widest += 1
            self._widths = np.minimum(self._widths, _PRIOR_WIDTHS[self._widest])
            self._descend(3)

    def _update_noise(self) -> None:
        design, y = self._problem(raw=True)(self._theta)
        linear = self._solution.linear
        self.residual = y - design @ linear
        terms = 2 * _DYNAMIC_TERMS + _STATIC_TERMS if len(self._widths) else 0
        taylor = [len(linear) - terms + k for k in range(terms) if k >= 2 * _DYNAMIC_TERMS or k % _DYNAMIC_TERMS < 8]
        self.distortion = float((design[:, taylor] @ linear[taylor]).std() * self._full)
        """The rms of the Taylor terms' part of the signal."""
        self._z = self._first_mode(design, linear)
        self._steps = self._small_force_terms(as_complex(linear, self._turning)[0])
        if not self.lines:
            self.lines = find_lines(self.time, self.residual, float(np.median(np.diff(self.time))))
            self.lines = [line for line in self.lines if not line.is_near(self._omega / math.tau)]
        left = self.residual - sum(line.at(self.time) for line in self.lines) * (design.shape[1] < self._columns())
        self._whitening = whitening_filter(left, _LONGEST_NOISE, self._weights)
        white = scipy.signal.lfilter(self._whitening, 1, left)
        self._first_weight = min(1.0, (white * self._weights).std() / ((left * self._weights).std() + 1e-300))
        self._weights = loudness_weights(white, np.abs(self._z))
        if self._has_stalls:  # a write whose time is not known is an unknown kick
            size = scipy.ndimage.uniform_filter1d(np.abs(white * self._weights), 3)
            self._weights = self._weights / np.maximum(size / (2 * np.median(size) + PRECISION), 1)
        self._sigma = max(float(self._whiten(left[:, None]).std()), PRECISION)

    def _columns(self) -> int:
        return int(self._problem(raw=True)(self._theta)[0].shape[1])

    def _first_mode(self, design: Array, linear: Array) -> Array:
        """z: the sum of all that passes through the first pole, with its imaginary part."""
        poles, pieces = len(self._turning), self._inside.shape[1]
        real = [0, *(self.states + 1 + np.arange(pieces))]
        imaginary = [poles, *(self.states + 1 + pieces + np.arange(pieces))]
        if len(self._widths):
            first = design.shape[1] - _STATIC_TERMS - 2 * _DYNAMIC_TERMS
            real += range(first, first + _DYNAMIC_TERMS)
            imaginary += range(first + _DYNAMIC_TERMS, first + 2 * _DYNAMIC_TERMS)
        return np.asarray((design[:, real] - 1j * design[:, imaginary]) @ (linear[real] + 1j * linear[imaginary]))

    def _jacobian(self) -> Array:
        problem = self._problem()
        self._solution = least_squares.project(problem, self._theta)
        return np.hstack((least_squares.slopes(problem, self._solution), problem(self._theta)[0]))

    def _update_nonlinearity(self) -> None:
        """Give each group of terms the widest prior that the marginal likelihood allows."""
        groups, count = self._nonlinear_terms()[2], len(self._t)
        if not len(self._widths):
            self._widths = np.full(groups.max() + 1, _PRIOR_WIDTHS[0])
        jacobian = self._jacobian()[: count + 2]
        others, terms = jacobian[:, : -len(groups)], jacobian[:, -len(groups) :]
        data = self._solution.residual[: count + 2] + terms @ self._solution.linear[-len(groups) :]
        root = covariance_root(others)
        both = np.column_stack((terms, data))
        both -= others @ (root @ (root.T @ (others.T @ both)))
        r = np.linalg.qr(both / self._sigma, mode="r")

        def deviance(widths: Array) -> float:
            prior = np.eye(len(groups), len(groups) + 1)
            diagonal = np.abs(np.diag(np.linalg.qr(np.vstack((r * np.append(widths[groups], 1), prior)), mode="r")))
            return float(2 * np.log(diagonal[:-1]).sum() + count * np.log(diagonal[-1] ** 2 + 1))

        best, widest = self._widths.copy(), self._widths.copy()
        for group in range(len(best)):
            scores = np.array([deviance(np.where(np.arange(len(best)) == group, w, best)) for w in _PRIOR_WIDTHS])
            best[group] = _PRIOR_WIDTHS[scores.argmin()]
            widest[group] = _PRIOR_WIDTHS[np.argmax(scores < scores.min() + _ALLOWED)]
        self._widths = np.minimum(widest, _PRIOR_WIDTHS[self._widest])

    def _score(self, rows: Array) -> float:
        """The information criterion over some rows. A pole costs its value, its residue and its free states."""
        parameters, count = self.states * (2 + self._inside.shape[1]) + self.has_direct, int(rows.sum())
        errors = self._solution.residual[: len(rows)][rows]
        priors = self._solution.residual[len(rows) :]
        return count * math.log(errors @ errors + priors @ priors + count * PRECISION**2) + price(parameters, len(rows))

    def enriched(self, until: float = math.inf) -> "Response":
        """This model, with as many more poles and a direct term as the samples up to a time ask for."""
        best, rows = self, self.time <= max(until, self.time[min(FEWEST_SAMPLES, len(self.time) - 1)])
        while True:
            room = min(MOST_STATES, rows.sum() // FEWEST_SAMPLES) - best.states
            rivals = [best._with_pole(turns) for turns in (False, True) if room > turns]
            rivals = [rival for rival in rivals if not rival._is_on_bound()]
            rivals += [] if best.has_direct else [best._with_direct()]
            rival = min(rivals, key=lambda model: model._score(rows), default=best)
            if not rival._score(rows) < best._score(rows):
                return best
            best = rival
            best.fit(2)

    def _with_direct(self) -> "Response":
        other, ticks = copy.copy(self), self._step * np.arange(-2, 3)
        other.has_direct = True
        other._best_of([np.append(self._theta[:-1], self._theta[-1] + shift) for shift in ticks], 1)
        return other

    def _with_pole(self, turns: bool) -> "Response":
        other, poles, latency = copy.copy(self), self._poles(self._theta), self._theta[-1]
        other._turning = np.append(self._turning, turns)
        if turns:
            guesses = [(complex(-0.05, ratio) * poles[0].imag, latency) for ratio in np.geomspace(0.45, 3.0, 12)]
        else:  # a quick pole has been standing in as latency
            guesses = [
                (-rate, late) for rate in np.geomspace(0.05, 5, 6) for late in {latency, max(latency - 1 / rate, 0)}
            ]
        other._best_of([np.append(as_real(np.append(poles, p).conj(), other._turning), late) for p, late in guesses], 1)
        return other

    @property
    def fitted(self) -> Array:
        """The model's values at `time`."""
        return np.asarray(self.signal - self.residual * self._full)

    @property
    def innovations(self) -> Array:
        """The prediction errors, over their standard deviation."""
        errors = self._solution.residual[: len(self._t)]
        return np.asarray(errors / max(errors.std(), PRECISION))

    @property
    def amplitude(self) -> Array:
        """Of the first mode, at `time`."""
        return np.asarray(np.abs(self._z) * self._full)

    def transfers(self) -> Transfer:
        """The best model, followed by one for each independent error, which is off by `NUDGE` times that error."""
        jacobian, count = self._jacobian(), len(self._theta) + self.states + 1
        freedom = max(len(self._t) - len(self._theta) - self.states * (1 + self._inside.shape[1]) - 4, 1)
        noise = math.sqrt(self._solution.cost / freedom + PRECISION**2)
        if self.has_direct:  # within one tick, and only there, latency can be traded for the direct term exactly
            known = np.eye(1, jacobian.shape[1], len(self._theta) - 1) * noise / np.median(np.diff(self._writes))
            jacobian = np.vstack((jacobian, known))
        root = covariance_root(jacobian)[:count] * noise
        moves = np.vstack((np.zeros(count), np.linalg.qr(root.T, mode="r")))
        values = np.append(self._theta, self._solution.linear)[:count] + NUDGE * moves
        theta, linear = values[:, : len(self._theta)], values[:, len(self._theta) :]
        gain = self._full / self._force_unit
        return Transfer(
            self._poles(theta) * self._omega,
            as_complex(linear, self._turning) * gain * self._omega,
            linear[:, -1] * gain * self.has_direct,
            theta[:, -1] / self._omega,
        )


_DYNAMIC_TERMS, _STATIC_TERMS = 10, 7


def _spreading(poles: Array, durations: Array) -> Array:
    """For each pole, what its unknown starting states add to -2 log likelihood: Σ ln[(exp(x) - 1)/x], x = 2 Re p T."""
    x = np.maximum(2 * poles.real[:, None] * durations, -_FORGOTTEN) + 1e-9
    return np.asarray((np.maximum(x, 0) + np.log(-np.expm1(-np.abs(x)) / np.abs(x))).sum(axis=1))
