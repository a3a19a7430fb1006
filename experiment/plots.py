"""What `.plot()` draws for the results of procedures."""

from typing import Any

from tdas.analysis.presentation.figures import GAIN
from tdas.base.display import draw
from tdas.base.errors import InputError
from tdas.experiment.fixed_point.result import Tuning
from tdas.experiment.orbit.result import OrbitTuning
from tdas.experiment.running.result import RunResult
from tdas.records.formats import open_recording


@draw.register
def _run(result: RunResult, ax: Any) -> None:
    if result.path is None:
        raise InputError("This run has no log to plot. Give the session one.")
    with open_recording(result.path) as log:
        draw(log, ax)


@draw.register
def _tuning(result: Tuning, ax: Any) -> None:
    draw(result.design, ax)


@draw.register
def _orbit_tuning(result: OrbitTuning, ax: Any) -> None:
    ax.plot(*zip(*result.trials, strict=True), "o-")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel=GAIN, ylabel="Floquet exponent Re Λ (1/s)")
