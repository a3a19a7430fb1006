"""A home-made board that speaks lines of text."""

import time
from collections.abc import Sequence

from tdas.base.errors import LinkError
from tdas.base.units import whole
from tdas.drivers.board import Board
from tdas.drivers.commands import PLAIN_REPLY, Setter, fill, number_in, pattern, terminator, word
from tdas.drivers.protocol import Port


class LineDriver(Board):
    """Text lines on a serial port, for home-made boards."""

    def __init__(
        self,
        port: str,
        *,
        baud_rate: int = 115200,
        read: str = "R {channel}",
        write: str = "W {channel} {value}",
        reply: str = PLAIN_REPLY,
        acknowledge: str | None = None,
        identify: str | None = None,
        termination: str = "\n",
        decimals: int = 4,
        timeout: float | str = 0.5,
        boot_time: float | str = 4.0,
    ) -> None:
        super().__init__(port, baud_rate, timeout, boot_time)
        self._read, self._write, self._shape = read, write, pattern(reply, "reply", 1)
        self._acknowledge = None if acknowledge is None else pattern(acknowledge, "acknowledge")
        self._identify = None if identify is None else fill(identify, {}, "identify")
        self._termination, self._decimals = terminator(termination), whole(decimals, "decimals", 0, 15)
        self._end = self._termination[-1].encode()

    def configure(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().configure(inputs, outputs)
        names = {port: {"channel": word(port.channel, "The channel")} for port in (*inputs, *outputs)}
        self._queries = [fill(self._read, names[port], "read") for port in inputs]
        self._setters = [Setter(self._write, names[port], port.limits, self._decimals) for port in outputs]
        self._safe = [setter.command(port.safe) for setter, port in zip(self._setters, outputs, strict=True)]
        # Something harmless that the board answers.
        questions = [self._identify, *self._queries, *(self._safe if self._acknowledge else ())]
        self._probe = next(filter(None, questions), None)

    def open(self) -> str:
        self._connect()
        if self._identify is None:
            return f"serial board on {self._link.name}"
        with self._exchange():
            return self._ask(self._identify)

    def read(self) -> Sequence[float]:
        with self._exchange():
            return [number_in(self._ask(query), self._shape, query) for query in self._queries]

    def write(self, values: Sequence[float]) -> None:
        commands = [setter.command(value) for setter, value in zip(self._setters, values, strict=True)]
        if self._link.is_open and not self._in_step:  # zero force should not wait for a board that is mute
            for command in commands:
                self._send(command)
            return
        with self._exchange():
            for command in commands:
                if self._acknowledge is None:
                    self._send(command)
                elif not self._acknowledge.fullmatch(answer := self._ask(command)):
                    raise LinkError(f"{self._link.name} answered {command!r} with {answer[:60]!r}.")

    def make_safe(self) -> None:
        values = [port.safe for port in self.outputs]
        if not self._in_step:
            self.write(values)
            with self._exchange():
                pass
        self.write(values)
        if self._probe and not self._acknowledge:
            with self._exchange():
                self._ask(self._probe)  # the board works in order, so this confirms the write

    def _connect(self, exclusive: bool = True) -> None:
        super()._connect(exclusive)
        if self._probe is None:  # a board that never speaks cannot say when it is up
            time.sleep(self._boot_time)
            self._link.unread()

    def _answers(self) -> bool:
        if self._probe is None:
            self._link.unread()
            return True
        # Replies come in order, so a late one is followed at once by this one's, and both are discarded.
        self._link.unread()
        self._send(self._probe)
        if self._link.take(self._end) is None:
            return False
        self._link.settle()
        return True

    def _send(self, command: str) -> None:
        self._link.send((command + self._termination).encode())

    def _ask(self, command: str) -> str:
        self._send(command)
        if (line := self._link.take(self._end)) is None:
            raise self._silent()
        return line.decode("latin-1").strip()
