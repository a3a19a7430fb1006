"""What is on a real signal but does not come from the circuit: spikes, and steady lines such as mains hum.

`spike_detection` and `spectral_lines` find them. A spike is always a disturbance. A line may be the circuit's own
limit cycle, and this module decides whether it is to be removed.
"""

import numpy as np

from tdas.analysis.measurement.signals.spectral_lines import Line, find_lines
from tdas.analysis.measurement.signals.trace import strongest_period
from tdas.base.arrays import Array, on_even_grid


def set_aside(time: Array, signal: Array, step: float, is_cycle: bool) -> tuple[Array, list[Line]]:
    """The signal without the lines that are foreign to the circuit, and those lines.

    `step` is the usual time between samples. Mains hum is always removed. The other lines stay in the signal if the
    caller knows that it is a limit cycle (`is_cycle`), or if they could be one.
    """
    lines = find_lines(time, signal, step)
    hum = [line for line in lines if line.mains is not None]
    others = [line for line in lines if line.mains is None]
    if others and (is_cycle or _could_be_limit_cycle(others, time, _without(lines, time, signal), step)):
        lines = hum
    return _without(lines, time, signal), lines


def _could_be_limit_cycle(lines: list[Line], time: Array, rest: Array, step: float) -> bool:
    """Whether one of the lines is larger than all the `rest` of the signal, or lies near the rest's frequency."""
    if max(abs(line.phasor) for line in lines) > np.ptp(rest) / 2:
        return True
    _, evenly_sampled = on_even_grid(time, rest, step)
    frequency = 1 / (step * strongest_period(evenly_sampled))
    return any(line.is_near(frequency) for line in lines)


def _without(lines: list[Line], time: Array, signal: Array) -> Array:
    return np.asarray(signal - sum(line.at(time) for line in lines))
