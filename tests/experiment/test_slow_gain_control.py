"""Waiting for a growth rate that comes back slowly, holding it meanwhile, and allowing for the circuit's noise."""

import dataclasses
import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy
from references import B, stepped_roots

from tdas.analysis.measurement.identification.plant_description import Identified
from tdas.controller import Control
from tdas.experiment.fixed_point.identifying import holding_setting, rounds_wanted
from tdas.experiment.fixed_point.recovery import (
    LONGEST_WAIT,
    Growth,
    agree,
    expected_growth,
    fit_recovery,
    has_changed,
    next_wait,
)
from tdas.experiment.fixed_point.rounds import ROUND_PERIODS
from tdas.experiment.fixed_point.trying import quiet_level
from tdas.experiment.steps.circuit import FreeMotion

OMEGA, RATE = 10 * math.pi, 100.0
PLANT = Identified(
    growth_rate=0.5,
    growth_rate_error=0.005,
    omega=OMEGA,
    omega_error=0.005,
    input_gain=1.0,
    input_gain_error=0.01,
    input_phase=0.0,
    input_phase_error=0.01,
    io_latency=0.0,
    io_latency_error=1e-4,
)
FREE = FreeMotion(period=0.2, amplitude=1.0, noise=1e-3)


def recovering(time_constant):
    return lambda time: 1 - 0.8 * math.exp(-time / time_constant)


def waited_for(rate_at, error):
    """The measurements that are made of a growth rate, with the waits that `next_wait` asks for."""
    history, time = [], 0.0
    while (wait := next_wait(history)) is not None:
        assert wait >= 0 and len(history) < 20
        time += wait + ROUND_PERIODS
        history.append(Growth(time, rate_at(time), error))
    return history


def test_measurements_of_one_growth_rate_seldom_disagree():
    draws = 1 + np.random.default_rng(0).normal(size=(4000, 2)) * [0.03, 0.04]
    share = np.mean([agree(Growth(0, one, 0.03), Growth(25, other, 0.04)) for one, other in draws])
    assert share == pytest.approx(math.erf(2.5 / math.sqrt(2)), abs=0.005)


def test_exact_measurements_agree_within_one_per_cent():
    assert [agree(Growth(0, rate, 1e-6), Growth(25, -1.0, 1e-6)) for rate in (-1.005, -1.02)] == [True, False]


@pytest.mark.parametrize("time_constant", [40, 150, 600])
@pytest.mark.parametrize("times", [(0, 50, 150), (0, 25, 75, 175, 375)])
def test_an_exponential_approach_is_fitted(time_constant, times):
    rate_at = recovering(time_constant)
    found = fit_recovery([Growth(time, rate_at(time), 0.01) for time in times])
    assert found.time_constant == pytest.approx(time_constant, rel=0.03)
    assert rate_at(times[-1]) + found.remaining == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("stray", [Growth(0, -5.0, 0.01), Growth(100, 0.0, 100.0)])
def test_neither_an_early_nor_a_vague_measurement_spoils_the_fit(stray):
    times = (25, 75, 175, 375) if stray.time == 0 else (25, 175, 375)
    history = sorted([stray, *(Growth(time, recovering(150)(time), 0.01) for time in times)])
    assert fit_recovery(history).time_constant == pytest.approx(150, rel=0.03)


def test_a_steady_circuit_is_measured_twice_with_no_wait():
    history = waited_for(lambda time: 1.0, 0.01)
    assert [one.time for one in history] == [ROUND_PERIODS, 2 * ROUND_PERIODS]
    assert not has_changed(history)


@pytest.mark.parametrize("time_constant", [30, 100, 400])
def test_the_waiting_lasts_until_the_growth_rate_is_back(time_constant):
    history = waited_for(recovering(time_constant), 0.01)
    assert has_changed(history)
    assert history[-1].rate == pytest.approx(1, abs=0.05)
    assert history[-1].time < 8 * time_constant


def test_a_growth_rate_that_never_rests_is_given_up_in_time():
    history = waited_for(lambda time: time / 100, 0.01)
    assert history[-1].time - history[0].time == pytest.approx(LONGEST_WAIT, abs=ROUND_PERIODS)


