"""Plain callables as an instrument."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tdas.base.errors import LinkError
from tdas.base.tables import choose
from tdas.drivers.protocol import Driver, Port

Getter = Callable[[], Any]
Setter = Callable[[float], Any]


class FunctionDriver(Driver):
    """`read()` returns a number and `write(value)` sets one. For several channels give a dict of each.

    A lone callable serves whatever channel name the experiment gives it. Exceptions of the types in
    `transient` count as bad ticks; any other ends the run.
    """

    def __init__(
        self,
        read: Getter | Mapping[str, Getter] | None = None,
        write: Setter | Mapping[str, Setter] | None = None,
        *,
        identity: str = "Python functions",
        transient: tuple[type[Exception], ...] = (),
    ) -> None:
        self._read, self._write, self._identity, self._transient = read, write, identity, transient

    def configure(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().configure(inputs, outputs)
        self._getters = _pick(self._read, inputs, "input channel")
        self._setters = _pick(self._write, outputs, "output channel")

    def open(self) -> str:
        return self._identity

    def read(self) -> Sequence[float]:
        try:
            return [_number(get()) for get in self._getters]
        except self._transient as error:
            raise LinkError(f"{self._identity}: {error!r}") from error

    def write(self, values: Sequence[float]) -> None:
        try:
            for put, value in zip(self._setters, values, strict=True):
                put(value)
        except self._transient as error:
            raise LinkError(f"{self._identity}: {error!r}") from error


def _pick(functions: Any, ports: Sequence[Port], what: str) -> list[Any]:
    if callable(functions):
        functions = {port.channel: functions for port in ports[:1]}
    return [functions[choose(port.channel, functions or (), what)] for port in ports]


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
