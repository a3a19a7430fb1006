"""Checks on tables of settings, with errors that name the nearest valid choice."""

import difflib
import inspect
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from tdas.base.errors import InputError
from tdas.base.files import read_text
from tdas.base.units import angular

T = TypeVar("T")
Table = Mapping[str, Any]


def choose(value: object, known: Iterable[str], what: str) -> str:
    """Return `value` if it is one of `known`."""
    choices = list(known)
    if isinstance(value, str) and value in choices:
        return value
    lowered = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(value).lower(), lowered, n=1, cutoff=0.4)
    hint = f" Did you mean {lowered[near[0]]!r}?" if near else ""
    listed = f" Known: {', '.join(choices) or 'none'}." if len(choices) <= 30 else ""
    raise InputError(f"Unknown {what} {value!r}.{hint}{listed}")


def check_keys(table: object, known: Iterable[str], where: str, required: Iterable[str] = ()) -> Table:
    """Return `table` if it is a table with only `known` keys and every `required` one."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    known = list(known)
    for key in table:
        choose(key, known, f"{where} key")
    for key in required:
        if key not in table:
            raise InputError(f"{where} needs the key {key!r}. Add it.")
    return table


def keywords(factory: Callable[..., Any]) -> dict[str, bool]:
    """The named parameters of `factory`, each with whether it is required."""
    parameters = inspect.signature(factory).parameters.values()
    return {p.name: p.default is p.empty for p in parameters if p.kind is not p.VAR_KEYWORD}


def build(factory: Callable[..., T], table: object, where: str) -> T:
    """Call `factory` with a table as its keyword arguments. Frequencies in a table need a unit."""
    names = keywords(factory)
    open_ended = len(names) < len(inspect.signature(factory).parameters) and isinstance(table, Mapping)
    known = [*names, *table] if open_ended and isinstance(table, Mapping) else names
    values = check_keys(table, known, where, [name for name, required in names.items() if required])
    for key in ("frequency", "cutoff"):
        if values.get(key) is not None:
            angular(values[key], f"{where}.{key}")
    return factory(**values)


def text(value: object, name: str) -> str:
    """Return `value` if it is a string."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be text in quotes, not {value!r}.")
    return value


def flag(value: object, name: str) -> bool:
    """Return `value` if it is true or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """Parse a TOML file as any editor saves it. Return its table and its text."""
    source = read_text(path)
    try:
        return tomllib.loads(source), source
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = source.split("\n")[int(found[1]) - 1].strip()[:100] if found else ""
        if re.search("[“”‘’„]", line):
            cure = 'Use straight quotes (").'
        elif "\\" in line:
            cure = "Put a Windows path in single quotes, or write it with forward slashes."
        elif re.search(r"=\s*-?\d+,\d", line):
            cure = "Use a decimal point."
        elif "\xa0" in line:
            cure = "Replace the non-breaking space by a plain one."
        else:
            cure = 'Text and numbers with units go in quotes, as in delay = "100 ms"; give each key once.'
        raise InputError(f"{path} is not valid TOML: {error}.\n    {line}\n{cure}") from None
