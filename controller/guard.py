"""The guard: a process that writes the safe values over its own connection if the loop dies or hangs.

It does nothing else. Until the outputs are safe it touches neither the disk nor the terminal, as either can block.
"""

import contextlib
import os
import sys
import warnings

from tdas.controller.keeper_link import ABORT, CLOSED, STATE
from tdas.controller.vigil import Vigil
from tdas.drivers.protocol import Port
from tdas.drivers.rig import Rig, Safety

_LOOK = 0.05  # s between looks at the loop
_LONGEST_PROBLEM = 200  # characters, so that a report fits its slot


def stand_guard(vigil: Vigil) -> None:
    """Return once the loop has ended in good order, or the outputs have been seen to."""
    config = vigil.config
    outputs = [(name, Port(c, u, tuple(limits), safe)) for name, (c, u, limits, safe) in config["outputs"]]
    inputs = [(name, Port(c, u)) for name, (c, u, _, _) in config["inputs"]]
    rig = Rig(config["instruments"], inputs, outputs)
    vigil.reply({})
    while not (mishap := vigil.mishap()):
        if "end" in vigil.request(_LOOK):
            return
    vigil.samples.header[ABORT] = 1
    safety = Safety() if vigil.samples.header[STATE] == CLOSED else rig.rescue()
    for name, how in safety.confirmed.items():
        vigil.reports.send({"confirmed": {name: how}})
    for name, problem in safety.failed.items():
        vigil.reports.send({"failed": {name: problem.encode("ascii", "replace").decode()[:_LONGEST_PROBLEM]}})
    vigil.reports.send({"mishap": mishap})
    with contextlib.suppress(OSError):  # in case the keeper is gone too
        for warning in safety.warnings:
            print(f"tdas: {warning}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # printing one could block
    stand_guard(Vigil())
    os._exit(0)
