"""Experiments, and the procedures that join the other layers: run, analyze, replay, check, tune and sweep."""

from tdas.controller.replay import Replay
from tdas.experiment import plots as _plots  # noqa: F401 (it tells results how to draw themselves)
from tdas.experiment.checking import Check, check
from tdas.experiment.file import load_experiment
from tdas.experiment.model import Experiment, Loop
from tdas.experiment.offline import analyze, replay
from tdas.experiment.orbit_result import OrbitTuning
from tdas.experiment.result import RunEnded, RunResult
from tdas.experiment.session import Session, run
from tdas.experiment.sweeping import sweep
from tdas.experiment.tuning import Tuning, tune

__all__ = [
    "Check",
    "Experiment",
    "Loop",
    "OrbitTuning",
    "Replay",
    "RunEnded",
    "RunResult",
    "Session",
    "Tuning",
    "analyze",
    "check",
    "load_experiment",
    "replay",
    "run",
    "sweep",
    "tune",
]
