"""The fit of one window: its regression, its choice of terms, and its errors."""

import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.mode_fit import fit_modes
from tdas.analysis.measurement.free_modes.model import Terms
from tdas.analysis.measurement.signals.trace import checked_trace

T = np.linspace(0, 5, 200)
DECAY = np.exp(-0.4 * T) * np.cos(9 * T)
NOISE = np.random.default_rng(0).normal(0, 1e-3, len(T))


def fitted(signal, lines=(), max_modes=1):
    return fit_modes(checked_trace(T, signal, None), lines, max_modes=max_modes)


def test_the_error_is_near_the_cramer_rao_bound():
    wave = np.exp((-0.4 + 9j) * T)
    jacobian = np.column_stack((T * wave.real, T * wave.imag, wave.real, wave.imag, np.ones(len(T))))
    bound = 1e-3 * np.sqrt(np.linalg.inv(jacobian.T @ jacobian)[0, 0])
    modes = [fitted(DECAY + noise).leader for noise in np.random.default_rng(0).normal(0, 1e-3, (5, len(T)))]
    # Where process noise cannot be ruled out the error is wider, so only the median is near the bound.
    assert 0.85 * bound < np.median([mode.rate_error for mode in modes]) < 1.5 * bound
    assert [mode.exponent for mode in modes] == pytest.approx([-0.4 + 9j] * 5, abs=4 * bound)


@pytest.mark.parametrize(
    ("signal", "terms"),
    [
        (DECAY, Terms((True,))),
        (DECAY + 0.01 * T, Terms((True,), baseline_degree=1)),
        (DECAY + 0.05 * DECAY**2, Terms((True,), highest_harmonic=3)),
        (np.exp(-0.4 * T) * np.cos(9 * T + 0.01 * T**2), Terms((True,), has_chirp=True)),
        (DECAY * np.exp(0.1 * np.exp(-0.8 * T)), Terms((True,), nonlinear_order=1)),
    ],
)
def test_the_terms_that_are_in_the_signal_are_chosen(signal, terms):
    assert fitted(signal + NOISE).model.terms == terms


def test_the_slower_of_two_modes_leads_and_a_known_line_is_no_mode():
    signal = DECAY + 3 * np.exp(-T) * np.cos(20 * T) + 0.3 * np.sin(2 * np.pi * 5 * T)
    found = fitted(signal + NOISE, lines=[5.0], max_modes=3)
    assert (found.leader.exponent, found.strongest.exponent) == pytest.approx((-0.4 + 9j, -1 + 20j), abs=0.01)
    assert found.curve(T) == pytest.approx(signal, abs=2e-3)


def test_neither_silence_nor_noise_is_a_signal():
    assert fitted(np.ones(len(T))) is None
    assert not fitted(NOISE).is_signal
