"""A signal seen once a period: how each period differs from the one before.

The signal y is cut into pieces y_n of a trial period, which are all sampled at the same phases. An autonomous circuit
may slide along its orbit, and its own period need not be quite the trial period. Both shift one piece in time against
the next. So the difference is split into two parts by least squares,

    y_(n+1) - y_n = -s_n dy/dt + D_n.

The shift s_n is by how much the signal's own period is longer than the trial period. The deviation D_n vanishes on the
orbit, whatever its shape, and near the orbit it grows or decays with the Floquet multipliers.
"""

import numpy as np
import scipy

from tdas.base.arrays import Array, on_even_grid

# Denser readings are averaged down to between this many samples a period and twice as many. That saves time and lowers
# the noise, and still resolves 24 harmonics.
_SAMPLES_PER_PERIOD = 48
# A period is made of equal parts if less than this share of its rms differs between them. Chosen on the simulated
# benches.
_EQUAL_PARTS = 0.025


class StroboscopicMap:
    """The whole periods of a signal, counted back from its end. Times are in s.

    Entry n of `shifts`, `deviations` and `mismatch` compares period n + 1 with period n. A constant signal has no shift
    and no mismatch. A constant period that differs from the one before has an infinite mismatch.
    """

    start: float
    """When the first whole period begins."""
    periods: Array
    """The signal, as [period, phase]."""
    sizes: Array
    """The rms of each period about its mean."""
    shifts: Array
    """s_n."""
    deviations: Array
    """D_n, as [period, phase]."""
    mismatch: Array
    """The rms of each deviation, over that of the later of its two periods."""

    def __init__(self, time: Array, signal: Array, period: float) -> None:
        step = float(np.median(np.diff(time)))
        averaged = max(int(period / step / _SAMPLES_PER_PERIOD), 1)
        if averaged > 1:
            time, signal = on_even_grid(time, signal, step)
            time, signal = _block_means(time, averaged), _block_means(signal, averaged)
        count = int((time[-1] - time[0]) / period)
        phases = min(round(period / step / averaged), 2 * _SAMPLES_PER_PERIOD)
        self._trial_period = period
        self.start = float(time[-1] - count * period)

        grid = self.start + period * (np.arange(count)[:, None] + np.arange(phases) / phases)
        spline = scipy.interpolate.CubicSpline(time, signal)
        self.periods = spline(grid)
        self.sizes = self.periods.std(axis=1)
        self.shifts, self.deviations = _split_differences(self.periods, slopes=spline(grid, 1))
        self.mismatch = _mismatch(self.deviations, self.sizes[1:])

    def own_period(self, last: int) -> float:
        """The signal's own period, as a mean over the `last` so many shifts."""
        return self._trial_period + float(self.shifts[-last:].mean())

    def repeats_within(self, parts: int) -> bool:
        """Whether the last period is so many copies of a shorter one. Then its harmonics are multiples of `parts`."""
        power = np.abs(np.fft.rfft(self.periods[-1])) ** 2
        return bool(power[parts::parts].sum() > (1 - _EQUAL_PARTS**2) * power[1:].sum())


def _block_means(values: Array, size: int) -> Array:
    """The mean of each whole block of `size` values."""
    return np.asarray(values[: len(values) // size * size].reshape(-1, size).mean(axis=1))


def _split_differences(periods: Array, slopes: Array) -> tuple[Array, Array]:
    """The shifts s_n and the deviations D_n. The slope dy/dt is the mean of those in the two periods."""
    difference = np.diff(periods, axis=0)
    slope = (slopes[1:] + slopes[:-1]) / 2
    overlap, norm = (difference * slope).sum(axis=1), (slope**2).sum(axis=1)
    shifts = np.divide(-overlap, norm, out=np.zeros(len(norm)), where=norm > 0)
    return shifts, difference + shifts[:, None] * slope


def _mismatch(deviations: Array, sizes: Array) -> Array:
    rms = np.sqrt((deviations**2).mean(axis=1))
    if_constant = np.where(rms > 0, np.inf, 0.0)
    return np.asarray(np.divide(rms, sizes, out=if_constant, where=sizes > 0))
