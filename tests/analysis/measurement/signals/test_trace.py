import numpy as np
import pytest

from tdas.analysis.measurement.signals import trace
from tdas.base.errors import InputError

ROWS = np.arange(2000)
NOISE = np.random.default_rng(0).normal(size=2000)
SINE = np.sin(2 * np.pi * ROWS / 37.3)


def test_unusable_samples_are_dropped_and_an_overrange_is_marked():
    time, values = np.arange(20.0), np.column_stack((np.ones(20), np.full(20, np.nan)))
    time[3], values[7, 0], values[12, 0] = time[2], np.nan, np.inf
    checked = trace.checked_trace(time, values, None)
    assert set(range(20)) - set(checked.time) == {3, 7, 12}
    assert checked.time[checked.saturated].tolist() == [13]


def test_times_out_of_order_are_refused():
    with pytest.raises(InputError, match="in order"):
        trace.checked_trace([0, 2, 1], [0, 0, 0], None)


def test_the_step_ignores_a_crowd_of_tiny_intervals():
    time = np.append(np.arange(100.0), 99 + 1e-6 * np.arange(1, 150))
    assert trace.checked_trace(time, time, None).step == 1


def test_averaging_multiplies_a_mode_by_a_constant():
    exponent = -0.002 + 0.1j
    averaged = trace.checked_trace(ROWS, np.exp(exponent * ROWS).real, None).averaged(3.5)
    assert averaged.time.tolist() == list(range(1, 1998, 3))
    factor = (1 + 2 * np.cosh(exponent)) / 3
    assert averaged.values[:, 0] == pytest.approx((factor * np.exp(exponent * averaged.time)).real)


def test_per_octave_a_drift_does_not_win():
    signal = SINE + ROWS / 300
    assert trace.strongest_period(signal) > 1000
    assert trace.strongest_period(signal, per_octave=True) == pytest.approx(37.3, rel=0.005)


def test_the_slope_shows_ringing_on_a_slower_drive():
    periods = trace.likely_periods(0.2 * SINE + np.sin(2 * np.pi * ROWS / 400) + 0.01 * NOISE)
    assert periods[:2] == pytest.approx([400, 37.3], rel=0.05)


def test_the_envelope_of_a_decay_on_an_offset_is_its_exponential():
    decay = np.exp(-ROWS / 1000)
    assert trace.envelope(5 + decay * SINE, 37.3) == pytest.approx(decay, rel=0.03)


def test_the_converters_step():
    assert trace.quantum(np.round(SINE * 50) / 50) == pytest.approx(0.02)
    assert trace.quantum(NOISE) == trace.quantum(np.ones(50)) == 0


def test_white_noise_is_told_from_the_signal_and_is_at_least_the_rounding():
    assert trace.white_noise(SINE + 0.01 * NOISE) == pytest.approx(0.01, rel=0.1)
    assert trace.white_noise(ROWS // 100) == pytest.approx(12**-0.5)


def test_clipping_is_told_from_a_rounded_peak():
    assert np.array_equal(trace.clipped(np.minimum(SINE, 0.8)), SINE >= 0.8)
    assert not trace.clipped(np.round(SINE * 100)).any()
