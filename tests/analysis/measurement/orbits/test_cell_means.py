"""Means over cells, against integrals done by hand."""

import numpy as np
import pytest

from tdas.analysis.measurement.orbits.cell_means import CellMeans
from tdas.analysis.measurement.signals.record import Record

TIME = np.arange(1000) * 0.01


def test_the_means_of_a_sine_and_of_its_slope():
    signal = 7 + np.sin(TIME)
    signal[150] = np.nan
    means = CellMeans(Record(TIME, signal, 0 * TIME, 0 * TIME))
    starts, cell = np.array([1.2345, 4.0, 7.777]), 0.618
    assert means.signal(starts, cell) == pytest.approx(7 + (np.cos(starts) - np.cos(starts + cell)) / cell, abs=1e-5)
    assert means.slope(starts, cell) == pytest.approx((np.sin(starts + cell) - np.sin(starts)) / cell, abs=1e-5)


def test_a_force_lasts_from_half_a_tick_before_its_tick_to_half_a_tick_after():
    force = np.zeros(len(TIME))
    force[100] = 2.0
    means = CellMeans(Record(TIME, np.sin(TIME), force, 0 * TIME))
    assert means.force(np.array([0.895, 0.9, 0.95, 1.0, 1.005]), 0.1) == pytest.approx([0, 0.1, 0.2, 0.1, 0])
