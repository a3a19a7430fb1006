"""A table saved by an oscilloscope or a simulator, as a recording with a time axis that can be trusted."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tdas.base.arrays import Array
from tdas.base.errors import InputError
from tdas.base.tables import choose
from tdas.base.units import LARGEST_READING, positive
from tdas.records.captures.headings import Heading, Headings, Unit, read_unit
from tdas.records.captures.table import TextTable
from tdas.records.recording import BLOCK_ROWS, Header, Recording

_TIME = re.compile(r"(elapsed[ _]?)?(time.*|t|zeit.*|temps|tiempo|tempo|tijd|x-axis|x_value)", re.IGNORECASE)
_COUNTER = re.compile(r"|#|n|no\.?|index|row|id|points?|samples?( ?(no\.?|number|#))?|unnamed: 0", re.IGNORECASE)
_INTERVAL = (
    "sample interval",
    "sampling interval",
    "increment",
    "x increment",
    "xincrement",
    "delta t",
    "delta x",
    "dt",
    "sp",
    "time step",
    "sampling period",
)
_RATE = ("sample rate", "sampling rate", "sampling frequency")
_CURES = (
    "Give the sample interval (--interval 10us), or name the time column (--time-column) and its unit (--time-unit)."
)


def read_capture(
    path: Path,
    interval: float | str | None,
    time_column: str | int | None,
    time_unit: str | None,
    progress: Callable[[float], object],
) -> Recording:
    """Read a capture into memory, in SI units."""
    if interval is not None and time_unit is not None:
        raise InputError("Give either --interval or --time-unit, not both.")
    unit = None if time_unit is None else read_unit(time_unit)
    if time_unit is not None and (unit is None or unit.symbol != "s"):
        raise InputError(f"--time-unit {time_unit} is not a unit of time. Use s, ms, us, ns, ps, min or h.")
    capture = _Capture(path, None if interval is None else positive(interval, "s", "--interval"), progress)
    time = capture.time_axis(time_column, unit)
    return capture.recording(time)


class _Capture:
    def __init__(self, path: Path, interval: float | None, progress: Callable[[float], object]) -> None:
        table = TextTable(path)
        self._path, self._given, self._notes = path, interval, list[str]()
        self._headings = Headings(table.lines, table.layout)
        self._places, self._columns = table.layout.columns, self._headings.columns
        rate = self._headings.number(_RATE, "Hz")
        self._stated = self._headings.number(_INTERVAL, "s") or (1 / rate if rate else None)
        self._times = [
            i for i, c in enumerate(self._columns) if (c.unit.symbol == "s" if c.unit else _TIME.fullmatch(c.name))
        ]
        self._clock = table.layout.clock is not None and not (self._times or interval or self._stated)
        self._data = table.read(self._clock, progress)
        if len(self._data) < 2:
            raise InputError(f"{path} holds fewer than two samples. Export the whole record.")
        self._dropped = set(self._times)

    def _refuse(self, reason: str) -> InputError:
        return InputError(f"{self._path} has no trustworthy time axis: {reason}. {_CURES}")

    def _counts(self, column: int) -> bool:
        return bool((np.diff(self._data[:5000, column]) == 1).all() and self._data[0, column] % 1 == 0)

    def time_axis(self, wanted: str | int | None, unit: Unit | None) -> Array:
        first, several = self._columns[0], len(self._columns) > 1
        sequence = first.unit is not None and first.unit.symbol.lower() == "sequence"
        counter = (
            several
            and 0 not in self._times
            and (sequence or (bool(_COUNTER.fullmatch(first.name)) and self._counts(0)))
        )
        column = self._times[0] if self._times else None
        if wanted is not None:
            numbers = [str(i + 1) for i in range(len(self._columns))]
            known = {
                **dict(zip(numbers, range(len(numbers)), strict=True)),
                **{c.name: i for i, c in enumerate(self._columns) if c.name},
            }
            column = known[choose(str(wanted), known, "time column")]
        elif column is None and several and not first.name and not self._clock and (unit or not counter):
            steps = np.diff(self._data[:5000, 0])
            column = 0 if (steps >= 0).mean() > 0.95 and (steps > 0).mean() > 0.05 else None
        self._dropped |= {0} if counter else set()
        self._dropped |= set() if column is None else {column}
        if self._given:
            return np.arange(len(self._data)) * self._given
        if column is not None:
            return self._from_column(column, unit, check_others=wanted is None)
        if self._clock:
            clock = np.unwrap(self._data[:, -1], period=86400)
            return self._checked(clock - clock[0], "the clock times")
        if self._stated and self._stated > 0:
            index = self._data[:, 0] if counter else np.arange(len(self._data))
            return self._checked(
                (self._headings.number(("start", "x0"), "s") or 0.0) + index * self._stated, "the sample numbers"
            )
        names = ", ".join(repr(c.name) for c in self._columns if c.name)
        raise self._refuse(
            f"none of its columns ({names}) is a time" if names else "it has no time column and states no interval"
        )

    def _from_column(self, column: int, unit: Unit | None, check_others: bool) -> Array:
        heading, time = self._columns[column], self._data[:, column]
        label = f"column {heading.name or column + 1!r}"
        time = self._checked(time, f"the values of {label}")
        step = (time[-1] - time[0]) / (len(time) - 1)
        for other in self._times[1:] if check_others else ():
            if (
                self._columns[other].unit == heading.unit
                and np.nanmax(np.abs(self._data[:, other] - self._data[:, column])) > step / 2
            ):
                raise self._refuse("its time columns disagree")
        unit = unit or heading.unit or self._headings.unit(("horizontal units", "x units", "time unit"), 0)
        if unit is not None and unit.symbol != "s":
            raise self._refuse(f"{label} is in {unit.symbol}")
        if unit is None and self._stated and self._stated > 0:
            thousands = np.log10(self._stated / step) / 3
            if abs(thousands - round(thousands)) > 0.01:
                raise self._refuse(
                    f"the step of {label} ({step:g}) does not fit the stated interval ({self._stated:g} s)"
                )
            unit = Unit("s", 1000.0 ** round(thousands))
        if unit is None:
            if not (time[:5000] % 1).any():
                raise self._refuse(f"{label} holds whole numbers and states no unit")
            self._notes.append(f"The file gives no unit for {label}; it is read as seconds (--time-unit changes that).")
        return time if unit is None or unit.factor == 1 else time * unit.factor

    def _checked(self, time: Array, what: str) -> Array:
        """Refuse times that are out of order, and put coarsely printed ones back on their grid."""
        pieces = (np.diff(time[at : at + BLOCK_ROWS + 1]) for at in range(0, len(time) - 1, BLOCK_ROWS))
        ranges = np.array([(steps.min(), steps.max()) for steps in pieces])
        if not ranges.min() >= 0 or not time[0] < time[-1] < np.inf:
            raise self._refuse(f"{what} do not increase (see sample {int(np.argmin(np.diff(time) >= 0)) + 2})")
        step = (time[-1] - time[0]) / (len(time) - 1)
        if np.ptp(ranges) < 1e-3 * step:
            return time
        end = time[-1000:] if abs(time[-1]) > abs(time[0]) else time[:1000]
        digits = 10.0 ** (np.floor(np.log10(step)) + np.arange(3, -4, -1))
        printed = next((size for size in digits if np.abs(end / size - np.rint(end / size)).max() < 1e-4), 0.0)
        grid, repeats = np.linspace(time[0], time[-1], len(time)), (time[1:] == time[:-1]).mean()
        if (repeats or printed < 0.6 * step) and np.abs(time - grid).max() < 1.01 * printed:
            return grid
        if repeats > 0.2:
            raise self._refuse(f"{what} repeat, as if printed too coarsely")
        return time

    def recording(self, time: Array) -> Recording:
        kept = [i for i in range(len(self._columns)) if i not in self._dropped]
        if not kept:
            raise InputError(f"{self._path} has a time column but no signal. Export at least one channel.")
        names: list[str] = []
        adjacent = kept[-1] - kept[0] == len(kept) - 1
        values, units = self._data[:, slice(kept[0], kept[-1] + 1) if adjacent else kept], []
        if not -LARGEST_READING < self._data.min() <= self._data.max() < LARGEST_READING:
            values[np.abs(values) >= LARGEST_READING] *= np.inf
        for place, column in enumerate(kept):
            heading: Heading = self._columns[column]
            unit = (
                heading.unit
                or self._headings.unit(("y unit label", "vertical units", "units"), self._places[column])
                or Unit("")
            )
            name = heading.name or (self._headings.text("source") if len(kept) == 1 else "") or f"CH{place + 1}"
            names.append(f"{name} ({place + 1})" if name in names else name)
            units.append(unit.symbol)
            if unit.factor != 1:
                values[:, place] *= unit.factor
        notes = {"source": self._path.name, "remarks": self._notes}
        return Recording(Header("capture", names, units, notes=notes), {"time": time, "input": values})
