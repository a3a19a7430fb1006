"""What a probe of random signs shows of a circuit that is still loud: whether it answers, how late, and in which phase.

A probe holds each sign for one chip, a fixed fraction of a period. There are three methods.

- `answer_lag` tests the connection, and needs no model. What the signal's own past does not predict is correlated with
  the probe. The signs were drawn at random, so without a connection any other order of them would correlate as well
  (a randomisation test).
- `impulse_resonance` finds the phase from the mean impulse response. A later reading is regressed on the signs in
  between, and on a polynomial of the readings before, which takes up the circuit's own motion (local projections;
  Jordà 2005).
- `arx_resonance` takes its place under control, where the force is no longer random. It predicts each reading from the
  readings and forces before (an ARX model; Ljung, System Identification, 1999).

Thresholds for which no reason is given were chosen on the simulated benches.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import PRECISION
from tdas.analysis.measurement.signals.autoregression import lagged
from tdas.analysis.measurement.signals.record import Record
from tdas.base.arrays import Array

CHIPS_PER_PERIOD = 8
"""How often a probe draws its sign. That reaches up to about four times the circuit's frequency."""
_HALF_PERIOD = CHIPS_PER_PERIOD // 2  # in chips
_NONLINEAR_LAGS = 3  # the latest readings, whose products enter the polynomial

_SHUFFLES = 200
_CONNECTED = 6.0  # standard deviations above the shuffles; their distribution is skewed, so this is about 1 in 1,000
_LONGEST_LAG = 3 * CHIPS_PER_PERIOD  # three periods
_CLIPPED_PERCENTILES = (2, 98)  # of the prediction errors, so that one jump of the circuit cannot decide
_ONSET = 0.3  # of the largest squared correlation: where the answer begins

_ARX_PER_PERIOD = 12  # samples
_ARX_LAGS = 10  # nearly a period
_ARX_SAMPLES_PER_LAG = 8  # at the least; each lag has two coefficients
_ARX_OCTAVES = 0.5  # how far a mode may lie from the expected frequency
_ARX_BANDWIDTH = 0.1  # over omega; added to each mode's damping, so that an undamped one is not infinitely strong


class Resonance(NamedTuple):
    """The mode x' = pole x + F(t - lag), y = Re(residue x). Any further latency is part of the residue's phase."""

    pole: complex
    residue: complex
    lag: float


class _Bins(NamedTuple):
    """The means of the signal and of the force over equal runs of ticks."""

    signal: Array
    force: Array
    ticks: int
    """In each bin."""
    step: float
    """The length of a bin, in s."""


def _binned(record: Record, step: float) -> _Bins:
    """In bins of about `step` s, and of at least one tick."""
    ticks = max(1, round(step / record.step))
    signal, force = record.binned(ticks)
    return _Bins(signal, force, ticks, ticks * record.step)


def _polynomial_of_past(signal: Array, lags: int) -> Array:
    """Regressors for signal[lags + k], in row k: the readings before, products of two or three of them, and a 1.

    The signal must not be constant.
    """
    past = lagged(signal / signal.std(), lags)
    latest = past.T[:_NONLINEAR_LAGS]
    products = [
        math.prod(factors) for degree in (2, 3) for factors in itertools.combinations_with_replacement(latest, degree)
    ]
    return np.column_stack((past, *products, np.ones(len(past))))


