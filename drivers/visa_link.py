"""Lines of text over pyvisa, with no reply ever taken for the answer to a later query.

Any failure drops the connection. The next call opens a new one, and the next query first reads until the
instrument has repeated its identification, which no stale reading can imitate.
"""

import contextlib
import select
import socket
import time
from collections.abc import Iterator, Mapping
from typing import Any

import pyvisa

from tdas.base.errors import InputError, LinkError
from tdas.base.tables import check_keys, choose, text
from tdas.base.units import whole

_QUICKACK = getattr(socket, "TCP_QUICKACK", None)  # Linux only
_LONGEST = 4096  # bytes in a reply
_STOP_BITS = {"1": 10, "1.5": 15, "2": 20}


class NoReply(LinkError):
    """The connection stands, but nothing came back."""


class VisaLink:
    """One VISA resource. `serial` holds the line settings, used for ASRL resources only."""

    def __init__(
        self, resource: str, backend: str, termination: str, timeout: float, serial: Mapping[str, Any]
    ) -> None:
        self.name, self._backend = text(resource, "resource"), text(backend, "backend")
        if backend == "@py":  # a vendor's VISA knows aliases too
            try:
                pyvisa.rname.parse_resource_name(resource)
            except ValueError:
                raise InputError(
                    f"resource = {resource!r} is not a VISA address. Examples: "
                    "TCPIP::127.0.0.1::5025::SOCKET, GPIB0::24::INSTR, ASRL/dev/ttyUSB0::INSTR, ASRL3::INSTR."
                ) from None
        self.is_serial = resource.upper().startswith(("ASRL", "COM"))
        self._is_stream = self.is_serial or resource.upper().endswith("SOCKET")
        self._line_settings = _line_settings(serial) if self.is_serial else {}
        self._termination, self._timeout = termination, timeout
        self._end = termination[-1].encode()
        self._resource: Any = None
        self._library: Any = None
        self._handle: Any = None
        self._unread = b""
        self._socket: socket.socket | None = None
        self._in_step = True
        self.landmark: tuple[str, str] | None = None
        """A query and its unmistakable reply."""

    @property
    def in_doubt(self) -> bool:
        """Whether the last exchange failed."""
        return not self._in_step

    def connect(self) -> None:
        """Open the connection now, and not at the first command."""
        try:
            self._connect()
        except BaseException as error:
            raise self._failed(error, "") from None

    @contextlib.contextmanager
    def patient(self) -> Iterator[None]:
        """Allow ten seconds for a reply, as relays and range changes take longer than a reading."""
        usual = self._timeout
        self._set_timeout(max(usual, 10.0))
        try:
            yield
        finally:
            self._set_timeout(usual)

    def _set_timeout(self, seconds: float) -> None:
        self._timeout = seconds
        if self._resource is not None:
            self._resource.timeout = max(1, round(seconds * 1000))

    def write(self, command: str) -> None:
        """Send a command."""
        try:
            self._send(command)
        except BaseException as error:
            raise self._failed(error, command) from None

    def query(self, command: str) -> str:
        """Send a query and return its reply."""
        try:
            if not self._in_step:
                self._resynchronise()
            if self._has_unread():
                raise LinkError(f"{self.name} hung up or sent more than it was asked for.")
            self._send(command)
            return self._receive()
        except BaseException as error:
            raise self._failed(error, command) from None

    def drop(self) -> None:
        """Close the connection and distrust whatever it still had to say."""
        resource, self._resource, self._socket, self._in_step = self._resource, None, None, False
        if resource is not None:
            with contextlib.suppress(Exception):
                resource.close()

    def _failed(self, error: BaseException, command: str) -> BaseException:
        self.drop()
        if not isinstance(error, Exception) or isinstance(error, LinkError | InputError):
            return error
        timed_out = getattr(error, "error_code", None) == pyvisa.constants.StatusCode.error_timeout
        if timed_out or isinstance(error, TimeoutError):
            return NoReply(
                f"{self.name} did not answer {command!r} within {self._timeout:g} s. "
                "Check the command and the termination, or raise timeout."
            )
        return LinkError(
            f"Cannot talk to {self.name} ({str(error).strip() or repr(error)}). "
            "Check the address and the cable, and that the instrument or its server is on."
        )

    def _connect(self) -> None:
        if self._resource is not None:
            return
        try:
            manager = pyvisa.ResourceManager(self._backend)
        except (OSError, ValueError) as error:
            raise InputError(f'No VISA backend {self._backend!r} ({error}). Install it, or use "@py".') from None
        milliseconds = max(1, round(self._timeout * 1000))
        self._resource = manager.open_resource(
            self.name,
            open_timeout=milliseconds,
            timeout=milliseconds,
            read_termination=self._end.decode(),
            **self._line_settings,
        )
        self._library, self._handle = manager.visalib, self._resource.session
        # pyvisa-py cannot set VI_ATTR_TCPIP_NODELAY, and without it a write and then a query takes 44 ms.
        session = getattr(manager.visalib, "sessions", {}).get(self._resource.session)
        transport = getattr(session, "interface", None)
        if isinstance(transport, socket.socket):
            transport.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            transport.getpeername()  # pyvisa-py reports success on a refused port
            self._socket, self._unread = transport, b""
        elif not self._is_stream and not self._in_step:
            with contextlib.suppress(pyvisa.Error, NotImplementedError):
                self._resource.clear()

    def _has_unread(self) -> bool:
        if self._socket is not None:
            return bool(self._unread or select.select([self._socket], [], [], 0)[0])
        return bool(self.is_serial and self._resource is not None and self._resource.bytes_in_buffer)

    def _send(self, command: str) -> None:
        if self._resource is None:
            self._connect()
        self._library.write(self._handle, (command + self._termination).encode())

    def _receive(self) -> str:
        reply: bytes = self._line(self._socket) if self._socket else self._library.read(self._handle, _LONGEST)[0]
        if self._is_stream and not reply.endswith(self._end):
            raise LinkError(f"The reply of {self.name} was cut short: {reply[:60]!r}.")
        return reply.decode("latin-1").strip()

    def _line(self, source: socket.socket) -> bytes:
        """Read from pyvisa-py's socket. Its own read takes a closed connection for a slow one, and spins."""
        deadline = time.perf_counter() + self._timeout
        while self._end not in self._unread and len(self._unread) < _LONGEST:
            if self._unread and _QUICKACK:  # or the rest of a split reply waits 44 ms for our acknowledgement
                source.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            if not select.select([source], [], [], max(deadline - time.perf_counter(), 0))[0]:
                raise TimeoutError
            if not (arrived := source.recv(_LONGEST)):
                raise ConnectionError("it closed the connection")
            self._unread += arrived
        line, end, self._unread = self._unread.partition(self._end)
        return line + end

    def _resynchronise(self) -> None:
        if self.landmark:
            question, answer = self.landmark
            self._send(question)
            deadline = time.perf_counter() + self._timeout
            while not self._receive().endswith(answer):
                if time.perf_counter() > deadline:
                    raise LinkError(f"{self.name} no longer identifies itself as {answer!r}.")
        elif self.is_serial:  # no landmark: all that can be done is to wait for stragglers
            self._connect()
            time.sleep(self._timeout)
            self._resource.read_bytes(self._resource.bytes_in_buffer)
        self._in_step = True


def _line_settings(serial: Mapping[str, Any]) -> dict[str, Any]:
    known = ("baud_rate", "data_bits", "stop_bits", "parity", "flow_control")
    settings = dict(check_keys(serial, known, "serial"))
    for key, low, high in (("baud_rate", 50, 10**7), ("data_bits", 5, 8)):
        if key in settings:
            whole(settings[key], f"serial.{key}", low, high)
    if "stop_bits" in settings:
        code = _STOP_BITS[choose(str(settings["stop_bits"]), _STOP_BITS, "serial.stop_bits")]
        settings["stop_bits"] = pyvisa.constants.StopBits(code)
    for key, kind in (("parity", pyvisa.constants.Parity), ("flow_control", pyvisa.constants.ControlFlow)):
        if key in settings:
            settings[key] = kind[choose(settings[key], kind.__members__, f"serial.{key}")]
    return settings
