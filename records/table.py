"""Reading the numbers of a text table, quickly where its lines are regular."""

import io
import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tdas.base.errors import InputError
from tdas.base.files import detect_encoding, read_head
from tdas.records.layout import COMMENT, Layout, find_layout, time_of_day

MAX_BYTES = 2 << 30
MAX_COLUMNS = 64
_HEAD_BYTES, _HEAD_LINES, _CHUNK = 1 << 18, 2000, 1 << 18


class TextTable:
    """A file's first lines and its layout. `read` gets the numbers."""

    def __init__(self, path: Path) -> None:
        head = read_head(path, _HEAD_BYTES)
        self._path, self._encoding, self._size = path, detect_encoding(head), path.stat().st_size
        text = head.decode(self._encoding, errors="replace").rstrip("\0\x1a")
        if self._size > MAX_BYTES:
            raise InputError(f"{path} is over 2 GiB, the limit for a capture. Export a shorter stretch.")
        if "\0" in text or head.startswith((b"PK\3\4", b"\x1f\x8b", b"%PDF")):
            raise InputError(f"{path} is neither text nor a tdas log. Unpack it, or export the samples as CSV.")
        self.lines = re.split(r"\r\n|\r|\n", text)[: -1 if self._size > len(head) else None][:_HEAD_LINES]
        if max(map(len, self.lines), default=math.inf) > 40 * MAX_COLUMNS + 10_000:
            raise InputError(f"{path} has very long lines. Save it with one sample to a row.")
        self.layout: Layout = find_layout(self.lines, str(path))
        if len(self.layout.columns) > MAX_COLUMNS:
            raise InputError(f"{path} has over {MAX_COLUMNS} columns, the limit. Save it with one sample to a row.")
        self._stray: tuple[int, str] | None = None

    def read(self, clock: bool, progress: Callable[[float], object]) -> NDArray[np.float64]:
        """[row, column], with the clock's column last if asked for. `progress` hears the share done."""
        chunks, line = [], self.layout.first
        with self._path.open("rb") as raw, io.TextIOWrapper(raw, self._encoding, errors="replace") as file:
            for _ in range(line):
                file.readline()
            while text := file.read(_CHUNK) + file.readline():
                quick = None if clock or self._stray else self._quickly(text)
                chunks.append(self._carefully(text, line, clock) if quick is None else quick)
                line += text.count("\n")
                progress(raw.tell() / self._size)
        return np.concatenate(chunks)

    def _quickly(self, text: str) -> NDArray[np.float64] | None:
        dialect = self.layout.dialect
        if dialect.decimal == ",":
            if dialect.separator == "," or ("." in text and self.layout.clock is None):
                return None
            text = text.replace(",", ".")
        try:
            with warnings.catch_warnings(action="ignore"):  # of a chunk with only blank lines
                return np.loadtxt(
                    text.replace("∞", "inf").split("\n"),
                    delimiter=dialect.separator,
                    usecols=self.layout.columns,
                    comments=None,
                    quotechar='"',
                    ndmin=2,
                )
        except ValueError:
            return None

    def _carefully(self, text: str, before: int, clock: bool) -> NDArray[np.float64]:
        layout, rows = self.layout, []
        for number, line in enumerate(text.split("\n"), before + 1):
            cells = layout.dialect.split(line.rstrip("\0\x1a"))
            if not any(cells) or COMMENT.match(line):
                continue
            cells += [""] * (max(layout.columns[-1], layout.clock or 0) + 1 - len(cells))
            values = [layout.dialect.value(cells[column]) for column in layout.columns]
            if all(value is None or math.isnan(value) for value in values) and not (clock and time_of_day(cells[layout.clock or 0])):
                if any(layout.dialect.kind(cell) == "t" for cell in cells):  # a footer, unless samples follow
                    self._stray = self._stray or (number, line)
                    continue
            if clock:
                values.append(time_of_day(cells[layout.clock or 0]))
            if None in values and layout.dialect.kind(cells[0]) == "t" and not re.search(r"\d", cells[0]):
                self._stray = self._stray or (number, line)  # such as "Mean,0.5"
            elif None in values or self._stray:
                number, line = self._stray or (number, line)
                raise InputError(
                    f"Line {number} of {self._path} is not a row of numbers: {line.strip()[:70]!r}. Mend or remove "
                    f"it (the decimal mark here is {layout.dialect.decimal!r}, with no thousands separator). "
                    "If the file holds several records, save one to a file."
                )
            else:
                rows.append(values)
        return np.array(rows, float).reshape(-1, len(layout.columns) + clock)
