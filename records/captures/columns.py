"""What every reader of a capture gives: columns of numbers with headings, and what the file says of its time axis."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tdas.base.arrays import Array
from tdas.base.errors import InputError
from tdas.records.captures.headings import Heading, Unit

MAX_BYTES = 2 << 30
MAX_COLUMNS = 64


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


def require_size(path: Path, size: float) -> None:
    """Refuse what would unpack to over the limit, in bytes."""
    if size > MAX_BYTES:
        raise InputError(f"{path} holds over 2 GiB, the limit for a capture. Export a shorter stretch.")


def listed(names: Sequence[object], most: int = 12) -> str:
    """For a message."""
    return ", ".join(map(str, names[:most])) + f" and {len(names) - most} more" * (len(names) > most)


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{path} begins as {kind}, but is damaged or of a kind that cannot be read ({cause}). "
            "Save it again, or export the samples as CSV."
        ) from None
