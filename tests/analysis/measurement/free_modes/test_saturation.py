import numpy as np
import pytest
import scipy.integrate

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.free_modes.saturation import extrapolated
from tdas.analysis.measurement.signals.trace import checked_trace

T = np.linspace(0, 6, 200)


def extrapolation(lost):
    """Of a numerical solution of a' = 0.5 a (1 - lost a²)."""
    amplitude = scipy.integrate.odeint(lambda a, t: 0.5 * a * (1 - lost * a**2), 1.0, T)[:, 0]
    signal = amplitude * np.cos(9 * T) + np.random.default_rng(0).normal(0, 1e-3, len(T))
    local = Mode(rate=0.5 * (1 - lost), rate_error=0.005, omega=9.0, omega_error=0.005, amplitude=1.0, share=1.0)
    return extrapolated(checked_trace(T, signal, None), local)


def test_the_rate_at_zero_amplitude_with_half_of_the_extrapolation_as_its_error():
    mode = extrapolation(lost=0.2)
    assert (mode.rate, mode.rate_error) == pytest.approx((0.5, 0.05), abs=0.005)


def test_an_exponential_growth_is_left_alone():
    assert extrapolation(lost=0.0) is None
