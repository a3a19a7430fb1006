"""Text commands and replies, shared by the SCPI and the serial line drivers."""

import math
import re
from collections.abc import Mapping

from tdas.base.errors import InputError, LinkError
from tdas.base.tables import choose, text
from tdas.base.units import LARGEST_READING

_WORD = re.compile(r"[A-Za-z0-9_.+@()/-]+")
_SLOT = re.compile(r"\{(\w*)[^{}]*\}")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|nan|inf)", re.IGNORECASE)
PLAIN_REPLY = r"\{?([^\s{}]+)\}?"
"""One number, bare or in braces."""


def word(value: object, name: str) -> str:
    """A value that is safe inside a command: it cannot end it or start another."""
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not _WORD.fullmatch(str(value)):
        raise InputError(f"{name} {value!r} goes into commands, so it may hold only letters, digits and _.+-@()/")
    return str(value)


def fill(template: object, values: Mapping[str, str], name: str) -> str:
    """Put `values` into the `{slots}` of a one-line command."""
    command = text(template, name)
    if not (command.isascii() and command.isprintable()):
        raise InputError(f"{name} must be one line of plain ASCII, not {command!r}. Leave out the terminator.")
    return _SLOT.sub(lambda slot: values[choose(slot[0][1:-1], values, f"{name} placeholder")], command)


class Setter:
    """A command with a `{value}` slot. Rounding to `decimals` never takes a value past its limits."""

    def __init__(
        self, template: object, values: Mapping[str, str], limits: tuple[float, float], decimals: int | None
    ) -> None:
        parts = fill(template, {**values, "value": "\0"}, "write").split("\0")
        if len(parts) != 2:
            raise InputError(f"write = {template!r} needs the placeholder {{value}}, once.")
        self._before, self._after = parts
        self._decimals, (self._low, self._high) = decimals, limits
        if decimals is not None:
            scale = 10**decimals
            self._low = math.ceil(round(self._low * scale, 6)) / scale
            self._high = math.floor(round(self._high * scale, 6)) / scale
            if self._low > self._high:
                raise InputError(f"No value with {decimals} decimals lies within {list(limits)}. Raise decimals.")

    def command(self, value: float) -> str:
        """The command that sets `value`."""
        if self._decimals is not None:
            number = f"{min(max(value, self._low), self._high):z.{self._decimals}f}"
        else:
            number = f"{value:z.9g}"
            if not self._low <= float(number) <= self._high:
                number = repr(float(value))
        return self._before + number + self._after


def pattern(source: object, name: str, groups: int = 0) -> re.Pattern[str]:
    """Compile a regular expression from a settings file."""
    try:
        compiled = re.compile(text(source, name), re.IGNORECASE)
    except re.error as error:
        raise InputError(f"{name} = {source!r} is not a regular expression: {error}.") from None
    if compiled.groups < groups:
        raise InputError(f"{name} = {source!r} needs parentheses around the number.")
    return compiled


def is_number(reply: str) -> bool:
    """Whether a text is one number as instruments write them."""
    return bool(_NUMBER.fullmatch(reply))


def numbers_in(reply: str, shape: re.Pattern[str], command: str, count: int = 1) -> list[float]:
    """The first numbers in a reply; NaN for SCPI's overload and not-a-number codes. Anything else raises."""
    match = shape.fullmatch(reply)
    values = [float(part) for part in match.groups("")[:count] if _NUMBER.fullmatch(part)] if match else []
    if len(values) < count:
        raise LinkError(
            f"The {f'reply to {command!r}' if command else 'line'} was {reply[:60]!r}, not "
            f"{'a number' if count == 1 else f'{count} numbers'}. If that is its usual form, set the instrument's "
            "reply pattern; if it begins with a prompt, set prompt."
        )
    return [value if abs(value) < LARGEST_READING else math.nan for value in values]
