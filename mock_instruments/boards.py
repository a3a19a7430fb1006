"""Mock microcontroller boards, which reset when their port is opened."""

import re

from tdas.mock_instruments.bench import Bench
from tdas.mock_instruments.device import Device


class LineBoard(Device):
    """`R 0` is answered with a number, `W 0 1.25` with nothing, `ID` with a name, and all else with `ERR`."""

    boot_time = 0.05

    def answer(self, message: bytes) -> bytes:
        if match := re.fullmatch(rb"R (\d)\r?", message):
            return b"%.6f\r\n" % self.measure(int(match[1]))
        if match := re.fullmatch(rb"W (\d) (-?\d+\.?\d*)\r?", message):
            self.drive(int(match[1]), float(match[2]))
            return b""
        return b"tdas mock board\r\n" if message.strip() == b"ID" else b"ERR\r\n"

    def reset(self) -> bytes:
        return b"ready\r\n"


class FirmataBoard(Device):
    """An Uno with StandardFirmata 2.5. A0, A1 are the probes; D9, D10 the outputs. It sends no periodic reports."""

    boot_time = 0.05
    _PWM = (3, 5, 6, 9, 10, 11)
    _VERSION = bytes([0xF9, 2, 5])
    _FIRMWARE = b"\xf0\x79\x02\x05" + "StandardFirmata.ino".encode("utf-16-le") + b"\xf7"

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        self._modes: dict[int, int] = {}
        self._counts: dict[int, int] = {}

    def _set(self, pin: int, count: int) -> None:
        self._counts[pin] = count
        if pin in (9, 10):
            self.drive(pin - 9, count % 256 * 5 / 255)  # it wraps, as the firmware does

    def reset(self) -> bytes:
        for pin in self._modes.keys() & {9, 10}:  # a pin that was never used counts as not wired
            self.drive(pin - 9, 0.0)
        self._modes.clear()
        return self._VERSION + self._FIRMWARE

    def take(self, buffer: bytes) -> tuple[bytes | None, bytes]:
        match = re.search(rb"\xf0[\0-\x7f]*\xf7|[\xe0-\xef\xf4][\0-\x7f]{2}|[\xc0-\xcf][\0-\x7f]|\xf9", buffer)
        return (match[0], buffer[match.end() :]) if match else (None, buffer[-64:])

    def answer(self, message: bytes) -> bytes:
        command, place = message[0] & 0xF0, message[0] & 0x0F
        if command == 0xC0 and message[1] and place < 6:
            count = min(max(int(self.measure(place) / 5 * 1024), 0), 1023)
            return bytes([0xE0 | place, count & 0x7F, count >> 7])
        if command == 0xE0 and self._modes.get(place) == 3:
            self._set(place, message[1] | message[2] << 7)
        elif message[0] == 0xF4:
            self._modes[message[1]] = message[2]
            self._set(message[1], 0)
        elif message.startswith(b"\xf0\x6d"):
            count = self._counts.get(pin := message[2], 0)
            return bytes([0xF0, 0x6E, pin, self._modes.get(pin, 1), count & 0x7F, count >> 7, 0xF7])
        pins = (b"\0\1\1\1" + b"\3\x08" * (pin in self._PWM) + b"\2\x0a" * (pin >= 14) + b"\x7f" for pin in range(20))
        return {
            b"\xf9": self._VERSION,
            b"\xf0\x79\xf7": self._FIRMWARE,
            b"\xf0\x6b\xf7": b"\xf0\x6c" + b"".join(pins) + b"\xf7" if message == b"\xf0\x6b\xf7" else b"",
            b"\xf0\x69\xf7": b"\xf0\x6a" + b"\x7f" * 14 + bytes(range(6)) + b"\xf7",
        }.get(message, b"")
