"""One run at a time on an instrument. The operating system frees a claim when its process ends, however that is."""

import contextlib
import hashlib
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import filelock

from tdas.base.errors import InstrumentError
from tdas.drivers.protocol import Driver


def claim(drivers: Mapping[str, Driver]) -> contextlib.ExitStack:
    """Claim each instrument that has an address, until the result is closed."""
    # Not TMPDIR, which may differ between two terminals.
    folder = Path(tempfile.gettempdir() if sys.platform == "win32" else "/tmp")
    with contextlib.ExitStack() as held:
        for address, name in {driver.address(): name for name, driver in drivers.items()}.items():
            if address is not None:
                path = folder / f"tdas-{hashlib.sha256(address.encode()).hexdigest()[:16]}.lock"
                lock = filelock.FileLock(path, timeout=0, mode=0o666, thread_local=False)
                try:
                    lock.acquire()
                except filelock.Timeout:
                    raise InstrumentError(
                        f"Instrument {name!r} ({address}) is in use by another tdas run, so nothing was sent to it. "
                        "Stop that run first."
                    ) from None
                except OSError:  # a folder that cannot be written is no reason to refuse a run
                    continue
                held.callback(lock.release)
        return held.pop_all()
