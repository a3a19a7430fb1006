"""What else is on a real signal: spikes, and steady lines such as mains hum.

A spike is a reading that its neighbours fail to foretell, by far more than they do for the readings around it.
A line is a peak of the periodogram that stands clear of the noise beside it, and whose amplitude and phase are the
same in every quarter of the record. Quiet parts count most, as a transient hides a line.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from tdas.analysis.measurement.least_squares import PRECISION, SIGNIFICANT
from tdas.analysis.measurement.signals.trace import MAD_TO_SIGMA, quantum, sines, strongest_period
from tdas.base.arrays import Array, on_even_grid
from tdas.base.units import show

_SPIKE = 8.0  # standard deviations; Gaussian noise gives 6 once in 10⁹, and the local scale is itself rough
_NEIGHBOURHOOD = 41  # samples, or bins of a spectrum: enough for a median that is good to a fifth
_FALSE_ALARM = 1e-6  # that noise alone gives a line, were its level known exactly
_STEADY = 0.2  # how far a line's quarters may differ: mains wanders a little in frequency, and so in phase
_FEWEST_CYCLES = 8  # two in each quarter; anything slower is a drift
_MOST_LINES = 4
_MAINS, _MAINS_TOLERANCE = (50.0, 60.0), 0.1  # in Hz; public grids keep to that nearly always


def spikes(time: Array, signal: Array) -> Array:
    """Which readings are spikes."""
    found, rows = np.zeros(len(time), bool), np.arange(len(time))
    least = max(quantum(signal), PRECISION * float(np.ptp(signal)))
    while len(rows) > _NEIGHBOURHOOD // 2 and found.sum() < len(time) / 10:
        t, y = time[rows], signal[rows]
        miss = np.pad(np.abs(_interpolation_error(t, y)), 2, "reflect")
        scale = np.maximum(MAD_TO_SIGMA * scipy.ndimage.median_filter(miss, _NEIGHBOURHOOD, mode="reflect"), least)
        there, back = np.diff(y)[:-1], -np.diff(y)[1:]  # a step or a corner goes on, and a spike comes back
        turns = np.pad(np.minimum(np.abs(there), np.abs(back)) * (there * back > 0), 1) > miss / 2
        new = turns & (miss > _SPIKE * scale) & (miss == scipy.ndimage.maximum_filter1d(miss, 5))
        if not new.any():
            break
        found[rows[new]] = True
        rows = rows[~new]  # and look again, for those that a larger one hid
    return found


def _interpolation_error(t: Array, y: Array) -> Array:
    """Each reading less the cubic through the two before it and the two after, per unit of noise."""
    offsets = (0, 1, 3, 4)
    gaps = [t[k : len(t) - 4 + k] - t[2:-2] for k in offsets]
    weights = [math.prod(other / (other - gap) for other in gaps if other is not gap) for gap in gaps]
    foretold = sum(weight * y[k : len(y) - 4 + k] for weight, k in zip(weights, offsets, strict=True))
    return np.asarray((y[2:-2] - foretold) / np.sqrt(1 + sum(weight**2 for weight in weights)))


@dataclass(frozen=True)
class Line:
    """A steady sine: Re(phasor exp(2πi frequency t)), with the frequency in Hz as sampled."""

    frequency: float
    phasor: complex
    mains: float | None
    """The mains frequency that would look like this at the record's sampling rate, if any."""

    def at(self, time: Array) -> Array:
        """Its values."""
        return np.asarray((self.phasor * np.exp(1j * math.tau * self.frequency * time)).real)

    def is_near(self, frequency: float) -> bool:
        """Whether it could be a circuit of that frequency, which control or a nonlinearity has detuned."""
        return 0.5 < self.frequency / frequency < 1.8

    def __str__(self) -> str:
        text = f"A steady line at {show(self.frequency, 'Hz')}, of amplitude {abs(self.phasor):.2g}, was set aside"
        if self.mains is None:
            return f"{text}."
        aliased = abs(self.frequency - self.mains) > _MAINS_TOLERANCE
        return f"{text}: that is where mains hum of {self.mains:g} Hz falls{', aliased' * aliased}."


