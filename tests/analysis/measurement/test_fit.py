import math

import fit_coverage
import numpy as np
import pytest
import scipy.signal
from helpers import slow

from tdas.analysis import fit
from tdas.analysis.measurement.signals.reading import MOST_ROWS
from tdas.experiment import analyze
from tdas.records import Header, Recording

T = np.arange(0, 20, 0.01)


def noise(size, seed=0, count=T.size):
    return np.random.default_rng(seed).normal(0, size, count)


def ringing(t, rate=-0.4, omega=9.0):
    return np.exp(rate * t) * np.cos(omega * t + 1)


def assert_finds(found, rate=-0.4, omega=9.0, within=0.02):
    mode = found.measured
    assert abs(mode.rate - rate) < min(4 * mode.rate_error, within * abs(rate))
    assert mode.omega == pytest.approx(omega, abs=within * abs(rate))


@pytest.mark.slow
def test_intervals_cover_the_truth():
    misses = np.abs(np.concatenate(list(fit_coverage.coverage(range(42)).values())))
    assert (misses < 1.96).mean() >= 0.83  # 42 runs scatter by 4 %
    assert np.median(misses) > 0.3  # nor are the errors inflated


@pytest.mark.slow
def test_near_the_cramer_rao_bound():
    assert fit_coverage.efficiency(20) < 1.3


def test_the_weaker_of_two_modes_is_found_too():
    modes = fit(T, ringing(T) + 0.7 * ringing(T, -0.9, 12.0) + 3 + noise(1e-3)).modes
    assert [mode.exponent for mode in modes] == pytest.approx([-0.4 + 9j, -0.9 + 12j], abs=0.01)


def test_uneven_times_gaps_and_several_channels():
    t = np.sort(np.random.default_rng(1).uniform(0, 20, 600))
    values = np.column_stack(
        (ringing(t) + noise(0.01, 1, 600), 50 * ringing(t - 0.2) + noise(0.5, 2, 600), noise(9, 3, 600))
    )
    values[100:110, 0] = np.nan
    found = fit(t, values)
    assert_finds(found)
    assert found.measured.rate_error < 0.85 * fit(t, values[:, 0]).measured.rate_error


def test_the_window_starts_after_the_trigger_and_the_clipping():
    found = fit(T, np.clip(np.where(T > 4, 3 * ringing(T - 4), 0) + noise(0.003), -1, 1))
    assert_finds(found)
    assert 4 + math.log(3) / 0.4 - 0.4 < found.window[0] < 9


def test_growth_is_measured_before_it_saturates():
    found = fit(T, np.cos(9 * T) / np.sqrt(1 + 1e4 * np.exp(-1.2 * T)) + noise(1e-4))
    assert found.trend == "growing"
    assert_finds(found, 0.6)


def test_hum_is_not_the_leading_mode():
    assert_finds(fit(T, ringing(T) + 0.02 * np.sin(31 * T) + noise(0.002)))


def test_a_decay_that_does_not_oscillate():
    assert_finds(fit(T, 2 - np.exp(-0.4 * T) + noise(0.002)), omega=0.0)


def test_a_slow_decay_over_thousands_of_periods():
    t = np.arange(0, 2000, 0.05)
    assert_finds(fit(t, ringing(t, -1e-3) + noise(0.02, 0, len(t))), -1e-3)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2), slow(3)])
@pytest.mark.parametrize(
    "colour", [[1], [1, -0.95], [1, -2 * 0.98 * math.cos(0.2), 0.98**2]], ids=["white", "slow", "resonant"]
)
def test_noise_alone_gives_no_measurement(colour, seed):
    assert fit(T, scipy.signal.lfilter([1], colour, noise(1, seed, 3000))[1000:]).measured is None


def test_a_distorted_limit_cycle_is_steady():
    found = fit(T[:230], np.tanh(2 * np.sin(9 * T[:230])) + noise(1e-3, 0, 230))
    assert (found.trend, found.measured.omega) == ("steady", pytest.approx(9, rel=0.01))


def test_a_frequency_that_follows_the_amplitude_gives_the_small_signal_values():
    assert_finds(fit(T, np.exp(-0.4 * T) * np.cos(9 * T + 3 * np.exp(-0.4 * T)) + noise(1e-3)), within=0.08)


def test_a_chirp_is_not_passed_off_as_a_mode():
    found = fit(T, np.exp(-0.1 * T) * np.cos(9 * T + 0.3 * T**2) + noise(1e-3), whole=True)
    assert found.poor_model or found.measured is None


@pytest.mark.parametrize("values", [[], [1.0], np.ones(100), np.full(100, np.nan)])
def test_nothing_to_fit(values):
    assert fit(np.arange(len(values)), values).measured is None


def test_a_transient_is_found_deep_in_a_long_record():
    t = np.arange(4 * MOST_ROWS) * 0.02
    values = np.where(t > 15_000, ringing(np.abs(t - 15_000)), 0) + noise(0.003, 0, len(t))
    assert_finds(
        analyze(Recording(Header("capture", ["a"], ["V"]), {"time": t, "input": values[:, None]})).segments[0].fit
    )
