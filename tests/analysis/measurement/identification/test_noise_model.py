"""The noise model, on noise of a known kind."""

import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.identification.noise_model import NoiseModel

COUNT = 3000
WHITE = np.random.default_rng(0).normal(size=COUNT)


def fitted(noise, has_stalls=False):
    return NoiseModel.white(COUNT).refitted(noise, np.ones(COUNT), has_stalls)


def test_first_order_noise_is_whitened():
    noise = scipy.signal.lfilter([0.1], [1, -0.8], WHITE)
    model = fitted(noise)
    assert model.filter == pytest.approx([1, -0.8], abs=0.03)
    assert model.sigma == pytest.approx(0.1, rel=0.04)
    assert model.first_weight == pytest.approx(np.sqrt(1 - 0.8**2), abs=0.04)
    assert model.whiten(noise[:, None])[1:, 0] == pytest.approx(0.1 * WHITE[1:], abs=0.02)


def test_a_burst_is_weighted_down_only_after_a_stall():
    noise = WHITE.copy()
    noise[100] = 60
    assert fitted(noise).weights[100] == pytest.approx(1)
    assert fitted(noise, has_stalls=True).weights[100] < 0.1
