"""Means of a record over short intervals of time, called cells, which may begin between two ticks.

An orbit's period is no whole number of ticks, and the signal comes near the orbit at any time. So the record is
integrated once, the integral is interpolated, and a cell's mean is the integral's rise over the cell's length. Each
tick's reading and force are taken to last from half a tick before it to half a tick after.
"""

import numpy as np
import scipy

from tdas.analysis.measurement.signals.record import Record
from tdas.base.arrays import Array, on_even_grid


class CellMeans:
    """The cells of one record. They must lie between the times `start` and `stop`.

    Each method takes the times at which cells begin, in an array of any shape, and the length of a `cell`, in s.
    """

    def __init__(self, record: Record) -> None:
        step, readings = record.step, record.with_readings()
        time, signal = on_even_grid(readings.time, readings.signal, step)
        edges = _edges(time, step)
        self.start, self.stop = float(edges[0]), float(edges[-1])

        # The signal is smooth, so a spline suits its integral. Without the offset, that stays small and precise.
        self._offset = float(signal.mean())
        integral = np.append(0, (signal - self._offset).cumsum() * step)
        self._signal_integral = scipy.interpolate.CubicSpline(edges, integral)

        # The force is constant between its edges, so straight lines are exact for its integral.
        self._force_edges = _edges(record.written, step)
        self._force_integral = np.append(0, (record.force * np.diff(self._force_edges)).cumsum())

    def signal(self, starts: Array, cell: float) -> Array:
        """The signal's mean over each cell."""
        rise = self._signal_integral(starts + cell) - self._signal_integral(starts)
        return np.asarray(rise / cell + self._offset)

    def slope(self, starts: Array, cell: float) -> Array:
        """The mean of the signal's time derivative over each cell."""
        rise = self._signal_integral(starts + cell, nu=1) - self._signal_integral(starts, nu=1)
        return np.asarray(rise / cell)

    def force(self, starts: Array, cell: float) -> Array:
        """The force's mean over each cell."""
        at_start = np.interp(starts, self._force_edges, self._force_integral)
        at_end = np.interp(starts + cell, self._force_edges, self._force_integral)
        return np.asarray((at_end - at_start) / cell)


def _edges(ticks: Array, step: float) -> Array:
    """Half a step before each tick, and half a step after the last."""
    return np.append(ticks, ticks[-1] + step) - step / 2
