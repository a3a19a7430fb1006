"""The law, its limits, the timed loop and replay."""

from tdas.controller.catching import Catching
from tdas.controller.law import Law
from tdas.controller.settings import Control, Input, Kicks, Output
from tdas.controller.tracking import Tracking

__all__ = ["Catching", "Control", "Input", "Kicks", "Law", "Output", "Tracking"]
