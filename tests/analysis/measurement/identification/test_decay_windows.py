"""The envelope and the windows of a damped cosine."""

import numpy as np
import pytest

from tdas.analysis.measurement.identification.decay_windows import Envelope, decay_windows

TIME = np.arange(0, 80, 0.05)


def envelope(rate):
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(TIME))
    return Envelope.of(TIME, 5 + np.exp(-rate * TIME) * np.cos(2 * np.pi * TIME) + noise, period=1.0)


def test_a_quick_decay_is_told_from_a_slow_one():
    assert envelope(0.6).is_quick()
    assert not envelope(0.25).is_quick()


def test_each_window_starts_a_half_life_later():
    starts = [window[0][0] for window in decay_windows(envelope(0.25), whole=False)]
    assert starts[0] == 0
    assert np.diff(starts) == pytest.approx([np.log(2) / 0.25] * 5, abs=0.6)


def test_the_whole_is_one_window():
    assert decay_windows(envelope(0.6), whole=True) == [[(TIME[0], TIME[-1])]]


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_neither_silence_nor_noise_has_a_transient(size):
    assert not Envelope.of(TIME, size * np.random.default_rng(0).normal(size=len(TIME)), period=1.0).has_transient
