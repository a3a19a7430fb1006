"""How an instrument frames its lines of text, and what to suggest when it does not frame them as expected."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tdas.base.errors import InputError
from tdas.base.tables import flag
from tdas.base.units import positive
from tdas.drivers.commands import pattern

PADDING = "".join(map(chr, range(33))) + "\x7f"
"""Blanks and control bytes. They may stand around a reply; within a number they spoil it."""


@dataclass(frozen=True)
class Dialect:
    """docs/instruments.md explains the keys."""

    read_termination: str
    write_termination: str
    gap: float
    acknowledge: re.Pattern[str] | None
    echo: bool
    prompt: re.Pattern[str] | None

    @classmethod
    def from_keys(cls, defaults: object = None, **given: Any) -> "Dialect":
        """A key that is None is taken from the attribute of `defaults`, such as a profile."""
        keys = {name: getattr(defaults, name, None) if value is None else value for name, value in given.items()}
        endings = []
        for name in ("read_termination", "write_termination"):
            choices = (name, given[name]), ("termination", given["termination"]), (name, keys[name])
            key, value = next((c for c in choices if c[1] is not None), ("termination", keys["termination"] or "\n"))
            endings.append(_terminator(value, key))
        prompt = None if keys["prompt"] is None else pattern(keys["prompt"], "prompt")
        if prompt and prompt.search(""):
            raise InputError(f"prompt = {keys['prompt']!r} matches nothing at all. Put a backslash before any of $*?.")
        return cls(
            endings[0],
            endings[1],
            positive(keys["gap"] or 0, "s", "gap", or_zero=True),
            None if keys["acknowledge"] is None else pattern(keys["acknowledge"], "acknowledge"),
            flag(keys["echo"] or False, "echo"),
            prompt,
        )

    @property
    def end(self) -> str:
        """What ends a reply. A CR before an LF counts as padding."""
        return "\n" if self.read_termination == "\r\n" else self.read_termination

    def advice(self, heard: str, commands: Sequence[str]) -> str:
        """The key that would explain what was `heard` out of turn, after the given commands."""
        if not self.echo and any(command in heard for command in commands):
            return "It repeats commands: set echo = true."
        if self.end in heard:
            if not self.acknowledge:
                answer = re.escape(heard.strip(PADDING).split(self.end)[0].strip(PADDING)[:30])
                return (
                    f"If it answers each write, set acknowledge = {answer!r}. "
                    'If it is a serial board that streams readings, set read = "".'
                )
            return "Check acknowledge and prompt, and whether it has been reset."
        if ending := next((text for byte, text in (("\r", "\\r"), ("\n", "\\n")) if byte in heard), None):
            return f'Its lines end otherwise: set read_termination = "{ending}".'
        if rest := heard.strip(PADDING):
            return f"If that is a prompt, set prompt = {re.escape(rest[-10:])!r}; if a reply, check read_termination."
        return (
            "Check the command and write_termination, or raise timeout. "
            'If it ignores a command that comes too soon after another, set a gap, as in gap = "20 ms".'
        )


def _terminator(value: object, name: str) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[\x00-\x1f;#!$*]{1,3}", value):
        raise InputError(f'{name} must be a line ending in double quotes, as "\\n", "\\r\\n" or "\\r", not {value!r}.')
    return value
