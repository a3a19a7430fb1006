"""The optimiser, the choice of order and the errors, on plants that SciPy simulates."""

import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.identification.response import fit_response
from tdas.analysis.measurement.identification.standard_errors import error_root
from tdas.analysis.measurement.identification.transfer import standard_error
from tdas.analysis.measurement.signals.record import Record

POLE, TICK, NOISE = -0.5 + 6j, 0.05, 1e-3
TIME = TICK * np.arange(240)
FORCE = np.random.default_rng(0).choice([-1.0, 1.0], 120).repeat(2)


def answer(pole, residue=1.0):
    """Re(residue x) for x' = pole x + F, with the force one tick late."""
    decay = np.exp(pole * TICK)
    return (residue * scipy.signal.lfilter([0, 0, (decay - 1) / pole], [1, -decay], FORCE)).real


def fitted(signal):
    noisy = signal + NOISE * np.random.default_rng(1).normal(size=len(TIME))
    record = Record(TIME, noisy, FORCE, np.zeros(len(TIME)))
    return fit_response(record, [(0.3, TIME[-1])], omega=6.3, full=3.0, guesses=[6.5j], longest_latency=0.2)


def test_one_pair_is_found_and_nothing_else():
    response = fitted(answer(POLE, 2 - 1j))
    transfer = response.transfer
    assert response.states == 2
    assert transfer.direct[0] == 0
    assert transfer.poles[0, 0] == pytest.approx(POLE, abs=4 * standard_error(transfer.poles[:, 0].real))
    assert transfer.residues[0, 0] == pytest.approx(2 - 1j, abs=0.03)
    assert transfer.latency[0] == pytest.approx(TICK, abs=0.002)
    assert response.fitted == pytest.approx(answer(POLE, 2 - 1j)[TIME >= 0.3], abs=3 * NOISE)


def test_the_error_of_the_pole_is_near_the_cramer_rao_bound():
    step, free = 1e-6, np.exp(POLE * TIME)
    by_pole = [(answer(POLE + shift) - answer(POLE)) / step for shift in (step, 1j * step)]
    slopes = np.column_stack((*by_pole, answer(POLE), answer(POLE, 1j), free.real, free.imag))[TIME >= 0.3]
    bound = NOISE * np.sqrt(np.linalg.inv(slopes.T @ slopes)[0, 0])
    error = standard_error(fitted(answer(POLE)).transfer.poles[:, 0].real)
    assert 0.8 * bound < error < 5 * bound  # it is larger, as the fit also allows for a nonlinearity


@pytest.mark.parametrize(("pole", "states"), [(-3.0, 3), (-1 + 14j, 4)])
def test_a_further_pole_is_found(pole, states):
    response = fitted(answer(POLE) + answer(pole))
    assert response.states == states
    assert np.sort(response.transfer.poles[0]) == pytest.approx(np.sort([POLE, pole]), rel=0.02)


def test_the_oscillation_is_the_first_pole():
    assert fitted(answer(POLE) + answer(-1 + 14j)).transfer.poles[0, 0] == pytest.approx(POLE, rel=0.02)


def test_a_bent_reading_counts_as_distortion():
    linear = answer(POLE)
    response = fitted(linear + 0.2 * linear**2)
    assert response.distortion == pytest.approx(np.sqrt(np.mean((0.2 * linear**2) ** 2)), rel=0.15)
    assert response.transfer.poles[0, 0] == pytest.approx(POLE, abs=0.01)


def test_the_root_makes_up_the_covariance():
    jacobian = np.random.default_rng(0).normal(size=(30, 5))
    root = error_root(np.linalg.qr(jacobian, mode="r"))
    assert root @ root.T == pytest.approx(np.linalg.inv(jacobian.T @ jacobian))
