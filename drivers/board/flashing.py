"""Writing the firmware through an Arduino's bootloader, which speaks STK500 version 1 (Atmel's note AVR061)."""

import contextlib
import time
from collections.abc import Callable

from tdas import firmware
from tdas.base.errors import InputError, InstrumentError, LinkError
from tdas.drivers.board.driver import BoardDriver
from tdas.drivers.claims import claim
from tdas.drivers.serial_link import SerialLink

_BAUD_RATES = (115200, 57600)  # optiboot; the bootloader of older Nanos
_SYNC, _SIGNATURE, _ADDRESS, _WRITE, _READ, _LEAVE, _END = b"0", b"u", b"U", b"d", b"t", b"Q", b" "
_IN_SYNC, _OK = b"\x14", b"\x10"
_ATMEGA328P = bytes.fromhex("1e950f")
_PAGE = 128
_LOOK = 8192  # bytes of flash in which any version of ours names itself
_PATIENCE = 2.0  # s for a reply
_SYNC_TRIES = 8


def flash(port: str, may_overwrite: Callable[[], bool]) -> str:
    """Write and verify the shipped image, and return its identity. `may_overwrite` is asked about another sketch."""
    image = firmware.read_hex()[1]
    with claim({"board": BoardDriver(port)}):
        with contextlib.closing(_Bootloader(port)) as loader:
            present = loader.read(_PAGE)
            if present.strip(b"\xff"):
                present = loader.read(_LOOK)
            if not present.strip(b"\xff") or firmware.identity_in(present):
                loader.write(image)
                return str(firmware.identity_in(image))
        # The bootloader does not wait for a person, so it is entered anew.
        if not may_overwrite():
            raise InputError(f"The board on {port} holds another sketch, and was left as it is. --yes overwrites it.")
        with contextlib.closing(_Bootloader(port)) as loader:
            loader.write(image)
    return str(firmware.identity_in(image))


class _Bootloader:
    def __init__(self, port: str) -> None:
        for baud_rate in _BAUD_RATES:
            self._link = SerialLink(port, baud_rate, _PATIENCE)
            self._link.connect()
            self._link.pulse_reset()
            if self._is_there():
                break
            self._link.drop()
            time.sleep(0.1)
        else:
            raise InstrumentError(
                f"No Arduino bootloader answers on {port}. Check that it is an Uno or a Nano, and that nothing is "
                "wired to D0 or D1. Or press its reset button just as this starts."
            )
        if (signature := self._ask(_SIGNATURE, 3)) != _ATMEGA328P:
            self.close()
            raise InstrumentError(f"The chip on {port} ({signature.hex()}) is no ATmega328P. Use an Uno R3 or a Nano.")

    def read(self, size: int) -> bytes:
        pages = []
        for address in range(0, size, _PAGE):
            self._seek(address)
            pages.append(self._ask(_READ + _PAGE.to_bytes(2) + b"F", _PAGE))
        return b"".join(pages)[:size]

    def write(self, image: bytes) -> None:
        for address in range(0, len(image), _PAGE):
            self._seek(address)
            self._ask(_WRITE + _PAGE.to_bytes(2) + b"F" + image[address : address + _PAGE].ljust(_PAGE, b"\xff"))
        if self.read(len(image)) != image:
            raise InstrumentError(f"The flash on {self._link.name} differs from what was written. Try once more.")
        self._ask(_LEAVE)

    def close(self) -> None:
        self._link.drop()
        time.sleep(0.1)  # the next opening must be seen as another

    def _is_there(self) -> bool:
        for _ in range(_SYNC_TRIES):
            self._link.send(_SYNC + _END)
            if self._link.take(_IN_SYNC + _OK, 0.4) is not None:
                self._link.settle()
                return True
        return False

    def _seek(self, address: int) -> None:
        self._ask(_ADDRESS + (address // 2).to_bytes(2, "little"))

    def _ask(self, command: bytes, count: int = 0) -> bytes:
        self._link.send(command + _END)
        reply = self._link.take(count + 2)
        if reply is None or reply[:1] + reply[-1:] != _IN_SYNC + _OK:
            raise LinkError(f"The bootloader on {self._link.name} stopped answering. Check the cable, and flash again.")
        return reply[1:-1]