def answer_lag(record: Record, period: float) -> float | None:
    """How long the signal takes to answer a probe of random signs, roughly and in s.

    None if it does not answer, as a constant signal does not, or if the record is shorter than about three periods.
    """
    bins = _binned(record, period / CHIPS_PER_PERIOD)
    lags = min(_LONGEST_LAG, len(bins.signal) // 3)
    if lags < CHIPS_PER_PERIOD or np.ptp(bins.signal) == 0:
        return None
    errors = _prediction_errors(bins.signal - bins.signal.mean(), lags)
    signs = np.sign(bins.force - bins.force.mean())
    shuffles = np.random.default_rng(0).permuted(np.tile(signs, (_SHUFFLES, 1)), axis=1)

    def squared_correlation(probe: Array) -> Array:
        """At each lag, from 0 on."""
        return np.asarray((errors @ np.column_stack((probe[lags:], lagged(probe, lags)))) ** 2)

    actual = squared_correlation(signs)
    by_chance = np.array([squared_correlation(shuffle) for shuffle in shuffles])
    # A brief answer shows best in its strongest half period, and a ringing one in the sum over all lags.
    is_brief = _stands_out(_strongest_half_period(actual), _strongest_half_period(by_chance))
    is_ringing = _stands_out(actual.sum(), by_chance.sum(axis=1))
    if not (is_brief or is_ringing):
        return None
    onset = int(np.argmax(actual > _ONSET * actual.max()))
    return max(onset - 1, 0) * bins.step  # even without latency, a force shows only in the next bin


def _prediction_errors(signal: Array, first: int) -> Array:
    """What the period before does not predict of each reading from `first` on, clipped and less its mean."""
    past = _polynomial_of_past(signal, CHIPS_PER_PERIOD)[first - CHIPS_PER_PERIOD :]
    errors = signal[first:] - past @ np.linalg.lstsq(past, signal[first:])[0]
    errors = np.clip(errors, *np.percentile(errors, _CLIPPED_PERCENTILES))
    return np.asarray(errors - errors.mean())


def _strongest_half_period(by_lag: Array) -> Array:
    return np.asarray(scipy.ndimage.uniform_filter1d(by_lag, _HALF_PERIOD, axis=-1).max(axis=-1))


def _stands_out(statistic: Array, by_chance: Array) -> bool:
    """The randomisation test. Its null hypothesis is that the order of the signs makes no difference."""
    return bool(statistic >= by_chance.mean() + _CONNECTED * by_chance.std())


def impulse_resonance(record: Record, period: float, lag: float) -> Resonance:
    """The undamped mode of that period which best fits the answer to a probe, over a period from `lag` on.

    Its residue is zero for a constant signal.
    """
    bins, pole = _binned(record, period / CHIPS_PER_PERIOD), 1j * math.tau / period
    if np.ptp(bins.signal) == 0:
        return Resonance(pole, 0j, lag)
    first = round(lag / bins.step) + 1
    stop = first + round(period / bins.step)
    response = _impulse_response(bins, stop)[first:]
    # A mean force starts half a tick later than its mean reading, as it is held.
    wave = np.exp(pole * (np.arange(first, stop) * bins.step - record.step / 2 - lag))
    real, imaginary = np.linalg.lstsq(np.column_stack((wave.real, -wave.imag)), response)[0]
    return Resonance(pole, complex(real, imaginary), lag)


def _impulse_response(bins: _Bins, length: int) -> Array:
    """The answer to a unit impulse of the force, from 0 to `length` - 1 bins later."""
    # The circuit's own motion is taken from the half period that ends `length` bins before each reading.
    earlier = _polynomial_of_past(bins.signal - bins.signal.mean(), _HALF_PERIOD)[:-length]
    first = length + _HALF_PERIOD
    forces = np.column_stack((bins.force[first:], lagged(bins.force, first)))  # from the reading's own bin backwards
    coefficients = np.linalg.lstsq(np.hstack((forces, earlier)), bins.signal[first:])[0]
    return np.asarray(coefficients[:length] / bins.step)


def arx_resonance(record: Record, period: float, lag: float) -> Resonance | None:
    """The strongest mode within half an octave of a period, in an ARX model of the answer `lag` s later.

    None if there is no such mode, or if the record is too short.
    """
    bins, omega = _binned(record, period / _ARX_PER_PERIOD), math.tau / period
    shift = max(int(lag / bins.step) - 1, 0)  # in bins; one less than the lag, in case that is too long
    signal, force = bins.signal[shift:], bins.force[: len(bins.force) - shift]
    lags = min(_ARX_LAGS, len(signal) // _ARX_SAMPLES_PER_LAG)
    if lags < 2:  # too few for a pair of poles
        return None
    # A mean over several ticks already answers to the force of its own bin. A single reading comes before its force.
    numerator, denominator = _fit_arx(signal, force, lags, has_direct=bins.ticks > 1)

    z = np.roots(denominator).astype(complex)
    ratios = np.angle(z) / (omega * bins.step)
    z = z[(ratios > 2**-_ARX_OCTAVES) & (ratios < 2**_ARX_OCTAVES)]
    if not len(z):
        return None
    poles = np.log(z) / bins.step
    # A mode with the residue r has the residue r z step / 2 in z, less half a tick for the hold of the force.
    residues_in_z = np.polyval(numerator, z) / np.polyval(np.polyder(denominator), z)
    residues = 2 * residues_in_z / (z * bins.step) * np.exp(poles * record.step / 2)
    heights = np.abs(residues) / (np.maximum(-poles.real, 0) + _ARX_BANDWIDTH * omega)  # of the resonance peaks
    best = int(heights.argmax())
    rest_of_lag = lag - shift * bins.step
    return Resonance(complex(poles[best]), complex(residues[best] * np.exp(poles[best] * rest_of_lag)), lag)


def _fit_arx(signal: Array, force: Array, lags: int, has_direct: bool) -> tuple[Array, Array]:
    """The polynomials B(z) and A(z) of the model A y = B F + offset, each with its highest power first."""
    count = len(signal) - lags
    present_force = force[lags:] if has_direct else np.zeros(count)
    design = np.column_stack((lagged(signal, lags), present_force, lagged(force, lags), np.ones(count)))
    coefficients = np.linalg.lstsq(design, signal[lags:], rcond=PRECISION)[0]
    of_signal, of_force = coefficients[:lags], coefficients[lags:-1]
    return of_force, np.append(1.0, -of_signal)
