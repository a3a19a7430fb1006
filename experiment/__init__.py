"""Experiments, and the procedures that join the other layers: run, analyze, replay, check, tune and sweep."""

from tdas.controller.replay import Replay
from tdas.experiment import plots as _plots  # noqa: F401 (it tells results how to draw themselves)
from tdas.experiment.description.file import load_experiment
from tdas.experiment.description.model import Experiment, Loop
from tdas.experiment.fixed_point.result import Tuning
from tdas.experiment.offline.analysing import analyze
from tdas.experiment.offline.replaying import replay
from tdas.experiment.orbit.result import OrbitTuning
from tdas.experiment.running.checking import Check, check
from tdas.experiment.running.result import RunEnded, RunResult
from tdas.experiment.running.session import Session, run
from tdas.experiment.sweeps.sweep import sweep
from tdas.experiment.tuning import tune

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
