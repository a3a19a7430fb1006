"""Reading text as editors save it, and writing files so that nothing is ever overwritten."""

import codecs
import contextlib
import datetime
import itertools
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from tdas.base.errors import InputError

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 1 << 20
_ENDINGS = {".csv", ".h5", ".html", ".json", ".pdf", ".png", ".svg", ".toml", ".xlsx"}


def detect_encoding(head: bytes) -> str:
    """Name the encoding of a file from its first bytes: by its mark, else UTF-16, UTF-8 or Windows-1252."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for name, zeros, others in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if zeros.count(0) > 0.8 * len(zeros) and others.count(0) < 0.05 * len(others):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def read_head(path: Path, size: int) -> bytes:
    """The first `size` bytes of a file."""
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def read_text(path: Path) -> str:
    """Read a small text file, with its line ends made LF."""
    data = read_head(path, MAX_TEXT_BYTES + 1)
    text = data.decode(detect_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check that the arguments are in the right order.")
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over 1 MiB, the limit for settings and netlists. Is it the right file?")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def require_new(path: PathLike, kind: str = "") -> Path:
    """Return `path` if a new file can be made there, and its ending does not promise another format than `kind`."""
    path = Path(path)
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and tdas never overwrites a file. Choose another name.")
    if kind and path.suffix.lower() in _ENDINGS - {kind}:
        raise InputError(f"{path} would not be what its name says. End it in {kind}.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or choose another path.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} is not writable. Choose another path.")
    return path


def require_remakeable(path: PathLike, replace: bool) -> Path:
    """Like `require_new`, for a report or a figure. With `replace` it may exist, unless it is a record."""
    path = Path(path)
    if not (path.is_file() and path.suffix.lower() in (".html", ".htm", ".pdf", ".png", ".svg")):
        return require_new(path)
    if not replace or read_head(path, 4) == b"\x89HDF":
        raise InputError(
            f"{path} exists, and tdas never overwrites a file unasked. Choose another name, or add --replace."
        )
    return path


def dated(kind: str, ending: str) -> Path:
    """The first of kind-DATE-1, kind-DATE-2, ... that does not exist."""
    names = (Path(f"{kind}-{datetime.date.today()}-{number}{ending}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def unused(path: Path) -> Path:
    """`path`, or the first of name-2, name-3, ... that does not exist."""
    candidate, number = path, 1
    while os.path.lexists(candidate):
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


@contextlib.contextmanager
def new_file(path: PathLike, *, supersede: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the name `path` once it is complete.

    `supersede` is for a file that holds everything the old one did.
    """
    path = Path(path) if supersede else require_new(path)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.part{path.suffix}")
    try:
        yield scratch
        if not supersede:
            try:
                os.link(scratch, path)  # unlike a rename, this fails if the name was taken meanwhile
                return
            except OSError:
                require_new(path)  # no hard links on this file system (a USB stick, say)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
