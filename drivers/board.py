"""What the serial drivers share: waiting out a reset, and getting back in step after a failure."""

import abc
import contextlib
import time
from collections.abc import Iterator

from tdas.base.errors import LinkError
from tdas.base.units import positive
from tdas.drivers.protocol import Driver
from tdas.drivers.serial_link import SerialLink


class Board(Driver):
    """A microcontroller on a serial port, which may reset when the port is opened."""

    def __init__(self, port: str, baud_rate: int, timeout: float | str, boot_time: float | str) -> None:
        self.timeout = positive(timeout, "s", "timeout")
        self._boot_time = positive(boot_time, "s", "boot_time", or_zero=True)
        self._link = SerialLink(port, baud_rate, self.timeout)
        self._in_step = False

    @abc.abstractmethod
    def _answers(self) -> bool:
        """Ask something harmless, and discard all up to its reply. False if none comes."""

    def _prepare(self) -> None:
        """Set the board up after it has, or may have, been reset."""

    def _connect(self, exclusive: bool = True) -> None:
        self._link.open(exclusive)
        deadline = time.perf_counter() + self._boot_time
        while not self._answers():
            if time.perf_counter() > deadline:
                raise LinkError(
                    f"{self._link.name} did not answer within {self._boot_time:g} s. "
                    "Check baud_rate and the board's firmware, or raise boot_time."
                )
        self._in_step = True

    @contextlib.contextmanager
    def _exchange(self) -> Iterator[None]:
        """Wrap one exchange. If it does not finish, the next one gets back in step first."""
        if not self._link.is_open:
            self._connect()
            self._prepare()
        elif not self._in_step:
            if not self._answers():
                raise self._silent()
            self._prepare()
        self._in_step = False
        if stray := self._link.unread():
            raise LinkError(f"{self._link.name} sent {stray[:40]!r} unasked. Has the board been reset?")
        yield
        self._in_step = True

    def _silent(self) -> LinkError:
        return LinkError(f"{self._link.name} sent no whole reply within {self.timeout:g} s. Check the board.")

    def rescue(self) -> None:
        self._connect(exclusive=False)
        self._prepare()
        self.make_safe()

    def close(self) -> None:
        self._link.close()
