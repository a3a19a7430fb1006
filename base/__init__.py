"""Errors, units and file handling shared by every layer."""

from tdas.base.errors import InputError, InstrumentError, LinkError, NoSolutionError, TdasError

__all__ = ["InputError", "InstrumentError", "LinkError", "NoSolutionError", "TdasError"]
