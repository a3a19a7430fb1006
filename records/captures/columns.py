"""What every reader of a capture gives: columns of numbers with headings, and what the file says of its time axis."""

import contextlib
import errno
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tdas.base.arrays import Array
from tdas.base.errors import InputError
from tdas.records.captures.headings import Heading, Unit

MAX_BYTES = 2 << 30
"""The limit for a file, for what it unpacks to, and for its numbers in memory."""
MAX_COLUMNS = 64
"""Of the run that is read."""
MAX_FILE_COLUMNS = 16 * MAX_COLUMNS
"""Of a table with several runs side by side."""
_NUMBER_BYTES = 8


@dataclass
class Columns:
    """`data` is [sample, column], and may be changed. With `has_clock`, one more column holds the time of day in s."""

    headings: list[Heading]
    data: Array
    interval: float | None = None
    start: float = 0.0
    time_unit: Unit | None = None
    """Of a time column whose heading gives none."""
    has_clock: bool = False
    source: str = ""
    """The name for a lone channel that has none."""
    units: list[Unit | None] = field(default_factory=list)
    """What the file says of each column elsewhere, should it be a channel whose heading gives none."""
    notes: list[str] = field(default_factory=list)


def require_file_size(path: Path, growth: int = 1) -> None:
    """Refuse a file that is too large. Reading it may take `growth` times its size in memory."""
    size, limit = path.stat().st_size, MAX_BYTES // growth
    if size > limit:
        raise InputError(
            f"{path} has {_mebibytes(size)}, and the limit for a file of its kind is {_mebibytes(limit)}. "
            "Export a shorter stretch."
        )


def require_unpacked_size(path: Path, size: int) -> None:
    """Refuse a compressed file that would unpack to too many bytes."""
    if size > MAX_BYTES:
        raise InputError(
            f"{path} unpacks to {_mebibytes(size)}, and the limit is {_mebibytes(MAX_BYTES)}. Export a shorter stretch."
        )


def require_count(path: Path, count: int) -> None:
    """Refuse more numbers than may be held in memory, over all columns."""
    if count * _NUMBER_BYTES > MAX_BYTES:
        raise InputError(
            f"{path} holds {count:,} numbers, and the limit is {MAX_BYTES // _NUMBER_BYTES:,}, which take "
            f"{_mebibytes(MAX_BYTES)} of memory. Export a shorter stretch, or fewer channels."
        )


def _mebibytes(size: int) -> str:
    return f"{size / 2**20:,.1f} MiB"


def side_by_side(path: Path, series: Sequence[Array]) -> Array:
    """[sample, column], with NaN after the end of the shorter ones."""
    rows = max(map(len, series))
    require_count(path, rows * len(series))
    data = np.full((rows, len(series)), np.nan)
    for place, values in enumerate(series):
        data[: len(values), place] = values
    return data


def listed(names: Sequence[object], most: int = 12) -> str:
    """For a message."""
    return ", ".join(map(str, names[:most])) + f" and {len(names) - most} more" * (len(names) > most)


@contextlib.contextmanager
def enough_memory(path: Path) -> Iterator[None]:
    """Turn a lack of memory into a message. The file is not at fault."""
    try:
        yield
    except (MemoryError, OSError) as error:
        if isinstance(error, OSError) and error.errno != errno.ENOMEM:
            raise
        raise InputError(
            f"There is not enough free memory to read {path}. Close other programs, or export a shorter stretch."
        ) from None


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a message."""
    try:
        with enough_memory(path):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path} begins as {kind}, but is damaged or of a kind that cannot be read ({cause}). "
            "Save it again, or export the samples as CSV."
        ) from None
