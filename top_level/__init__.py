"""Stabilise an electronic circuit by time-delayed feedback, and compare its decay with theory.

The main names are here, and each is imported when it is first used. docs/python.md lists all public ones.
"""

import importlib
from typing import Any

_HOMES = {
    "experiment": "Experiment Loop Session RunEnded analyze check load_experiment replay run sweep tune",
    "controller": "Catching Control Input Kicks Output Tracking",
    "analysis": "Equations ExactOrbit Model Plant design domain fit spectrum write_report",
    "records": "open_recording save_recording",
    "drivers": "Driver FunctionDriver",
    "base": "InputError InstrumentError NoSolutionError TdasError",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("tdas")
    if name in _HOMES:
        return importlib.import_module(f"tdas.{name}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"tdas.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module 'tdas' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
