"""How results show themselves at a prompt and in a notebook."""

import functools
import importlib
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from tdas.base.errors import InputError

_LONGEST_REPR, _MOST_ROWS = 200, 30
Rows = Sequence[Mapping[str, Any]]


@functools.singledispatch
def draw(result: object, ax: Any) -> None:
    """Draw a result on matplotlib axes. The layers above register how."""
    raise InputError(f"A {type(result).__name__} has nothing to plot.")


def optional(module: str, package: str = "") -> Any:
    """Import a module that tdas does not require."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"This needs {module}. Install it: pip install {package or module}") from None


def flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with keys such as measured_rate. Lists are left out."""
    row: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            row |= flat(value, f"{prefix}{key}_")
        elif value is None or isinstance(value, str | int | float):
            row[prefix + key] = value
    return row


class Shown:
    """A result with a short repr, an HTML table, a plot, and export. Dataclasses pass `repr=False`."""

    def _rows(self) -> Rows:
        """The table for pandas."""
        return [flat(vars(self))]

    def _shown_rows(self) -> Rows:
        """The table for the eye."""
        return self._rows()

    def _headline(self) -> str:
        return " ".join(str(self).split("\n")[0].split())

    def __repr__(self) -> str:
        line = self._headline()
        return f"<{type(self).__name__}: {line[:_LONGEST_REPR]}{'…' * (len(line) > _LONGEST_REPR)}>"

    def _repr_html_(self) -> str:
        rows = self._shown_rows()
        keys = list(dict.fromkeys(key for row in rows for key in row))
        cells: list[list[Any]] = [keys, *([row.get(key) for key in keys] for row in rows[:_MOST_ROWS])]
        cells = [list(pair) for pair in zip(*cells, strict=True)] if len(rows) == 1 else cells
        body = "".join(f"<tr>{''.join(f'<td>{_cell(value)}</td>' for value in row)}</tr>" for row in cells)
        more = f"<p>and {len(rows) - _MOST_ROWS} more rows</p>" * (len(rows) > _MOST_ROWS)
        return f"<p>{escape(repr(self)[1:-1])}</p><table>{body}</table>{more}"

    def plot(self, ax: Any = None) -> Any:
        """Draw on matplotlib axes, by default those of a new figure, and return them."""
        ax = ax or importlib.import_module("matplotlib.pyplot").subplots(layout="constrained")[1]
        draw(self, ax)
        return ax

    def to_pandas(self) -> Any:
        """A DataFrame, in SI units."""
        return optional("pandas").DataFrame(self._rows())

    def to_xarray(self) -> Any:
        """A Dataset, in SI units."""
        return optional("xarray").Dataset.from_dataframe(self.to_pandas())


def _cell(value: object) -> str:
    return "" if value is None else escape(f"{value:.6g}" if isinstance(value, float) else str(value))
