"""A strict SCPI parser: headers in their short or long form only, checked arguments, and an error queue."""

import re
from collections.abc import Callable, Mapping

from tdas.mock_instruments.bench import Bench
from tdas.mock_instruments.device import Device

Handler = Callable[..., str | None]
"""Takes the header's numeric suffix, if it has one, and then the arguments as text."""
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Refusal(Exception):
    """Goes to the error queue as a code and a text."""


def number(text: str, low: float, high: float) -> float:
    """A numeric argument."""
    if not _NUMBER.fullmatch(text):
        raise Refusal(-104, "Data type error")
    if not low <= float(text) <= high:
        raise Refusal(-222, "Data out of range")
    return float(text)


def keyword(text: str, *choices: str) -> str:
    """A keyword argument, in its short form. Choices are spelt as in manuals: VOLTage."""
    for choice in choices:
        short = re.sub("[a-z]", "", choice)
        if text.strip("'\"").upper() in (short, choice.upper()):
            return short
    raise Refusal(-224, "Illegal parameter value")


def switch(text: str) -> bool:
    """A boolean argument."""
    return keyword(text, "ON", "OFF", "1", "0") in ("ON", "1")


def _header(spelling: str) -> re.Pattern[str]:
    """From the manuals' notation, such as SOURce#:VOLTage[:LEVel]?, where # is a channel number."""
    escaped = spelling.replace("*", r"\*").replace("?", r"\?").replace("[", "(?:").replace("]", ")?")
    return re.compile(
        ":?" + re.sub("[a-z]+", lambda tail: f"(?:{tail[0]})?", escaped).replace("#", "([12]?)"), re.IGNORECASE
    )


class ScpiDevice(Device):
    """Subclasses give their identity and their commands."""

    identity = ""
    no_error = '+0,"No error"'

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        self.errors: list[str] = []
        """The error queue."""
        self.refused: list[str] = []
        """The latest commands that went to it."""
        self.panel: dict[str, object] = {}
        """The settings made with `setting` commands, by their name."""
        common: dict[str, Handler] = {
            "*IDN?": lambda: self.identity,
            "*OPC?": lambda: "1",
            "*CLS": self.errors.clear,
            "SYSTem:ERRor[:NEXT]?": lambda: self.errors.pop(0) if self.errors else self.no_error,
        }
        self._commands = [(_header(spelling), handler) for spelling, handler in {**self.commands(), **common}.items()]
        self._seen: dict[str, tuple[Handler, tuple[int, ...]]] = {}

    def commands(self) -> Mapping[str, Handler]:
        """Each header, in the manuals' notation, with its handler."""
        raise NotImplementedError

    def setting(self, name: str, parse: Callable[..., object], *choices: object) -> Handler:
        """A command that only stores its checked argument."""
        return lambda *given: self.panel.__setitem__(name, parse(given[-1], *choices))

    def answer(self, message: bytes) -> bytes:
        replies, path = [], ""
        for command in filter(None, map(str.strip, message.decode("latin-1").split(";"))):
            header, _, rest = command.partition(" ")
            if header[0] not in ":*":  # after a semicolon, a header continues the path of the one before
                header = path + header
            path = header[: header.rfind(":") + 1]
            try:
                replies.append(self._carry_out(header, [part.strip() for part in rest.split(",")] if rest else []))
            except Refusal as refusal:
                self.errors[19:] = ['{},"{}"'.format(*refusal.args)]  # the queue holds twenty
                self.refused = [*self.refused[-19:], command]
        spoken = [reply for reply in replies if reply is not None]
        return ";".join(spoken).encode() + self.ending if spoken else b""

    def _carry_out(self, header: str, arguments: list[str]) -> str | None:
        if header not in self._seen:
            for shape, handler in self._commands:
                if match := shape.fullmatch(header):
                    self._seen[header] = handler, tuple(int(suffix or 1) - 1 for suffix in match.groups())
                    break
            else:
                raise Refusal(-113, "Undefined header")
        handler, suffixes = self._seen[header]
        try:
            return handler(*suffixes, *arguments)
        except (TypeError, IndexError):
            raise Refusal(-109, "Missing or extra parameter") from None


class Generic(ScpiDevice):
    """`MEAS? x` and `SOUR x,0.1`, with the circuit's own channel names."""

    identity = "tdas,mock,0,1"

    def commands(self) -> Mapping[str, Handler]:
        def place(name: str, names: tuple[str, ...]) -> int:
            if name not in names:
                raise Refusal(-224, f"Illegal parameter value; the channels are {' '.join(names)}")
            return names.index(name)

        circuit = self.bench.circuit
        return {
            "MEASure?": lambda name: repr(self.measure(place(name, circuit.probes))),
            "SOURce": lambda name, value: self.drive(place(name, circuit.drives), number(value, -1e30, 1e30)),
        }
