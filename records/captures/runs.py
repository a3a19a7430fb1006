"""Files that hold several runs: side by side, as Pasco saves them, or one after another, as stepped SPICE runs are."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from tdas.base.errors import InputError
from tdas.records.captures.columns import Columns, listed
from tdas.records.captures.headings import Heading

_RUN = re.compile(r"(?i)\b(?:run|trial|lauf|essai)\s*#?\s*(\d+):?")
_SHORTEST = 5  # samples in a run


def one_run(path: Path, columns: Columns, wanted: int | None) -> Columns:
    """The run that is wanted, which must be named if there are several."""
    numbers = [found and int(found[1]) for found in (_RUN.search(heading.name) for heading in columns.headings)]
    runs = {}
    if len(set(numbers) - {None}) > 1 and sum(heading.is_time for heading in columns.headings) > 1:
        for number in filter(None, dict.fromkeys(numbers)):
            places = [place for place, own in enumerate(numbers) if own == number]
            filled = np.flatnonzero(~np.isnan(columns.data[:, places]).all(axis=1))
            runs[number] = (slice(filled.max(initial=-1) + 1), places)
    elif times := [
        place for place, heading in enumerate(columns.headings) if heading.is_time and not heading.is_fraction
    ]:
        time = columns.data[:, times[0]]
        edges = [0, *np.flatnonzero(time[1:] < time[:-1])[:1000] + 1, len(time)]
        if np.diff(edges).min() >= _SHORTEST and (time[edges[:-1]] <= time[min(1, len(time) - 1)]).all():
            every = list(range(len(numbers)))
            runs = {number: (slice(*edges[number - 1 : number + 1]), every) for number in range(1, len(edges))}
    if len(runs) < 2 and wanted in (None, 1, *numbers):
        return columns
    if wanted not in runs:
        sizes = listed([f"{number} ({len(columns.data[rows])} samples)" for number, (rows, _) in runs.items()])
        raise InputError(
            f"{path} holds several runs: {sizes}. Pick one with --run."
            if len(runs) > 1
            else f"{path} holds one run. Leave out --run."
        )
    rows, places = runs[wanted]
    headings = [
        Heading(_RUN.sub("", columns.headings[place].name).strip(), columns.headings[place].unit) for place in places
    ]
    return dataclasses.replace(columns, headings=headings, data=columns.data[rows][:, places], units=[])
