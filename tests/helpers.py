import contextlib
import io
import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
import tomlkit

from tdas.cli.main import main
from tdas.experiment import Experiment
from tdas.experiment.description.file import overridden
from tdas.mock_instruments.spice import find_ngspice

ROOT = Path(__file__).parents[1]
TDAS = [sys.executable, "-m", "tdas.cli"]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals or a pseudo-terminal")
needs_ngspice = pytest.mark.skipif(not find_ngspice(), reason="install ngspice's shared library (libngspice0)")

PLANT = {"growth_rate": 1.5, "frequency": "5 Hz"}


def slow(*values):
    """One case of a parametrised test, left to CI and `pytest -m ''` while another case stays in the quick run."""
    return pytest.param(*values, marks=pytest.mark.slow)


def table(changes=None, instrument=None, **circuit):
    """A 5 Hz oscillator on the virtual clock; or, given an instrument's table, that on the wall clock."""
    base = {
        "loop": {"rate": 200, "duration": 6, "clock": "wall" if instrument else "virtual"},
        "control": {"gain": 3.0, "delay": 0.1},
        "plant": dict(PLANT),
        "instruments": {"box": instrument or {"driver": "mock", **PLANT, "amplitude": 5.0, **circuit}},
        "inputs": [{"instrument": "box", "channel": "x"}],
        "outputs": [{"instrument": "box", "channel": "x", "limits": [-5.0, 5.0]}],
    }
    return {key: value for key, value in overridden(base, changes or {}).items() if value is not None}


def experiment(*arguments, **circuit):
    return Experiment.from_table(table(*arguments, **circuit))


def write(*arguments, name="exp.toml", **circuit):
    Path(name).write_text(tomlkit.dumps(table(*arguments, **circuit)), encoding="utf-8")
    return name


def tdas(line, status=0):
    """Run a command in this process, and return its JSON."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*line.split(), "--json"]) == status, printed.getvalue()
    return json.loads(printed.getvalue())


@contextlib.contextmanager
def started(command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as child:
        try:
            yield child
        finally:
            child.kill()


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value
