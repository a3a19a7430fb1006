"""Ring-downs that are no exact exponentials, against the closed forms of their envelopes."""

import math

import numpy as np
import pytest
import ring_downs

from tdas.analysis import fit
from tdas.analysis.measurement.free_modes.ring_down import analytic_signal, find_ring_down
from tdas.analysis.measurement.signals.trace import checked_trace

TIME = np.arange(0, 100, 0.05)  # in periods
NOISE = 1e-3 * np.random.default_rng(0).normal(size=len(TIME))
WAVE = np.cos(math.tau * TIME)


def test_the_analytic_signal_leaves_out_offset_and_harmonics():
    analytic = analytic_signal(3 + 2 * WAVE + np.cos(3 * math.tau * TIME), period=20)
    assert analytic[200:-200] == pytest.approx(2 * np.exp(1j * math.tau * TIME[200:-200]), abs=0.01)


def test_dry_friction_has_a_rate_that_grows_as_the_amplitude_falls():
    found = fit(TIME, (1 - 0.008 * TIME) * WAVE + NOISE)
    amplitudes, rates = np.array(found.backbone)[:, :2].T
    assert (found.trend, found.is_small_signal) == ("decaying", False)
    assert rates == pytest.approx(-0.008 / amplitudes, rel=0.03)
    assert np.abs(rates - found.measured.rate).max() <= 2.001 * found.measured.rate_error


def test_a_stiffening_spring_levels_off_at_its_small_signal_frequency():
    amplitude = np.exp(-0.04 * TIME)
    phase = math.tau * (TIME + 0.1 * (1 - amplitude**2) / 0.08)
    found = fit(TIME, amplitude * np.cos(phase) + NOISE)
    amplitudes, _, omegas = np.array(found.backbone)[:, :3].T
    assert omegas == pytest.approx(math.tau * (1 + 0.1 * amplitudes**2), rel=0.004)
    assert found.is_small_signal and found.amplitude_range[1] < 0.5
    assert found.measured.exponent == pytest.approx(-0.04 + 1j * math.tau, abs=0.03)
    assert found.measured.rate == pytest.approx(-0.04, rel=0.02)


def test_strikes_are_fitted_together():
    found = fit(TIME, np.exp(-0.06 * (TIME % 25)) * np.sin(math.tau * TIME) + NOISE)
    assert found.measured.rate == pytest.approx(-0.06, rel=0.01)
    assert found.backbone is None and "4 ring-downs were fitted together." in found.notes


def test_a_decay_that_is_stopped_by_hand_keeps_its_rate():
    ring = find_ring_down(checked_trace(TIME, np.exp(-0.01 * TIME) * WAVE * (TIME < 60) + NOISE, None), 0)
    assert 50 < ring.window[1] < 60


def test_a_channel_that_follows_the_square_of_another_is_not_taken():
    time = np.arange(0, 300, 0.05)
    swing = np.exp(-0.005 * time) * np.cos(math.tau * time)
    found = fit(time, np.column_stack((swing**2, swing + 0.01 * np.random.default_rng(0).normal(size=len(time)))))
    ((other, mode),) = found.others
    assert (found.channel, other) == (1, 0)
    assert (found.measured.rate, mode.rate) == pytest.approx((-0.005, -0.01), rel=0.02)


def test_a_drive_that_is_switched_off_leaves_a_ring_down():
    drive = WAVE * (TIME < 40)
    found = fit(TIME, np.column_stack((drive, np.exp(-0.05 * np.maximum(TIME - 40, 0)) * WAVE + NOISE)))
    assert (found.channel, found.measured.rate) == (1, pytest.approx(-0.05, rel=0.02))


@pytest.mark.parametrize("seed", range(10))
def test_records_that_do_not_decay_do_not_ring_down(seed):
    time, signal, _ = ring_downs.steady_record(seed)
    assert find_ring_down(checked_trace(time, signal, None), 0) is None
