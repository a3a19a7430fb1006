"""A circuit behind the simulated board, for the benchmark and the tests."""

import math

from noise_levels import QUIET

from tdas.experiment import Experiment
from tdas.experiment.description.file import overridden
from tdas.mock_instruments import Bench


def circuit(hertz, kind="focus", level=QUIET, **values):
    """It grows by a tenth of an e-fold in each period. The drive is attenuated so that a gain near 0.5 holds it.

    Of the `level`, only the noise in the circuit counts: the board keeps its own time.
    """
    usual = {"growth_rate": 0.1 * hertz, "input_gain": 1.2 * hertz, "initial": [0.3, 0], "noise": 1e-3}
    usual["circuit_noise"] = level.circuit_noise(usual["noise"], 1 / hertz)
    return Bench(kind, frequency=f"{math.tau * hertz} rad/s", offset=2.5, output_offset=2.5, **{**usual, **values})


def on_board(uno, hertz, changes=None):
    """An experiment with the true plant. The board is patient, as the computer may be busy."""
    table = {
        "loop": {"rate": 10e3, "duration": 0.3},
        "control": {"gain": 0.4, "delay": 0.5 / hertz},
        "plant": {"growth_rate": 0.1 * hertz, "frequency": f"{hertz} Hz", "input_gain": 1.2 * hertz},
        "instruments": {"uno": {**uno.table, "silence": 3, "timeout": 5}},
        "inputs": [{"instrument": "uno", "channel": "A0", "offset": 2.5}],
        "outputs": [{"instrument": "uno", "channel": "D9", "offset": 2.5, "limits": [0.2, 4.8]}],
    }
    return Experiment.from_table(overridden(table, changes or {}))
