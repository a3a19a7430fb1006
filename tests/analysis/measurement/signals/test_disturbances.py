import numpy as np
import pytest

from tdas.analysis.measurement.signals.disturbances import set_aside

TIME = np.arange(3000) / 1000
CIRCUIT = np.exp(-8 * TIME) * np.cos(2 * np.pi * 20 * TIME) + 1e-3 * np.random.default_rng(0).normal(size=3000)


@pytest.mark.parametrize(
    ("frequency", "amplitude", "is_cycle", "is_removed"),
    [
        pytest.param(137, 0.02, False, True, id="foreign"),
        pytest.param(50, 0.02, True, True, id="hum on a cycle"),
        pytest.param(137, 0.02, True, False, id="known cycle"),
        pytest.param(137, 3.0, False, False, id="loudest"),
        pytest.param(30, 0.02, False, False, id="near the circuit's frequency"),
    ],
)
def test_a_line_is_removed_unless_it_could_be_the_circuits_own(frequency, amplitude, is_cycle, is_removed):
    signal = CIRCUIT + amplitude * np.cos(2 * np.pi * frequency * TIME)
    rest, lines = set_aside(TIME, signal, 1e-3, is_cycle)
    assert len(lines) == is_removed
    assert np.abs(rest - (CIRCUIT if is_removed else signal)).max() < 2e-3
