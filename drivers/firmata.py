"""An Arduino running StandardFirmata: analog pins in, PWM pins out, both in volts."""

import math
import re
from collections.abc import Sequence

from tdas.base.errors import InputError, InstrumentError, LinkError
from tdas.base.units import positive
from tdas.drivers.board import Board
from tdas.drivers.protocol import Port

_ANALOG, _REPORT, _PIN_MODE, _VERSION, _SYSEX, _END = 0xE0, 0xC0, 0xF4, 0xF9, 0xF0, 0xF7
_FIRMWARE, _CAPABILITIES, _ANALOG_MAP, _EXTENDED, _INTERVAL = 0x79, 0x6B, 0x69, 0x6F, 0x7A
_MODE_ANALOG, _MODE_PWM, _NONE = 2, 3, 0x7F


class FirmataDriver(Board):
    """A stock Arduino with StandardFirmata. Inputs are A0, A1, ...; outputs are PWM pins such as D9."""

    def __init__(
        self,
        port: str,
        *,
        baud_rate: int = 57600,
        reference: float | str = 5.0,
        supply: float | str = 5.0,
        timeout: float | str = 0.5,
        boot_time: float | str = 6.0,
    ) -> None:
        super().__init__(port, baud_rate, timeout, boot_time)
        self._reference = positive(reference, "V", "reference")
        self._supply = positive(supply, "V", "supply")
        self._volts_per_count: list[float] = []
        self._counts: list[tuple[float, int, int]] = []  # per output: counts per volt, lowest, highest

    def configure(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().configure(inputs, outputs)
        self._channels = [_number(port, r"A(1[0-5]|\d)", "A0 to A15") for port in inputs]
        self._pins = [_number(port, r"D?(\d\d?)", "a PWM pin such as D9") for port in outputs]
        for port in outputs:
            port.require_within(0, self._supply)
        # Switching a report on sends one reading at once, so on-then-off is a poll.
        self._poll = b"".join(bytes([_REPORT | n, 1, _REPORT | n, 0]) for n in self._channels)

    def open(self) -> str:
        self._connect()
        self._prepare()
        body = self._sysex(_FIRMWARE, _FIRMWARE)
        return f"{body[2::2].decode('latin-1')} {body[0]}.{body[1]} on {self._link.name}"

    def read(self) -> Sequence[float]:
        with self._exchange():
            self._link.send(self._poll)
            values = []
            for channel, volts in zip(self._channels, self._volts_per_count, strict=True):
                if (report := self._link.take(3)) is None:
                    raise self._silent()
                value = (report[1] | report[2] << 7) * volts
                if report[0] != _ANALOG | channel or max(report[1:]) > 0x7F or value >= self._reference:
                    raise LinkError(f"{self._link.name} sent {report.hex(' ')}, not a reading of A{channel}.")
                values.append(value)
            return values

    def write(self, values: Sequence[float]) -> None:
        if not self._link.is_open:
            with self._exchange():
                pass
        for pin, value, (per_volt, lowest, highest) in zip(self._pins, values, self._counts, strict=True):
            count = min(max(round(value * per_volt), lowest), highest)  # the firmware would wrap around
            payload = [count & 0x7F, count >> 7]
            self._link.send(bytes([_ANALOG | pin, *payload] if pin < 16 else [_SYSEX, _EXTENDED, pin, *payload, _END]))

    def make_safe(self) -> None:
        super().make_safe()
        with self._exchange():
            if not self._answers():
                raise self._silent()

    def _answers(self) -> bool:
        self._link.unread()
        self._link.send(bytes([_VERSION]))
        if self._link.take(bytes([_VERSION])) is None:
            return False
        self._link.settle()
        return True

    def _prepare(self) -> None:
        if not self._volts_per_count and not self._counts:
            self._survey()
        self._link.send(bytes([_SYSEX, _INTERVAL, 0x7F, 0x7F, _END]))  # as few periodic reports as it allows
        for pin in self._pins:
            self._link.send(bytes([_PIN_MODE, pin, _MODE_PWM]))
        self.write([port.safe for port in self.outputs])

    def _survey(self) -> None:
        """Learn each pin's resolution from the board."""
        pins = self._sysex(_CAPABILITIES, _CAPABILITIES + 1).split(bytes([_NONE]))
        modes = [dict(zip(pin[::2], pin[1::2], strict=False)) for pin in pins]
        analog = self._sysex(_ANALOG_MAP, _ANALOG_MAP + 1)
        readable = {n: modes[pin][_MODE_ANALOG] for pin, n in enumerate(analog) if _MODE_ANALOG in modes[pin]}
        writable = {pin: mode[_MODE_PWM] for pin, mode in enumerate(modes) if _MODE_PWM in mode}
        for wanted, offered, letter in ((self._channels, readable, "A"), (self._pins, writable, "D")):
            if missing := set(wanted) - set(offered):
                kind = "analog input" if letter == "A" else "PWM"
                listed = ", ".join(f"{letter}{n}" for n in offered)
                raise InstrumentError(f"This board has no {kind} on {letter}{min(missing)}. Use one of {listed}.")
        self._volts_per_count = [self._reference / 2 ** readable[n] for n in self._channels]
        for pin, port in zip(self._pins, self.outputs, strict=True):
            per_volt = (2 ** min(writable[pin], 14) - 1) / self._supply
            low, high = (round(limit * per_volt, 6) for limit in port.limits)
            self._counts.append((per_volt, math.ceil(low), math.floor(high)))

    def _sysex(self, question: int, answer: int) -> bytes:
        self._link.send(bytes([_SYSEX, question, _END]))
        found = self._link.take(bytes([_SYSEX, answer]), 4 * self.timeout)
        if found is None or (body := self._link.take(bytes([_END]), 4 * self.timeout)) is None:
            raise self._silent()
        return body[:-1]


def _number(port: Port, shape: str, wanted: str) -> int:
    match = re.fullmatch(shape, port.channel, re.IGNORECASE)
    if not match:
        raise InputError(f"A Firmata channel here must be {wanted}, not {port.channel!r}.")
    if port.unit != "V":
        raise InputError(f"Firmata channels are in V, not {port.unit}. Remove unit, and use scale.")
    return int(match[1])
