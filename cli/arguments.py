"""From the text of flags to values."""

from argparse import Namespace
from typing import Any

import numpy as np

from tdas.base.errors import InputError
from tdas.base.units import quantity
from tdas.experiment.description.file import parse_override


def overrides(options: Namespace) -> dict[str, Any]:
    """Every `--set`."""
    return dict(map(parse_override, options.set))


def grid(options: Namespace) -> list[Any]:
    """The gains and the delays."""
    axes = []
    for flag, text, unit in (("--gain", options.gain, "1/s"), ("--delay", options.delay, "s")):
        parts = text.split(":")
        low, high, count = (text, text, "1") if len(parts) == 1 else parts if len(parts) == 3 else ("", "", "")
        if not (count.isdecimal() and 0 < int(count) <= 1_000_000):
            raise InputError(f"{flag} {text} must be LO:HI:N with N from 1 to a million, as in 0.1:2:20.")
        ends = [quantity(end, unit, flag) for end in (low, high)]
        if len(bare := [end for end in (low, high) if end[-1:].isdigit()]) == 1 and ends[0] >= ends[1]:
            raise InputError(f"{flag} {text}: {bare[0]} has no unit, so it is in {unit}. Give both ends theirs.")
        if int(count) > 1 and ends[0] >= ends[1]:
            raise InputError(f"{flag} {text} must run upwards. Put the lower end first.")
        axes.append(np.linspace(ends[0], ends[1], int(count)))
    return axes
