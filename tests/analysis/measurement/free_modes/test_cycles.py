import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.cycles import find_cycle, mismatch
from tdas.analysis.measurement.signals.trace import checked_trace

T = np.arange(0, 20, 0.02)


def cycle_of(signal):
    return find_cycle(checked_trace(T, signal, None), 0)


def test_the_mismatch_agrees_with_its_definition():
    y = np.random.default_rng(0).normal(size=50)
    y -= y.mean()
    direct = [((y[lag:] - y[:-lag]) ** 2).mean() / (2 * y.var()) for lag in range(1, 20)]
    assert mismatch(y, np.arange(1, 20)) == pytest.approx(direct)


def test_period_and_drift():
    cycle = cycle_of(np.exp(-0.002 * T) * np.cos(9 * T))
    assert cycle.period == pytest.approx(2 * np.pi / 9, rel=1e-4)
    assert cycle.mode.rate == pytest.approx(-0.002, rel=0.02)


def test_a_subharmonic_doubles_the_period_but_not_the_strongest_frequency():
    cycle = cycle_of(np.cos(9 * T) + 0.2 * np.cos(4.5 * T))
    assert (cycle.period, cycle.mode.omega) == pytest.approx((4 * np.pi / 9, 9), rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_neither_silence_nor_a_sweep_is_a_cycle():
    assert cycle_of(np.zeros(len(T))) is None
    assert cycle_of(np.cos(5 * T + 0.3 * T**2)) is None
