"""The description of a plant, from poles and residues whose errors are known."""

import numpy as np
import pytest

from tdas.analysis.measurement.identification.plant_description import describe_plant
from tdas.analysis.measurement.identification.transfer import NUDGE, Transfer


@pytest.mark.parametrize(
    ("poles", "residues", "direct"), [([0.2 + 6j], [1 + 2j], 0.0), ([-1 + 9j, -3, 0.2 + 6j], [1j, -2, 1 + 2j], 0.3)]
)
def test_the_plant_has_the_same_transfer_function(poles, residues, direct):
    transfer = Transfer(np.array([poles]), np.array([residues]), np.array([direct]), np.zeros(1))
    found = describe_plant(transfer)
    plant, s = found.model(loop_rate=100.0).plant, 0.3 + 4j
    response = plant.c @ np.linalg.solve(s * np.eye(len(plant.a)) - plant.a, plant.b) + plant.d
    assert response[0] == pytest.approx(transfer.at(s))
    assert (found.growth_rate, found.omega) == (0.2, 6)
    assert (found.matrices is None) == (len(poles) == 1)


def test_errors_are_carried_over():
    best = np.array([0.2 + 6j, 2j, 0, 0.05])
    errors = np.array([[0, 0, 0, 0], [0.003, 0, 0, 0], [0.004, 0, 0, 0], [0, 0.2j, 0, 0], [0, 0, 0, 0.01]])
    models = best + NUDGE * errors
    transfer = Transfer(models[:, :1], models[:, 1:2], models[:, 2].real, models[:, 3].real)
    found = describe_plant(transfer)
    assert found.growth_rate_error == pytest.approx(0.005)
    assert found.input_gain_error == pytest.approx(0.2, rel=1e-3)
    assert found.io_latency_error == pytest.approx(0.01)
    assert found.response_errors == pytest.approx((0.1, 0.01 * 6 * 1.3), rel=1e-2)
    assert found.to_table()["io_latency_error"] == 0.013
    assert describe_plant(transfer, model_error=0.06).growth_rate_error == pytest.approx(0.013)
