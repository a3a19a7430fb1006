import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.matrix_pencil import pencil_exponents, singular_vectors


def test_the_exponents_of_an_exact_signal_with_an_offset():
    t = np.linspace(0, 1, 201)
    signal = 3 + np.exp(-2 * t) * np.cos(40 * t + 1) + np.exp(-7 * t)
    exponents = pencil_exponents(singular_vectors(t, signal[None], 0.005), order=3, step=0.005)
    assert np.sort(exponents) == pytest.approx([-7, -2 + 40j], abs=1e-6)
