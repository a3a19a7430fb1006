"""What an oscilloscope, a logger or a simulator saved, as a recording with a time axis that can be trusted."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from tdas.base.arrays import Array
from tdas.base.errors import InputError
from tdas.base.tables import choose
from tdas.base.units import LARGEST_READING, positive
from tdas.records.captures.columns import MAX_COLUMNS, Columns, enough_memory
from tdas.records.captures.headings import Heading, Unit, read_unit
from tdas.records.captures.recognition import read_columns
from tdas.records.captures.runs import one_run
from tdas.records.recording import BLOCK_ROWS, Header, Recording

_COUNTER = re.compile(r"|#|n|no\.?|index|row|id|points?|samples?( ?(no\.?|number|#))?|unnamed: 0", re.IGNORECASE)
_SETTING = re.compile(r"(range|disp\w*) digits|limit\d.*|start group|questionable", re.IGNORECASE)  # in meters' buffers
_BURSTY = 0.2  # of the times: if more repeat, they are not the samples' own
_CURES = (
    "Give the sample interval (--interval 10us), or name the time column (--time-column) and its unit (--time-unit)."
)


def read_capture(
    path: Path,
    interval: float | str | None,
    time_column: str | int | None,
    time_unit: str | None,
    variables: Sequence[str],
    run: int | None,
    progress: Callable[[float], object],
) -> Recording:
    """Read a capture into memory, in SI units."""
    if interval is not None and time_unit is not None:
        raise InputError("Give either --interval or --time-unit, not both.")
    unit = None if time_unit is None else read_unit(time_unit)
    if time_unit is not None and (unit is None or unit.symbol != "s"):
        raise InputError(f"--time-unit {time_unit} is not a unit of time. Use s, ms, us, ns, ps, min or h.")
    step = None if interval is None else positive(interval, "s", "--interval")
    with enough_memory(path):
        columns = read_columns(path, variables, step is None, progress)
        if len(columns.data) < 2:
            raise InputError(f"{path} holds fewer than two samples. Export the whole record.")
        columns = one_run(path, columns, run)
        if len(columns.headings) > MAX_COLUMNS:
            raise InputError(
                f"{path} has {len(columns.headings)} columns in one run, and the limit is {MAX_COLUMNS}. "
                "Export fewer channels, with one sample to a row."
            )
        capture = _Capture(path, columns, step)
        return capture.recording(capture.time_axis(time_column, unit))


class _Capture:
    def __init__(self, path: Path, columns: Columns, interval: float | None) -> None:
        self._path, self._file, self._given, self._notes = path, columns, interval, columns.notes
        self._columns, self._data, self._stated, self._clock = (
            columns.headings,
            columns.data,
            columns.interval,
            columns.has_clock,
        )
        self._times = [i for i, c in enumerate(self._columns) if c.is_time and not c.is_fraction]
        # Beside another time, a bare "T" is a temperature or a torque.
        self._times = [i for i in self._times if self._columns[i] != Heading("T", None)] or self._times
        self._fractions = [i for i, c in enumerate(self._columns) if c.is_fraction]
        self._dropped = {
            *self._times,
            *self._fractions,
            *(i for i, c in enumerate(self._columns) if _SETTING.fullmatch(c.name)),
        }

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
            return self._from_clock()
        if self._stated and self._stated > 0:
            index = self._data[:, 0] if counter else np.arange(len(self._data))
            return self._checked(self._file.start + index * self._stated, "the sample numbers")
        names = ", ".join(repr(c.name) for c in self._columns if c.name)
        raise self._refuse(
            f"none of its columns ({names}) is a time" if names else "it has no time column and states no interval"
        )

    def _from_clock(self) -> Array:
        clock = np.unwrap(self._data[:, -1], period=86400) + self._data[:, self._fractions[:1]].sum(axis=1)
        clock, count = clock - clock[0], np.arange(len(clock))
        for column in (i for i, c in enumerate(self._columns) if not c.name and len(self._columns) > 1):
            own = self._data[:, column] - self._data[0, column]  # a board's own clock is better than the stamps
            for size in (1e-3, 1e-6) if (np.diff(own) > 0).all() else ():
                if np.abs(own * size - clock).max() < 0.02 * clock[-1] + 0.1 < 0.2 * clock[-1]:
                    self._dropped.add(column)
                    return np.asarray(own * size)
        lasts = np.flatnonzero(np.diff(clock) > 0)
        if len(lasts) > 4 and len(lasts) < (1 - _BURSTY) * len(clock) and np.diff(clock).min() >= 0:
            line = np.polynomial.Polynomial.fit(lasts, clock[lasts], 1)
            if np.abs(line(count) - clock).max() < 3 * np.median(np.diff(clock)[lasts]):
                self._notes.append("The stamps come in bursts, so the samples are taken to be evenly spaced.")
                return np.asarray(line(count) - line(0))
        return self._checked(clock, "the clock times")

    def _from_column(self, column: int, unit: Unit | None, check_others: bool) -> Array:
        heading, time = self._columns[column], self._data[:, column]
        label = f"column {heading.name or column + 1!r}"
        if np.isnan(time).any():
            row = int(np.isnan(time).argmax()) + 1
            raise InputError(
                f"In {self._path}, the time cell of sample {row} is empty. Fill it in, or remove that row."
            )
        time = self._checked(
            time + self._data[:, self._fractions[:1]].sum(axis=1) if self._fractions else time, f"the values of {label}"
        )
        self._dropped |= {i for i, c in enumerate(self._columns) if not c.name and self._repeats(i, column)}
        step = (time[-1] - time[0]) / (len(time) - 1)
        for other in self._times[1:] if check_others else ():
            if (
                self._columns[other].unit == heading.unit
                and np.nanmax(np.abs(self._data[:, other] - self._data[:, column])) > step / 2
            ):
                raise self._refuse("its time columns disagree")
        unit = unit or heading.unit or self._file.time_unit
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

    def _repeats(self, column: int, time: int) -> bool:
        return bool((self._data[:5000, column] == self._data[:5000, time]).all())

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
        if repeats > _BURSTY:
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
            unit = heading.unit or (self._file.units[column] if self._file.units else None) or Unit("")
            name = heading.name or (self._file.source if len(kept) == 1 else "") or f"CH{place + 1}"
            names.append(f"{name} ({place + 1})" if name in names else name)
            units.append(unit.symbol)
            if unit.factor != 1:
                values[:, place] *= unit.factor
        notes = {"source": self._path.name, "remarks": self._notes}
        return Recording(Header("capture", names, units, notes=notes), {"time": time, "input": values})
