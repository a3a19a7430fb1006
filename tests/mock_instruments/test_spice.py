"""Circuits from a netlist, simulated by ngspice."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, needs_ngspice, tdas
from references import stepped_roots

from tdas.experiment import analyze, load_experiment, run


@pytest.fixture
def wien():
    for name in ("wien.toml", "wien.cir"):
        shutil.copy(ROOT / "examples" / name, name)


@needs_ngspice
def test_an_op_amp_oscillator_decays_as_its_component_values_predict(wien):
    # The states are the voltages on Cp, Cs and Csmooth.
    r, c, amplifier, rd, rs, cs = 47e3, 1e-6, 1 + 26.1 / 10, 100e3, 1e3, 4.7e-6
    a = np.array(
        [
            [((amplifier - 2) / r - 1 / rd) / c, -1 / r / c, 1 / rd / c],
            [(amplifier - 1) / r / c, -1 / r / c, 0],
            [1 / rd / cs, 0, -(1 / rd + 1 / rs) / cs],
        ]
    )
    b, probe = np.array([[0], [0], [1 / rs / cs]]), np.array([[1.0, 0, 0]])
    plant = {"a": a.tolist(), "b": b.tolist(), "c": probe.tolist()}
    changes = {"control": {"gain": 0.35, "delay": 0.08, "start": 5}, "plant": plant, "instruments.board.bits": 14}
    run(load_experiment("wien.toml", {**changes, "instruments.board.noise": 1e-4}), "run.h5")
    off, on = analyze("run.h5").segments
    assert off.fit.measured.rate == pytest.approx(np.linalg.eigvals(a).real.max(), rel=0.03)
    assert on.fit.measured.rate == pytest.approx(stepped_roots(a, b, probe, 0.35, 0.08, 100)[0].real, rel=0.03)
    assert (on.fit.trend, on.verdict) == ("decaying", "agrees")


@needs_ngspice
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("Vdrive", "Vother", "no source"),
        ("probe", "other", "no node"),
        ("minus out opamp", "minus out missing", "ngspice cannot"),
    ],
)
def test_a_bad_netlist_is_explained(wien, old, new, words):
    Path("wien.cir").write_text(Path("wien.cir").read_text().replace(old, new))
    assert words in tdas("run wien.toml --out run.h5", 2)["error"]
