import numpy as np
import pytest

from tdas.analysis.measurement.signals.spike_detection import spikes

RANDOM = np.random.default_rng(0)
TIME = np.arange(500) + RANDOM.uniform(-0.3, 0.3, 500)
SINE = np.sin(TIME / 5) + 1e-3 * RANDOM.normal(size=500)


def test_spikes_far_smaller_than_the_signal_are_found_on_uneven_times():
    signal = SINE.copy()
    signal[[100, 300]] += [0.4, -0.4]
    assert np.flatnonzero(spikes(TIME, signal)).tolist() == [100, 300]


def test_a_large_spike_does_not_hide_a_small_one():
    signal = SINE.copy()
    signal[[100, 102]] += [50, 1]
    assert np.flatnonzero(spikes(TIME, signal)).tolist() == [100, 102]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("signal", [SINE, SINE + 5 * (TIME > 250), np.round(0.51 * SINE), np.ones(500)])
def test_noise_steps_rounding_and_silence_are_no_spikes(signal):
    assert not spikes(TIME, signal).any()
