import numpy as np
import pytest

from tdas.analysis.measurement.signals.trace import checked_trace
from tdas.analysis.measurement.signals.transient_windows import find_windows

TIME = np.arange(4000) / 20  # in periods
NOISE = 1e-3 * np.random.default_rng(0).normal(size=4000)


def windows_of(amplitude, saturated=None):
    trace = checked_trace(TIME, amplitude * np.cos(2 * np.pi * TIME) + NOISE, saturated)
    return find_windows(trace, channel=0, period=1.0, quantum=0.0, cut=True)


def test_a_decay_is_over_when_it_is_within_twice_its_floor():
    (window,) = windows_of(np.exp(-TIME / 10) + 0.01)
    assert not window.grows
    assert window.levels == pytest.approx((1, 0.01), rel=0.1)
    assert window.over == pytest.approx(10 * np.log(100), rel=0.1)
    assert window.starts[0] == 0
    assert (np.diff(window.starts) > 0).all()
    assert max(window.starts[-1], window.over) < window.quiet


def test_a_growth_is_over_at_nine_tenths_of_its_plateau():
    (window,) = windows_of(1 / np.sqrt(1 + np.exp(-(TIME - 100) / 5)))  # the Stuart-Landau solution
    assert window.grows
    assert window.over == window.starts[0] == pytest.approx(100 - 5 * np.log(1 / 0.9**2 - 1), abs=0.5)
    assert (np.diff(window.starts) < 0).all()


def test_each_trigger_starts_a_decay():
    windows = windows_of(np.exp(-(TIME % 70) / 5))
    assert [window.starts[0] for window in windows if window.folds > 3] == pytest.approx([0, 70, 140], abs=1)


def test_a_window_starts_after_the_saturation():
    (window,) = windows_of(np.exp(-TIME / 10) + 0.01, saturated=TIME < 12)
    assert window.starts[0] == pytest.approx(12, abs=0.1)


@pytest.mark.filterwarnings("error")
def test_steady_and_constant_signals_have_no_window():
    assert windows_of(1.0) == []
    assert find_windows(checked_trace(TIME, np.ones(4000), None), channel=0, period=1.0, quantum=0.0, cut=True) == []
