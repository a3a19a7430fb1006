import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.modes import describe, energies


def test_the_errors_of_separate_modes_add_in_quadrature():
    moves = np.array([[0.03 + 0.05j, 0], [0.04 + 0.12j, 0.01]])
    first, second = describe(np.array([-1 + 10j, -2 + 30j]), moves, np.ones(2), np.ones(2))
    assert (first.rate_error, first.omega_error, second.rate_error) == pytest.approx((0.05, 0.13, 0.01))


def test_near_a_double_root_the_error_goes_as_a_square_root():
    # The roots of (s + 1)² = ε, where ε = 1e-8 ± 1e-2. To first order their errors would be 50.
    moves = np.array([[50.0, -50.0]], complex)
    modes = describe(np.array([-1 + 1e-4, -1 - 1e-4], complex), moves, np.ones(2), np.ones(2))
    assert modes[0].rate_error == pytest.approx(np.sqrt(2.45e-2) / 1.96, rel=1e-3)


def test_energy_is_half_the_squared_amplitude_unless_modes_cancel():
    t = np.arange(400) / 400
    waves = np.exp(2j * np.pi * np.outer(t, [5, 9, 9, 20]))
    amplitudes = np.array([[2], [100], [-99], [0]])
    energy = energies(waves, amplitudes)
    assert (energy[0], energy[1] + energy[2], energy[3]) == pytest.approx((2, 0.5, 0))
