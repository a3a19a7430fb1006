"""The demos: a mock oscillator behind loopback SCPI on the wall clock, and a chaotic circuit on the virtual one."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from tdas.analysis.comparison.results import Analysis
from tdas.analysis.presentation.report import write_report
from tdas.base.errors import InputError
from tdas.base.files import require_new
from tdas.controller.settings import Control, Input, Output
from tdas.experiment.description.model import Experiment, Loop
from tdas.experiment.offline.analysing import analyze
from tdas.experiment.running.session import run
from tdas.experiment.tuning import tune
from tdas.mock_instruments.server import serve_apart

_ROSSLER = {"circuit": "rossler", "speed": 30.0}
_PLANT = {"growth_rate": 1.5, "frequency": "4 Hz"}


def demo(folder: Path, progress: bool) -> Analysis:
    """Let the circuit grow, switch control on, and write run.h5 and report.html into `folder`."""
    log, report = _files(folder)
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
    return _reported(log, report, "tdas demo: a mock oscillator, stabilised")


def chaos_demo(folder: Path, say: Callable[[str], object]) -> Analysis:
    """Find an orbit of Rössler's system, hold it, and compare its exponent with the one from the equations."""
    log, report = _files(folder)
    unknown = Experiment(
        Loop(rate=300.0, clock="virtual"),
        {"circuit": {"driver": "mock", **_ROSSLER, "noise": 1e-3}},
        [Input("circuit", "y")],
        [Output("circuit", "y", limits=(-4.0, 4.0))],
    )
    tuned = tune(unknown, say=say, orbit=1)
    say(str(tuned))
    period = tuned.control.delay
    control, loop = (
        dataclasses.replace(tuned.control, start=80 * period),
        dataclasses.replace(unknown.loop, duration=160 * period),
    )
    run(
        dataclasses.replace(unknown, loop=loop, control=control, orbit={**_ROSSLER, "probe": "y", "period": period}),
        log,
    )
    return _reported(log, report, "tdas demo: a chaotic circuit, held on a periodic orbit")


def _files(folder: Path) -> tuple[Path, Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder} ({error.strerror}). Choose another.") from None
    return require_new(folder / "run.h5"), require_new(folder / "report.html")


def _reported(log: Path, report: Path, title: str) -> Analysis:
    analysis = analyze(log)
    write_report(analysis, report, title)
    return dataclasses.replace(analysis, notes=[*analysis.notes, f"log: {log}", f"report: {report}"])
