from tdas.analysis.model import Model
from tdas.analysis.plant import Plant
from tdas.analysis.prediction import domain, spectrum
from tdas.analysis.advice import design, minimal_gain
