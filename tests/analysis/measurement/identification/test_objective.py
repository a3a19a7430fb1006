"""The model and its likelihood, against closed forms."""

import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.identification.noise_model import NoiseModel
from tdas.analysis.measurement.identification.nonlinear_terms import motion_terms, reading_terms
from tdas.analysis.measurement.identification.objective import Objective, free_state_penalty
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.identification.priors import NonlinearPrior
from tdas.analysis.measurement.identification.response_model import Structure
from tdas.analysis.measurement.signals.record import Record


@pytest.mark.parametrize("rate", [-0.7, 0.0, 0.4])
def test_penalty_is_the_log_of_the_mean_power_of_the_free_motion(rate):
    durations = np.array([3.0, 5.0])
    powers = [scipy.integrate.quad(lambda t: np.exp(2 * rate * t), 0, end)[0] / end for end in durations]
    assert free_state_penalty(np.array([rate + 1j]), durations) == pytest.approx([np.log(powers).sum()])


@pytest.mark.parametrize("pole", [-0.1 + 1j, 0.05 + 1j])
def test_a_late_step_response_on_uneven_samples_is_taken_apart(pole):
    time = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 150))
    residue, direct, latency, switched = 0.6 - 0.3j, 0.2, 0.37, time[40]
    since = np.maximum(time - switched - latency, 0)
    z = residue * np.expm1(pole * since) / pole + 0.5j * np.exp(pole * time)
    signal = z.real + direct * (since > 0) + 3 + 0.01 * time
    record = Record(time, signal, 1.0 * (time >= switched), np.zeros(150))
    data = Observations.of(record, [(time[5], time[-1])], omega=1.0, full=1.0)
    structure = Structure(has_direct=True)
    objective = Objective(data, structure, NoiseModel.white(data.count), NonlinearPrior())

    parts = objective.decompose(objective.solve(structure.theta(np.array([pole]), latency)))
    assert parts.residual == pytest.approx(0, abs=1e-8)
    assert parts.z == pytest.approx(z[5:])
    assert parts.residue / data.force_unit == pytest.approx(residue)


def test_the_taylor_terms_span_every_product_of_second_and_third_order():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    products = np.column_stack([x**k * y ** (order - k) for order in (2, 3) for k in range(order + 1)])
    midway = (products[1:] + products[:-1]) / 2
    for terms, wanted in (reading_terms(x + 1j * y).values, products), (motion_terms(x + 1j * y).values[:-1], midway):
        assert terms @ np.linalg.lstsq(terms, wanted)[0] == pytest.approx(wanted)
