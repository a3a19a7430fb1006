"""The demo: a mock oscillator behind loopback SCPI, held through pyvisa on the wall clock."""

import dataclasses
from pathlib import Path

from tdas.analysis.comparison.results import Analysis
from tdas.analysis.presentation.report import write_report
from tdas.base.errors import InputError
from tdas.base.files import require_new
from tdas.controller.settings import Control, Input, Output
from tdas.experiment.model import Experiment, Loop
from tdas.experiment.offline import analyze
from tdas.experiment.session import run
from tdas.mock_instruments.server import serve_apart

_PLANT = {"growth_rate": 1.5, "frequency": "4 Hz"}


def demo(folder: Path, progress: bool) -> Analysis:
    """Let the circuit grow, switch control on, and write run.h5 and report.html into `folder`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder} ({error.strerror}). Choose another.") from None
    log, report = require_new(folder / "run.h5"), require_new(folder / "report.html")
    with serve_apart("generic", **_PLANT, amplitude=5.0, initial=[0.01, 0.0], noise=1e-4, seed=1) as box:
        experiment = Experiment(
            Loop(rate=200.0, duration=7.0),
            {"box": {**box, "timeout": 2.0}},
            [Input("box", "x")],
            [Output("box", "x", limits=(-5.0, 5.0))],
            Control(gain=2.8, delay=0.125, start=2.5),
            _PLANT,
        )
        run(experiment, log, progress=progress)
    analysis = analyze(log)
    write_report(analysis, report, "tdas demo: a mock oscillator, stabilised")
    return dataclasses.replace(analysis, notes=[*analysis.notes, f"log: {log}", f"report: {report}"])
