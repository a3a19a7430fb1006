"""Opening a log or a capture, and picking its channels."""

import contextlib
from collections.abc import Iterator, Sequence

from tdas.base.files import PathLike
from tdas.base.tables import choose
from tdas.records.formats import open_recording
from tdas.records.recording import Recording


@contextlib.contextmanager
def opened(source: PathLike | Recording) -> Iterator[Recording]:
    """A file is opened, and closed again afterwards. A recording that is open already stays so."""
    if isinstance(source, Recording):
        yield source
    else:
        with open_recording(source) as recording:
            yield recording


def columns_of(recording: Recording, channels: str | Sequence[str] | None) -> list[int]:
    """The places of the named channels among the recording's inputs. None picks them all."""
    names = recording.header.input_names
    if channels is None:
        return list(range(len(names)))
    wanted = [channels] if isinstance(channels, str) else channels
    return [names.index(choose(name, names, "channel")) for name in wanted]
