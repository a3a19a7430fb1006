import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.model import Model, Parameters, Terms

T = np.linspace(0, 1, 200)


def test_the_nonlinear_correction_follows_the_stuart_landau_solution():
    # a' = -2 a - 0.2 a³ has a = exp(-2 t) / √(1 - 0.1 P), with P = exp(-4 t), and -ln(1 - x)/2 = x/2 + x²/4 + ...
    terms = Terms((False,), nonlinear_order=2)
    theta = terms.pack(Parameters(np.array([-2 + 0j]), np.array([0.05, 0.0025])))
    assert terms.waves(theta, T)[:, 0] == pytest.approx(np.exp(-2 * T) / np.sqrt(1 - 0.1 * np.exp(-4 * T)), rel=3e-4)


@pytest.mark.parametrize("rate", [-2.0, 2.0])
def test_slopes_agree_with_finite_differences(rate):
    terms = Terms((True, False, True), nonlinear_order=2, has_chirp=True, highest_harmonic=3, baseline_degree=1)
    theta = terms.pack(Parameters(np.array([rate + 30j, -1, -3 + 50j]), np.array([0.1 + 0.2j, -0.05j]), chirp=0.4))
    linear = np.random.default_rng(0).normal(size=terms.columns(theta, T).shape[1])
    linear[-1] = 0  # the shift of the mean, which the slopes neglect
    steps = 1e-6 * np.eye(len(theta))
    numerical = [(terms.columns(theta + step, T) - terms.columns(theta - step, T)) @ linear / 2e-6 for step in steps]
    assert terms.slopes(theta, T, linear[None])[0] == pytest.approx(np.transpose(numerical), abs=1e-6)
    assert terms.parameter_count(channels=2) == len(theta) + 2 * (len(linear) - 1)


@pytest.mark.parametrize(
    ("exponents", "distinct"),
    [([30j, 50j], True), ([30j, 31j], False), ([-5 + 30j, -5 + 31j], True), ([-5 + 30j, -5 + 31j, -5 + 32j], False)],
)
def test_only_a_clear_decay_may_hold_a_close_pair(exponents, distinct):
    terms, theta = Model.of(Parameters(np.array(exponents)))
    assert terms.has_distinct_modes(theta) == distinct
