"""Differences between periods, on signals whose period and deviation are known."""

import math

import numpy as np
import pytest

from tdas.analysis.measurement.orbits.stroboscopic_map import StroboscopicMap

pytestmark = pytest.mark.filterwarnings("error")
TIME = np.arange(0, 10.5, 0.02)


@pytest.mark.parametrize("step", [0.02, 0.001])
def test_a_wrong_trial_period_is_a_shift_and_no_mismatch(step):
    time = np.arange(0, 10.5, step)
    seen = StroboscopicMap(time, 3 + np.sin(math.tau * time / 1.01), period=1.0)
    assert seen.own_period(5) == pytest.approx(1.01, abs=1e-4)
    assert seen.mismatch.max() < 1e-3  # the plain difference is 2π × 0.01 of the rms


def test_a_decaying_harmonic_gives_its_multiplier_and_size():
    seen = StroboscopicMap(TIME, np.sin(math.tau * TIME) + 0.01 * 0.8**TIME * np.sin(3 * math.tau * TIME), period=1.0)
    assert seen.mismatch[1:] / seen.mismatch[:-1] == pytest.approx(0.8, rel=1e-3)
    assert seen.mismatch[0] == pytest.approx(0.01 * (1 - 0.8) * 0.8 ** (seen.start + 0.5), rel=0.02)


@pytest.mark.parametrize(("subharmonic", "repeats"), [(0.02, True), (0.03, False)])
def test_two_turns_are_one_orbit_only_with_a_subharmonic(subharmonic, repeats):
    signal = 3 + np.sin(math.tau * TIME) + subharmonic * np.sin(math.pi * TIME)
    assert StroboscopicMap(TIME, signal, period=2.0).repeats_within(2) == repeats


def test_a_constant_signal_has_no_shift_and_no_mismatch():
    seen = StroboscopicMap(TIME, np.zeros(len(TIME)), period=1.0)
    assert not seen.shifts.any() and not seen.mismatch.any()
