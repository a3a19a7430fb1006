"""Mock devices served on loopback or on a pseudo-terminal, with faults on demand."""

import contextlib
import json
import os
import select
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from tdas.base.children import dismiss, spawn
from tdas.base.errors import InputError
from tdas.base.tables import choose
from tdas.base.units import whole
from tdas.mock_instruments.bench import Bench
from tdas.mock_instruments.boards import FirmataBoard, LineBoard
from tdas.mock_instruments.device import Device
from tdas.mock_instruments.generators import Keysight33500B, RedPitaya, RigolDG1000Z, SiglentSDG
from tdas.mock_instruments.meters import Keithley2400, Keithley2450, Keysight34401A, Keysight34461A
from tdas.mock_instruments.scpi import Generic
from tdas.mock_instruments.serving import Serving

DEVICES: dict[str, type[Device]] = {
    "generic": Generic,
    "red-pitaya-slow": RedPitaya,
    "red-pitaya-fast": RedPitaya,
    "keithley-2400": Keithley2400,
    "keithley-2450": Keithley2450,
    "keysight-34461a": Keysight34461A,
    "keysight-34401a": Keysight34401A,
    "keysight-33500b": Keysight33500B,
    "rigol-dg1000z": RigolDG1000Z,
    "siglent-sdg": SiglentSDG,
    "serial": LineBoard,
    "firmata": FirmataBoard,
}
FAULTS = ("silence", "late", "cut", "garbage", "nan", "overload", "extra", "disconnect", "unplug")
_NAP = 0.05  # s between looks at whether to stop


class MockServer(Serving):
    """One mock instrument, by its profile's name or `serial` or `firmata`, served by threads of this process.

    It listens on 127.0.0.1 (`port` 0 takes a free one), or with `serial` on a pseudo-terminal, as the two
    boards always do. Servers may share a bench. Use it in a `with`.
    """

    def __init__(self, bench: Bench, device: str = "generic", *, port: int = 0, serial: bool = False) -> None:
        self.bench, self.device = bench, DEVICES[choose(device, DEVICES, "mock device")](bench)
        self._faults: deque[tuple[str, float] | None] = deque()
        bench.circuit.observe()
        is_board = device in ("serial", "firmata")
        self.device.on_serial = serial or is_board
        serve = self._open_terminal() if self.device.on_serial else self._listen(whole(port, "port", 0, 65535))
        resource = f"ASRL{self._address}::INSTR" if serial else f"TCPIP::127.0.0.1::{self._address}::SOCKET"
        self.table: dict[str, Any] = {"driver": "scpi", "resource": resource, "profile": device}
        """The `[instruments.NAME]` table that reaches it."""
        if is_board:
            self.table = {"driver": device, "port": self._address}
        self._begin(serve)

    def inject(self, fault: str, *, after: int = 0, count: int = 1, seconds: float = 0.3) -> None:
        """Spoil `count` readings, after so many good ones. A late or cut reply ends `seconds` later.

        Faults: silence, late, cut, garbage, nan, overload, extra (a reply too many), disconnect, unplug (for good).
        """
        self._faults.extend([None] * after + [(choose(fault, FAULTS, "fault"), seconds)] * count)

    def _wait_for(self, source: Any) -> bool:
        """Wait until there is something to read, keeping the circuit up to date. False once stopped."""
        while not self._stopped.is_set():
            if select.select([source], [], [], _NAP)[0]:
                return not self._stopped.is_set()
            with self.bench.lock:
                self.bench.catch_up()
        return False

    def _listen(self, port: int) -> Callable[[], None]:
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise InputError(
                f"Cannot listen on port {port} ({error.strerror}). Choose another; 0 takes a free one."
            ) from None
        self._address = str(listener.getsockname()[1])

        def converse(connection: socket.socket) -> None:
            with connection, contextlib.suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, not self.device.split_replies)
                buffer = b""
                while self._wait_for(connection) and (data := connection.recv(65536)):
                    buffer = self._handle(buffer + data, connection.sendall)

        def accept() -> None:
            with listener:
                while self._wait_for(listener):
                    threading.Thread(target=converse, args=(listener.accept()[0],), daemon=True).start()

        return accept

    def _open_terminal(self) -> Callable[[], None]:
        if sys.platform == "win32":
            raise InputError("Serial mocks need a pseudo-terminal, which Windows lacks. Use a SCPI mock.")
        import tty

        master, other = os.openpty()
        tty.setraw(other)
        self._address = os.ttyname(other)
        os.close(other)

        def converse() -> None:
            buffer, opened = b"", False
            while self._wait_for(master):
                try:
                    buffer += os.read(master, 4096)
                    if not opened and self.device.boot_time:  # what arrives during the boot is lost
                        time.sleep(self.device.boot_time)
                        with self.bench.lock:
                            buffer, greeting = b"", self.device.reset()
                        os.write(master, greeting)
                    opened = True
                    buffer = self._handle(buffer, lambda data: os.write(master, data))
                except ConnectionError:
                    buffer = b""
                except OSError:  # nobody has the port open
                    buffer, opened = b"", False
                    time.sleep(0.005)
            os.close(master)

        return converse

    def _handle(self, buffer: bytes, send: Callable[[bytes], object]) -> bytes:
        device = self.device
        while True:
            message, buffer = device.take(buffer)
            if message is None:
                return buffer
            with self.bench.lock:
                before = device.readings
                reply = device.answer(message)
                fault = self._faults.popleft() if self._faults and device.readings > before else None
            if fault:
                reply = self._spoil(reply, send, *fault)
            if reply and device.split_replies:
                send(reply[: -len(device.ending)])
                reply = device.ending
            if reply:
                send(reply)

    def _spoil(self, reply: bytes, send: Callable[[bytes], object], fault: str, seconds: float) -> bytes:
        if fault == "unplug":
            self._stopped.set()
        if fault in ("disconnect", "unplug"):
            raise ConnectionError
        if fault == "cut":
            send(reply[:2])
        if fault in ("cut", "late"):
            time.sleep(seconds)
        words = {"garbage": b"\xfe#?!", "nan": b"nan", "overload": b"+9.9E37"}
        if fault in words:
            return words[fault] + self.device.ending
        return {"silence": b"", "late": reply, "cut": reply[2:], "extra": reply * 2}[fault]


@contextlib.contextmanager
def serve_apart(device: str = "generic", **bench: Any) -> Iterator[dict[str, Any]]:
    """Serve a mock from a process of its own, so that it does not disturb a fast loop. Yields its table."""
    Bench(**bench)  # a mistake is reported here, and not by the child
    choose(device, DEVICES, "mock device")
    child = spawn("tdas.mock_instruments.server_process", device, json.dumps(bench, default=str))
    try:
        assert child.stdout
        reply = json.loads(child.stdout.readline() or '"The mock instrument failed to start."')
        if isinstance(reply, str):
            raise InputError(reply)
        yield reply
    finally:
        dismiss(child)
