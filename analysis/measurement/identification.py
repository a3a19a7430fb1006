"""The focus behind recorded inputs and outputs: growth rate, frequency, input gain and phase, and latency.

The model is z' = Λ z + g u(t - L) + b |z|² y with y = Re z + offset. The record is cut into windows, each
with a free initial state, so that an unstable plant cannot run away from the data and noise in the circuit
does not pile up. Given Λ and L, everything else is linear.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.model import Model
from tdas.analysis.plant import Plant
from tdas.base.arrays import Array, on_even_grid
from tdas.base.errors import NoSolutionError
from tdas.base.units import show
from tdas.records.timing import stalled


class Record(NamedTuple):
    """An unbroken stretch: the signal at each time, and the force that was written `latency` later and held."""

    time: Array
    signal: Array
    force: Array
    latency: Array

    def sound(self) -> "Record":
        """Without the ticks that stalled."""
        if len(self.time) < 2:
            return self
        keep = ~stalled(self.latency, 1 / float(np.median(np.diff(self.time))))
        return Record(*(column[keep] for column in self))


@dataclass(frozen=True)
class Identified:
    """The keys of a `[plant]` table for one input and one output, each with one standard error. SI units."""

    growth_rate: float
    growth_rate_error: float
    omega: float
    omega_error: float
    input_gain: float
    input_gain_error: float
    input_phase: float
    input_phase_error: float
    io_latency: float
    io_latency_error: float

    def model(self, loop_rate: float) -> Model:
        """This plant in a loop of that rate."""
        plant = Plant.focus(self.growth_rate, self.omega, "single", self.input_gain, self.input_phase)
        return Model(plant, loop_rate=loop_rate, io_latency=self.io_latency)


def _analytic(time: Array, y: Array) -> Array:
    """The analytic signal. The Hilbert transform needs an even grid, which missed ticks break."""
    grid, even = on_even_grid(time, y, float(np.median(np.diff(time))), smooth=True)
    z = scipy.signal.hilbert(even, scipy.fft.next_fast_len(2 * len(grid)))[: len(grid)]
    return np.asarray(y + 1j * scipy.interpolate.CubicSpline(grid, z.imag)(time))


class _Problem:
    def __init__(self, records: Sequence[Record], centre: float, window: float, period: float) -> None:
        self._windows = []
        self.has_stalls = False
        for record in records:
            switched = record.time + record.latency - np.median(record.latency)
            time, signal, _, _ = record.sound()
            self.has_stalls |= len(time) < len(record.time)
            usable = np.flatnonzero((time > time[0] + 0.7 * period) & (time < time[-1] - 0.7 * period))
            pieces = max(1, round((time[-1] - time[0]) / window))
            if len(usable) <= 12 * pieces:
                continue
            y = signal - centre
            z = _analytic(time, y)
            for rows in np.array_split(usable, pieces):
                start = time[rows[0]]
                self._windows.append((time[rows] - start, y[rows], z[rows], switched - start, record.force))
        if not self._windows:
            raise NoSolutionError(
                "There are too few readings in a period to identify the circuit. It takes about 10: set loop.rate to "
                f"{show(10 / period, 'Hz')} or more if the loop can keep that, or slow the circuit.",
                "too few readings",
            )
        self._weights = np.ones(len(self._windows))

    def discount_outliers(self, pole: complex, latency: float) -> bool:
        """Weigh down the windows that fit far worse than most, as after a stall. Return whether there were any."""
        sizes = np.array([left.std() for left in self.residuals(pole, latency)[0]]) / self._weights + 1e-300
        self._weights = np.minimum(2.5 * np.median(sizes) / sizes, 1.0) ** 2
        return bool(self._weights.min() < 1)

    def residuals(self, pole: complex, latency: float) -> tuple[list[Array], Array, list[Array]]:
        """Per window the residual; the shared linear coefficients; and per window their columns."""
        blocks = []
        for (t, y, z, switched, force), weight in zip(self._windows, self._weights, strict=True):
            wave = np.exp(pole * t)
            # ∫ exp(Λ(t - s)) u(s - L) ds from 0 to t, exactly, for a force that is held between switches.
            low = max(switched.searchsorted(-latency, "right") - 1, 0)
            edges = np.append(0.0, switched[low + 1 : switched.searchsorted(t[-1] - latency)] + latency)
            levels, decay = force[low : low + len(edges)], np.exp(-pole * edges)
            sums = np.append(0, np.cumsum(levels[:-1] * -np.diff(decay)))
            last = edges.searchsorted(t, "right") - 1
            driven = (wave * (sums[last] + levels[last] * decay[last]) - levels[last]) / pole
            bent = wave * scipy.integrate.cumulative_trapezoid(np.abs(z) ** 2 * z / wave, t, initial=0)
            waves = np.column_stack((driven, bent, z**2, z**3))  # the last two take up harmonics
            columns = np.column_stack((waves.real, -waves.imag, np.ones(len(t)), y))
            own = np.linalg.qr(np.column_stack((wave.real, wave.imag)))[0]
            blocks.append(weight * (columns - own @ (own.T @ columns)))
        stacked = np.vstack(blocks)
        sizes = np.linalg.norm(stacked[:, :-1], axis=0) + 1e-300
        linear = np.linalg.lstsq(stacked[:, :-1] / sizes, stacked[:, -1])[0] / sizes
        return (
            [block[:, -1] - block[:, :-1] @ linear for block in blocks],
            linear,
            [block[:, :-1] for block in blocks],
        )


def identify(records: Sequence[Record], centre: float, omega: float, growth_rate: float, periods: float) -> Identified:
    """Fit from rough values of ω and λ, in windows of so many periods. `centre` is the signal at the fixed point.

    Weak priors (λ within 0.15 ω of its rough value, L under half a period) decide what the data leave open.
    """
    period = math.tau / omega
    problem = _Problem(records, centre, periods * period, period)
    prior, widths = np.array([growth_rate / omega, 1.0, 0.03]), np.array([0.15, 0.3, 0.5])

    def parts(x: Array) -> tuple[list[Array], Array, list[Array]]:
        return problem.residuals(complex(x[0], x[1]) * omega, x[2] * period)

    def residual(x: Array) -> Array:
        return np.concatenate(parts(x)[0])

    def refined(start: Array) -> Array:
        left = residual(start)
        weight = np.linalg.norm(left) / math.sqrt(_independent(left))  # the priors count as three measurements
        bounds = ([-3 / periods, 0.5, 0.0], [2 / periods, 1.5, 3.0])
        cost = lambda x: np.append(residual(x) / (weight + 1e-300), (x - prior) / widths)  # noqa: E731
        return np.asarray(
            scipy.optimize.least_squares(
                cost, np.clip(start, *bounds), bounds=bounds, x_scale=[1, 1, 10], xtol=1e-6, max_nfev=30
            ).x
        )

    x = refined(prior)
    trials = [np.array([*x[:2], lag]) for lag in (x[2], 0.05, 0.1, 0.15, *np.arange(0.2, 2.5, 0.15))]
    costs = [float((residual(trial) ** 2).sum()) for trial in trials]
    costs[4:] = [cost / 0.8 for cost in costs[4:]]  # a long latency needs clear evidence
    x = refined(trials[int(np.argmin(costs))])
    for _ in range(2 if problem.has_stalls else 0):
        if problem.discount_outliers(complex(x[0], x[1]) * omega, x[2] * period):
            x = refined(x)

    lefts, linear, columns = parts(x)
    left = np.concatenate(lefts)
    slopes = np.column_stack([(residual(x + step) - left) / 1e-6 for step in 1e-6 * np.eye(3)])
    own = _covariance(slopes, lefts, np.diag(widths**-2.0))
    moves = np.column_stack([(parts(x + step)[1] - linear) / 1e-6 for step in 1e-6 * np.eye(3)])
    shared = _covariance(np.vstack(columns), lefts, 0.0) + moves @ own @ moves.T
    # The plant's z is x + iy, which turns the other way round than exp(Λt).
    gain = complex(linear[0], -linear[4])
    along = np.array([[linear[0], linear[4]], [-linear[4], linear[0]]]) / (abs(gain) + 1e-300)
    size_error, turn_error = np.sqrt(np.abs(np.diag(along @ shared[np.ix_([0, 4], [0, 4])] @ along.T)))
    # The cubic term is only a likeness of the true nonlinearity. In simulations that costs up to a percent.
    errors = np.hypot(np.sqrt(np.abs(np.diag(own))), [0.007 * x[0], 0.004 * x[0], 5e-4])
    size_error = math.hypot(size_error, 0.003 * abs(gain))
    values = (
        *(x[0] * omega, errors[0] * omega, x[1] * omega, errors[1] * omega),
        *(abs(gain), size_error, cmath.phase(gain), min(turn_error / (abs(gain) + 1e-300), math.pi)),
        *(round(x[2], 5) * period, errors[2] * period),
    )
    return Identified(*map(float, values))


def _independent(left: Array) -> float:
    """How many independent values a residual holds."""
    lag = float(np.clip((left[1:] @ left[:-1]) / (left @ left + 1e-300), 0, 0.98))
    return len(left) * (1 - lag) / (1 + lag)


def _covariance(columns: Array, lefts: Sequence[Array], prior: Array | float) -> Array:
    """The larger of two estimates: from the residual's size, and from the scatter between windows."""
    left = np.concatenate(lefts)
    variance = left @ left / _independent(left) + 1e-300
    information = columns.T @ columns + variance * prior
    sizes = np.sqrt(np.diag(information)) + 1e-150
    inverse = np.linalg.pinv(information / np.outer(sizes, sizes), hermitian=True) / np.outer(sizes, sizes)
    scores = np.add.reduceat(columns * left[:, None], np.cumsum([0, *map(len, lefts[:-1])])) @ inverse
    plain, scattered = variance * inverse, scores.T @ scores * len(lefts) / max(len(lefts) - 3, 1)
    stretch = np.sqrt(np.maximum(np.diag(scattered) / (np.diag(plain) + 1e-300), 1))
    return np.asarray(plain * np.outer(stretch, stretch))
