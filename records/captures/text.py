"""A capture in text: a table, or the output of a serial monitor."""

import contextlib
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from tdas.base.files import detect_encoding, read_head
from tdas.records.captures.columns import Columns, require_file_size
from tdas.records.captures.headings import INTERVAL, RATE, START, Headings
from tdas.records.captures.table import TextTable

Progress = Callable[[float], object]
_STAMP = re.compile(r"\s*\[?(\d\d?:\d\d:\d\d(?:[.,]\d+)?)\]?\s*->\s*")
_LABELLED = re.compile(r"([^\W\d][^:=,;\t]*?)\s*[:=]\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?|nan|ovf|inf)(?:[,;\s]+|$)")
_LOOK = 1 << 16  # bytes from which a serial monitor's output is recognised


def read_text_capture(path: Path, wants_clock: bool, progress: Progress, original: Path | None = None) -> Columns:
    """`wants_clock` is false if the user has given the interval. Messages name `original`, if one is given."""
    require_file_size(path)
    head = read_head(path, _LOOK)
    lines = [line for line in head.decode(detect_encoding(head), "replace").splitlines()[1:-1] if line.strip()][-50:]
    labels = [tuple(_labels(_STAMP.sub("", line, 1))) for line in lines]
    usual = max(labels, key=labels.count, default=())
    usual = usual if labels.count(usual) > 0.7 * len(lines) else ()
    if not usual and not sum(bool(_STAMP.match(line)) for line in lines) > 0.7 * len(lines):
        return read_table(TextTable(path, original), wants_clock, progress)
    with scratch_file() as table, path.open(encoding=detect_encoding(head), errors="replace") as source:
        with table.open("w", encoding="utf-8") as file:
            file.writelines(_from_monitor(source, usual, lines))
        return read_table(TextTable(table, original or path), wants_clock, progress)


def _labels(line: str) -> dict[str, str]:
    line = line.strip().removeprefix(">")
    return {} if _LABELLED.sub("", line) else dict(_LABELLED.findall(line))


def _from_monitor(source: Iterator[str], labels: Sequence[str], sample: Sequence[str]) -> Iterator[str]:
    """As a table with tabs. A sketch prints decimal points, so commas part numbers, unless there is a "1,05"."""
    parting = r"[;\s]+" if any(re.search(r",0\d", _STAMP.sub("", line, 1)) for line in sample) else r"[,;\s]+"
    is_stamped, started = bool(_STAMP.match(sample[-1])), False
    if labels:
        yield "\t".join(["stamp"] * is_stamped + list(labels)) + "\n"
    for line in source:
        stamp = _STAMP.match(line)
        rest = line[stamp.end() if stamp else 0 :].strip()
        values = _labels(rest)
        cells = [values.get(label, "") for label in labels] if values and labels else re.split(parting, rest)
        started = started or tuple(values) == tuple(labels)  # before that come a greeting, or half a line
        if started and rest:
            yield "\t".join([stamp[1] if stamp else ""] * is_stamped + cells) + "\n"


@contextlib.contextmanager
def scratch_file() -> Iterator[Path]:
    """A path for a file that is removed when the block ends."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "capture")


def read_table(table: TextTable, wants_clock: bool, progress: Progress) -> Columns:
    """The table's numbers, with what the text around them says."""
    around = Headings(table.lines, table.layout, table.footer)
    rate = around.number(RATE, "Hz")
    interval = around.number(INTERVAL, "s") or (1 / rate if rate else None)
    has_time = any(heading.is_time and not heading.is_fraction for heading in around.columns)
    has_clock = table.layout.clock is not None and wants_clock and not (has_time or interval)
    units = [around.unit(("y unit label", "vertical units", "units"), place) for place in table.layout.columns]
    return Columns(
        around.columns,
        table.read(has_clock, progress, paged=has_time),
        interval,
        around.number(START, "s") or 0.0,
        around.unit(("horizontal units", "x units", "time unit"), 0),
        has_clock,
        around.text("source"),
        units,
    )
