"""Prediction, design, fitting and comparison. Nothing here touches an instrument."""

from tdas.analysis.advice import Design, Setting, design, minimal_gain
from tdas.analysis.comparison import Analysis, Segment
from tdas.analysis.fitting import Fit, fit
from tdas.analysis.model import Model
from tdas.analysis.modes import Mode
from tdas.analysis.plant import Plant
from tdas.analysis.prediction import Domain, Spectrum, domain, spectrum
from tdas.analysis.report import write_report

__all__ = [
    "Analysis",
    "Design",
    "Domain",
    "Fit",
    "Mode",
    "Model",
    "Plant",
    "Segment",
    "Setting",
    "Spectrum",
    "design",
    "domain",
    "fit",
    "minimal_gain",
    "spectrum",
    "write_report",
]
