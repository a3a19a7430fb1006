"""Bytes over pyserial, buffered here so that a partial message is never mistaken for a whole one."""

import contextlib
import sys
import time
from collections.abc import Iterator

import serial

from tdas.base.errors import LinkError
from tdas.base.tables import text
from tdas.base.units import whole

_FAILURES: tuple[type[Exception], ...] = (OSError, ValueError)
if sys.platform != "win32":
    import termios

    _FAILURES += (termios.error,)


class SerialLink:
    """One serial port. A failure of the port itself closes it."""

    def __init__(self, port: str, baud_rate: int, timeout: float) -> None:
        self.name, self._timeout = text(port, "port"), timeout
        self._baud_rate = whole(baud_rate, "baud_rate", 50, 10**7)
        self._port: serial.Serial | None = None
        self._buffer = b""

    @property
    def is_open(self) -> bool:
        """Whether the port is open."""
        return self._port is not None

    def open(self, exclusive: bool = True) -> None:
        """Open the port. A rescue is not exclusive, because a hung loop still holds the lock."""
        self.close()
        try:
            self._port = serial.Serial(
                self.name, self._baud_rate, timeout=0.01, write_timeout=self._timeout, exclusive=exclusive or None
            )
        except _FAILURES as error:
            raise LinkError(
                f"Cannot open {self.name} ({error}). Check the port's name, the cable and your permission "
                "(the dialout group on Linux), and close any other program that uses it."
            ) from None
        # USB adapters otherwise hold small packets for 16 ms. Only Linux can switch this, and not on a pty.
        with contextlib.suppress(AttributeError, NotImplementedError, ValueError):
            getattr(self._port, "set_low_latency_mode")(True)  # noqa: B009 (absent on Windows)

    def close(self) -> None:
        """Close the port."""
        port, self._port, self._buffer = self._port, None, b""
        if port is not None:
            with contextlib.suppress(*_FAILURES):
                port.close()

    def send(self, data: bytes) -> None:
        """Write bytes."""
        with self._guarded() as port:
            port.write(data)

    def unread(self) -> bytes:
        """Take whatever has arrived, without waiting."""
        with self._guarded() as port:
            data, self._buffer = self._buffer + port.read(port.in_waiting), b""
        return data

    def take(self, end: bytes | int, timeout: float | None = None) -> bytes | None:
        """Take bytes up to and with the marker `end`, or so many bytes. None if they do not come in time."""
        deadline = time.perf_counter() + (self._timeout if timeout is None else timeout)
        while True:
            if isinstance(end, int):
                length = end if len(self._buffer) >= end else 0
            else:
                length = self._buffer.find(end) + len(end) if end in self._buffer else 0
            if length:
                data, self._buffer = self._buffer[:length], self._buffer[length:]
                return data
            with self._guarded() as port:
                if time.perf_counter() > deadline and (not port.in_waiting or len(self._buffer) > 4096):
                    return None
                self._buffer += port.read(port.in_waiting or 1)

    def settle(self, quiet: float = 0.05) -> None:
        """Discard input until the line has been quiet for a while."""
        deadline = time.perf_counter() + self._timeout + quiet
        while self.take(1, quiet) is not None:
            self.unread()
            if time.perf_counter() > deadline:
                raise LinkError(f"{self.name} keeps sending unasked. The board must speak only when asked.")

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[serial.Serial]:
        if self._port is None:
            raise LinkError(f"{self.name} is closed.")
        try:
            yield self._port
        except _FAILURES as error:
            self.close()
            raise LinkError(f"Lost {self.name} ({error}). Check the cable.") from None