@pytest.mark.parametrize("rates", [(1, 0.8, 1), (0.8, 1, 1)])
def test_one_stray_measurement_is_no_slow_change(rates):
    assert not has_changed([Growth(time, rate, 0.01) for time, rate in zip((0, 25, 75), rates, strict=True)])


def test_the_expected_growth_bounds_a_recovery():
    rate_at = recovering(100)
    history = [Growth(time, rate_at(time), 0.0) for time in (0, 25)]
    assert rate_at(26) < expected_growth(history, 1) < rate_at(26) + 0.002
    assert expected_growth(history, 200) > rate_at(225)


def test_a_falling_or_single_growth_rate_is_expected_to_stay_within_two_errors():
    last = Growth(25, 1.0, 0.1)
    assert expected_growth([last], 100) == expected_growth([Growth(0, 2.0, 0.1), last], 100) == pytest.approx(1.2)


@pytest.mark.parametrize(("growth_rate", "error"), [(1.0, 0.03), (1.0, 0.045), (-2.0, 0.09)])
def test_the_fewest_rounds_are_added_that_bring_the_error_to_a_fortieth(growth_rate, error):
    more = rounds_wanted(dataclasses.replace(PLANT, growth_rate=growth_rate, growth_rate_error=error), done=3)
    assert error * math.sqrt(3 / (3 + more)) <= abs(growth_rate) / 40 < error * math.sqrt(3 / (2 + more))


@pytest.mark.parametrize(
    ("growth_rate", "error", "done", "more"),
    [(1, 0.01, 3, 0), (0, 0.005, 3, 0), (1, 0.1, 3, 9), (1, 1, 3, 33), (1, 1, 36, 0)],
)
def test_no_round_is_added_in_vain(growth_rate, error, done, more):
    assert rounds_wanted(dataclasses.replace(PLANT, growth_rate=growth_rate, growth_rate_error=error), done) == more


def decay(setting, growth_rate):
    a = np.array([[growth_rate, OMEGA], [-OMEGA, growth_rate]])
    return -stepped_roots(a, B, B.T, setting.gain, setting.delay, RATE)[0].real


def test_a_setting_is_kept_while_it_will_hold():
    hold = Control(2.0, 0.1)
    assert decay(hold, 1.0) > 0.5
    assert holding_setting(hold, PLANT, 1.0, RATE, math.inf) == hold


@pytest.mark.parametrize("hold", [Control(2.0, 0.1), Control(0.0, 0.1)])
def test_a_setting_that_will_fail_is_replaced_by_one_that_holds_now_and_then(hold):
    other = holding_setting(hold, PLANT, 3.0, RATE, math.inf)
    assert decay(hold, 3.0) < 0 < min(decay(other, 3.0), decay(other, PLANT.growth_rate))


def test_a_circuit_that_stays_stable_needs_no_gain():
    assert holding_setting(Control(0.0, 0.1), PLANT, -0.05, RATE, math.inf).gain == 0


@pytest.mark.parametrize(("growth_rate", "max_gain"), [(30.0, math.inf), (3.0, 2.0)])
def test_a_setting_is_kept_if_no_other_would_hold(growth_rate, max_gain):
    assert holding_setting(Control(2.0, 0.1), PLANT, growth_rate, RATE, max_gain) == Control(2.0, 0.1)


def level_for(circuit_noise, rate):
    return quiet_level(
        dataclasses.replace(PLANT, circuit_noise=circuit_noise), SimpleNamespace(rate=rate, oscillation_rate=None), FREE
    )


def test_the_quiet_level_is_three_times_the_amplitude_that_noise_keeps_up():
    tick, noise = 0.01, 0.08
    kicks = noise * math.sqrt(tick) * np.random.default_rng(0).normal(size=(100_000, 2)) @ [1, 1j]
    amplitude = np.abs(scipy.signal.lfilter([1], [1, -np.exp(complex(-4, OMEGA) * tick)], kicks))
    assert level_for(noise, -4.0) == pytest.approx(3 * np.sqrt(np.mean(amplitude**2)), rel=0.05)


def test_noise_excuses_neither_a_large_amplitude_nor_an_unstable_loop():
    assert level_for(10.0, -4.0) == pytest.approx(FREE.amplitude / 5)
    assert level_for(0.0, -4.0) == level_for(10.0, 0.0) == level_for(10.0, 1.0) == FREE.quiet
