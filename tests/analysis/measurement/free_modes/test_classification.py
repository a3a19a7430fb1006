"""The choice of a candidate, and how a record ends."""

import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.candidates import best_candidate, with_like_channels
from tdas.analysis.measurement.free_modes.classification import classify
from tdas.analysis.measurement.signals.trace import checked_trace

T = np.arange(0, 20, 0.04)
NOISE = np.random.default_rng(0).normal(0, 1e-3, (3, len(T)))


@pytest.mark.parametrize(
    ("envelope", "motion", "has_transient"),
    [
        (np.exp(-0.8 * T), "rest", True),
        (np.exp(-0.05 * T), "transient", True),
        (1 / np.sqrt(1 + 1e4 * np.exp(-2 * T)), "periodic", True),
        (np.ones(len(T)), "periodic", False),
    ],
)
def test_the_ending_follows_the_envelope(envelope, motion, has_transient):
    seen = classify(checked_trace(T, envelope * np.cos(9 * T) + NOISE[0], None), "open", whole=False)
    assert (seen.motion, seen.has_transient) == (motion, has_transient)


def test_the_clearest_channel_is_chosen_and_joined_by_its_like():
    wave = np.exp((-0.4 + 9j) * T)
    values = np.column_stack((np.zeros(len(T)), 0.3 * wave.imag, wave.real)) + NOISE.T
    candidate = best_candidate(checked_trace(T, values, None), "closed", whole=False)
    assert with_like_channels(candidate).channels == [2, 1]
