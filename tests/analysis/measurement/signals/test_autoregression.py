import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.signals.autoregression import lagged, whitening_filter

WHITE = np.random.default_rng(0).normal(size=4000)


def test_lagged_puts_the_latest_value_first():
    assert lagged(np.arange(5), 2).tolist() == [[1, 0], [2, 1], [3, 2]]


@pytest.mark.parametrize("polynomial", [[1], [1, -0.8], [1, -1.2, 0.7]])
def test_the_filter_undoes_the_one_that_coloured_the_noise(polynomial):
    noise = scipy.signal.lfilter([1], polynomial, WHITE)
    assert whitening_filter(noise, 8, np.ones(4000)) == pytest.approx(polynomial, abs=0.03)


def test_samples_of_no_weight_do_not_count():
    noise = np.append(scipy.signal.lfilter([1], [1, -0.8], WHITE), 100 * WHITE)
    assert whitening_filter(noise, 8, np.repeat([1.0, 0.0], 4000)) == pytest.approx([1, -0.8], abs=0.03)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [np.zeros(100), np.arange(9.0)])
def test_silent_or_short_noise_is_left_alone(noise):
    assert whitening_filter(noise, 8, np.ones(len(noise))).tolist() == [1]
