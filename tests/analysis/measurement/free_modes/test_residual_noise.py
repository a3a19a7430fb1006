import numpy as np
import pytest
import scipy.signal

from tdas.analysis.measurement.free_modes.noise import correlation, excess_near, loudness_weights

WHITE = np.random.default_rng(0).normal(size=4000)


def test_the_correlation_of_first_order_autoregression():
    assert correlation(scipy.signal.lfilter([1], [1, -0.7], WHITE)[None]) == pytest.approx(0.7, abs=0.03)


def test_the_excess_is_the_filters_gain_over_its_mean():
    smoothed = np.convolve(WHITE, [1, 1])[None]  # its power is 2 + 2 cos ω: 4 at low frequencies, and 2 on average
    assert excess_near(smoothed, cycles=300) == pytest.approx(2, rel=0.15)
    assert excess_near(smoothed, cycles=1500) == 1


def test_weights_undo_noise_that_grows_with_the_amplitude():
    amplitude = np.exp(-np.linspace(0, 5, len(WHITE)))
    sigma = np.sqrt(1 + 100 * amplitude**2)
    weighted = loudness_weights(sigma * WHITE, amplitude) * sigma
    assert weighted == pytest.approx(weighted.mean(), rel=0.05)
    assert loudness_weights(WHITE, amplitude) == pytest.approx(1)


@pytest.mark.filterwarnings("error")
def test_silence_counts_as_white():
    silence = np.zeros(len(WHITE))
    assert (correlation(silence[None]), excess_near(silence[None], cycles=5)) == (0, 1)
    assert loudness_weights(silence, np.abs(WHITE)) == pytest.approx(1)
    assert loudness_weights(WHITE, silence) == pytest.approx(1)
