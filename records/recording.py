"""A log or a capture, read in pieces so that its length does not matter."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tdas.base.display import Rows, Shown, draw, optional
from tdas.base.errors import InputError

DETAIL_BYTES = 1024
BLOCK_ROWS = 1 << 16


class Event(NamedTuple):
    """Something that happened just before tick `tick`, which was due at `time`."""

    tick: int
    time: float
    kind: str
    detail: dict[str, Any]


def shorten(detail: dict[str, Any]) -> dict[str, Any]:
    """Cut an event's message until the event fits its fixed-width field."""
    while len(json.dumps(detail)) > DETAIL_BYTES:
        if len(detail.get("message", "")) < 30:
            raise InputError(f"An event's details are limited to {DETAIL_BYTES} bytes of JSON.")
        detail = {**detail, "message": detail["message"][:-30] + "..."}
    return detail


@dataclass(frozen=True)
class Header:
    """What is known before the first sample. `kind` is run, tune, sweep, replay or capture."""

    kind: str
    input_names: list[str]
    input_units: list[str]
    output_names: list[str] = field(default_factory=list)
    output_units: list[str] = field(default_factory=list)
    experiment: dict[str, Any] = field(default_factory=dict)
    """Every setting, as the experiment file would spell it."""
    experiment_text: str = ""
    """The experiment file as it was written, if there was one."""
    instruments: dict[str, str] = field(default_factory=dict)
    """Each instrument's own identification."""
    notes: dict[str, Any] = field(default_factory=dict)
    created: str = ""
    software: str = ""


class Recording(Shown):
    """Columns of equal length, with a header and events. Close it, or use it in a `with`."""

    def __init__(
        self,
        header: Header,
        columns: Mapping[str, Any],
        events: list[Event] | None = None,
        close: Callable[[], None] = lambda: None,
    ) -> None:
        self.header, self.events, self.close = header, events or [], close
        self._columns = columns
        self._length = min(len(column) for column in columns.values())  # a crash can leave them uneven

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{self.header.kind}: {len(self)} samples of {', '.join(self.header.input_names)}>"

    def _shown_rows(self) -> Rows:
        header = self.header
        return [
            {
                "kind": header.kind,
                "samples": len(self),
                "inputs": ", ".join(header.input_names),
                "events": len(self.events),
            }
        ]

    def labelled(self) -> dict[str, tuple[NDArray[Any], str]]:
        """Each channel by its name, with its unit. The outputs' names begin with "output"."""
        header = self.header
        names = [*header.input_names, *(f"output {name}" for name in header.output_names)]
        columns, units = [*self.input.T, *self.output.T], [*header.input_units, *header.output_units]
        return {name: (column, unit) for name, column, unit in zip(names, columns, units, strict=False)}

    def to_pandas(self) -> Any:
        """One column to a channel, indexed by the time in s."""
        pandas, channels = optional("pandas"), self.labelled()
        table = pandas.DataFrame({name: x for name, (x, _) in channels.items()}, pandas.Index(self.time, name="time"))
        table.attrs["units"] = {"time": "s", **{name: unit for name, (_, unit) in channels.items()}}
        return table

    def to_xarray(self) -> Any:
        """One variable to a channel, over the coordinate `time`."""
        channels = {name: ("time", values, {"units": unit}) for name, (values, unit) in self.labelled().items()}
        return optional("xarray").Dataset(channels, {"time": ("time", self.time, {"units": "s"})})

    @property
    def time(self) -> NDArray[np.float64]:
        """Every time stamp in s, shape [n]."""
        return self.read("time")

    @property
    def input(self) -> NDArray[np.float64]:
        """Every reading, shape [n, channels]."""
        return self.read("input")

    @property
    def output(self) -> NDArray[np.float64]:
        """Every value written, shape [n, channels]. A capture has no channels here."""
        return self.read("output") if "output" in self else np.empty((len(self), 0))

    def read(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """Rows of one column: time, input, output, tick, missed, lateness or latency."""
        return np.asarray(self._columns[name][start : len(self) if stop is None else min(stop, len(self))])

    def blocks(
        self, *names: str, start: int = 0, stop: int | None = None, rows: int = BLOCK_ROWS
    ) -> Iterator[dict[str, NDArray[Any]]]:
        """The named columns (by default all), `rows` at a time."""
        stop = len(self) if stop is None else stop
        for at in range(start, stop, rows):
            yield {name: self.read(name, at, min(at + rows, stop)) for name in names or self._columns}

    def find(self, name: str, value: float) -> int:
        """The first row whose time or tick is at least `value`."""
        low, high = 0, len(self)
        while high - low > 4096:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if self._columns[name][middle] < value else (low, middle)
        return low + int(np.searchsorted(self.read(name, low, high), value))


@draw.register
def _plot(recording: Recording, ax: Any) -> None:
    for name, (values, unit) in recording.labelled().items():
        ax.plot(recording.time, values, linewidth=0.7, label=(name + f" ({unit})" * bool(unit)).replace("$", r"\$"))
    ax.legend(loc="upper right")
    ax.set(xlabel="time (s)", ylabel="value")