def set_aside(time: Array, signal: Array, step: float, is_cycle: bool) -> tuple[Array, list[Line]]:
    """The signal without the lines that are foreign to the circuit, and those lines.

    A limit cycle is made of lines too. So but for mains hum, lines stay if the signal `is_cycle`, if they are the
    loudest thing in it, or if one lies near the frequency of what is.
    """
    lines = find_lines(time, signal, step)
    rest = signal - sum(line.at(time) for line in lines)
    if others := [line for line in lines if line.mains is None]:
        frequency = 1 / (step * strongest_period(on_even_grid(time, rest, step)[1]))
        loudest = np.ptp(rest) / 2 < max(abs(line.phasor) for line in others)
        if is_cycle or loudest or any(line.is_near(frequency) for line in others):
            lines = [line for line in lines if line.mains is not None]
    return signal - sum(line.at(time) for line in lines), lines


def find_lines(time: Array, signal: Array, step: float) -> list[Line]:
    """The steady lines of a signal that is sampled about every `step`."""
    lines: list[Line] = []
    grid, even = on_even_grid(time, signal, step)
    if len(grid) < 2 * _NEIGHBOURHOOD:
        return lines
    width = max(_NEIGHBOURHOOD, len(grid) // 20)
    even = even - scipy.ndimage.uniform_filter1d(even, 2 * width, mode="reflect")
    least = (PRECISION * np.ptp(signal)) ** 2 + quantum(signal) ** 2 / 12 + 1e-300
    tried: list[float] = []
    for _ in range(2 * _MOST_LINES):
        weights = 1 / (scipy.ndimage.maximum_filter1d(scipy.ndimage.uniform_filter1d(even**2, width), width) + least)
        frequency = _highest_peak(even, weights / weights.max(), grid[1] - grid[0], tried)
        if frequency is None or len(lines) == _MOST_LINES:
            break
        tried.append(frequency)
        if (phasor := _steady_phasor(grid, even, weights / weights.max(), frequency)) is not None:
            lines.append(Line(frequency, phasor, _mains(frequency, grid[1] - grid[0], grid[-1] - grid[0])))
            even = even - lines[-1].at(grid)
    return lines


def _highest_peak(signal: Array, weights: Array, step: float, tried: list[float]) -> float | None:
    """The frequency of the highest significant peak of the weighted periodogram, but for those tried."""
    count, span = len(signal), len(signal) * step
    tapered = signal * weights * np.minimum(10 * np.hanning(count), 1)
    power = np.abs(np.fft.rfft(tapered, 2 * count)) ** 2
    frequencies = np.fft.rfftfreq(2 * count, step)
    noise = scipy.ndimage.median_filter(power[::2], _NEIGHBOURHOOD, mode="mirror").repeat(2)[: len(power)] / math.log(2)
    power[(power < math.log(count / _FALSE_ALARM) * noise) | (frequencies * span < _FEWEST_CYCLES)] = 0
    for frequency in tried:
        power[np.abs(frequencies - frequency) * span < _NEIGHBOURHOOD / 4] = 0
    if not power.any():
        return None
    peak, roots, time = frequencies[power.argmax()], np.sqrt(weights), np.arange(count) * step

    def misfit(frequency: float) -> float:
        design = sines(frequency * time) * roots[:, None]
        return float(np.linalg.norm(signal * roots - design @ np.linalg.lstsq(design, signal * roots)[0]))

    bounds = (peak - 0.5 / span, min(peak + 0.5 / span, 0.5 / step))
    return float(scipy.optimize.minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-3 / span}).x)


def _steady_phasor(time: Array, signal: Array, weights: Array, frequency: float) -> complex | None:
    """The complex amplitude at a frequency, if three quarters of the record show it and none contradicts it."""
    design, roots = sines(frequency * time), np.sqrt(weights)
    whole = np.linalg.lstsq(design * roots[:, None], signal * roots, rcond=1e-3)[0]
    seen = 0
    for rows in np.array_split(np.arange(len(time)), 4):
        # Tapered, so that only the noise near this frequency counts, and not a strong oscillation elsewhere.
        taper = np.hanning(len(rows) + 2)[1:-1] * weights[rows]
        turned = taper * np.exp(-1j * math.tau * frequency * time[rows])
        left = np.abs(np.fft.fft(turned * (signal[rows] - design[rows] @ whole)))
        noise = np.median(np.roll(left, 8)[:17]) / math.sqrt(math.log(2))
        line = abs(turned @ (design[rows, :2] @ whole[:2]))
        if left[0] > _STEADY * line + SIGNIFICANT * noise:
            return None
        seen += line > 2 * noise
    return complex(whole[0], -whole[1]) if seen >= 3 else None


def _mains(frequency: float, step: float, span: float) -> float | None:
    for mains in _MAINS:
        alias = abs(mains - round(mains * step) / step)
        if abs(frequency - alias) < _MAINS_TOLERANCE + 0.1 / span:
            return mains
    return None
