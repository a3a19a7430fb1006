"""The SCPI driver. Its commands come from a profile, from the experiment file, or from both."""

import dataclasses
import re
import time
from collections.abc import Mapping, Sequence
from typing import TypeVar

from tdas.base.errors import InputError, InstrumentError, LinkError
from tdas.base.tables import Table, check_keys, choose
from tdas.base.units import interval, positive, whole
from tdas.drivers.commands import Setter, fill, number_in, pattern, terminator, word
from tdas.drivers.profile import InputGroup, OutputGroup, Profile, load_profile
from tdas.drivers.protocol import Driver, Port
from tdas.drivers.visa_link import NoReply, VisaLink

_NO_ERROR = re.compile(r'\+?0\s*(,|$)|"?no error', re.IGNORECASE)
_ERROR_INTERVAL = 1.0  # a refused write is silent, so the queue is read once a second during a run

Group = TypeVar("Group", InputGroup, OutputGroup)


class ScpiDriver(Driver):
    """SCPI over any VISA resource, by profile or with the commands spelt out."""

    def __init__(
        self,
        resource: str,
        profile: str | None = None,
        *,
        read: str | None = None,
        write: str | None = None,
        reply: str | None = None,
        termination: str | None = None,
        identify: str | None = None,
        errors: str | None = None,
        confirm: str | None = None,
        setup: Sequence[str] = (),
        shutdown: Sequence[str] = (),
        settings: Table | None = None,
        serial: Table | None = None,
        decimals: int | None = None,
        timeout: float | str = 0.5,
        backend: str = "@py",
    ) -> None:
        self._profile = base = Profile() if profile is None else load_profile(profile)
        self._readable = list(base.inputs) or ([InputGroup(read)] if read is not None else [])
        self._writable = list(base.outputs) or ([OutputGroup(write)] if write is not None else [])
        self._readable = [dataclasses.replace(g, read=read or g.read, reply=reply or g.reply) for g in self._readable]
        self._writable = [dataclasses.replace(g, write=write or g.write) for g in self._writable]
        chosen = {**base.settings, **check_keys(settings or {}, base.settings, "settings")}
        self._settings = {key: word(value, f"settings.{key}") for key, value in chosen.items()}
        self._identify = fill(base.identify if identify is None else identify, {}, "identify")
        self._errors = fill(base.errors if errors is None else errors, {}, "errors")
        self._confirm = fill(base.confirm if confirm is None else confirm, {}, "confirm")
        self._identity = pattern(base.identity, "identity")
        self._required = _checks(base.require, self._settings)
        self._own_setup = _commands(setup, self._settings, "setup")
        self._own_shutdown = _commands(shutdown, self._settings, "shutdown")
        self._decimals = None if decimals is None else whole(decimals, "decimals", 0, 15)
        self.timeout = positive(timeout, "s", "timeout")
        if not isinstance(serial or {}, Mapping):
            raise InputError("serial must be a table, as in serial = { baud_rate = 9600 }.")
        ending = terminator(base.termination if termination is None else termination)
        self._link = VisaLink(resource, backend, ending, self.timeout, {**base.serial, **(serial or {})})
        self._next_look = 0.0
        self._engaged = False

    def configure(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        super().configure(inputs, outputs)
        profile, shared, in_use = self._profile, self._settings, bool(inputs or outputs)
        self._setup = _commands(profile.setup, shared, "setup") if in_use else []
        self._verify: dict[str, re.Pattern[str]] = {}
        self._on, self._shutdown = [], []
        self._queries, self._setters = [], []
        for port in outputs:
            out = _group_of(port, self._writable, "output")
            if out.range is not None:
                port.require_within(*interval(out.range, port.unit, "range"))
            values = {**shared, "channel": word(port.channel, "The channel")}
            values |= {"value": repr(port.safe), "range": repr(max(map(abs, port.limits)))}
            self._setters.append(Setter(out.write, values, port.limits, self._decimals))
            self._setup += _commands(out.setup, values, "setup")
            self._verify |= _checks(out.verify, values)
            self._on += _commands(out.on, values, "on")
            if port.safe == 0:  # behind a level shift, an output that is off is a full force
                self._shutdown += _commands(out.off, values, "off")
        for port in inputs:
            source = _group_of(port, self._readable, "input")
            values = {**shared, "channel": word(port.channel, "The channel")}
            self._queries.append((fill(source.read, values, "read"), pattern(source.reply, "reply", 1)))
            self._setup += _commands(source.setup, values, "setup")
        # The user's own commands may move an output, so they are not sent while `check` only looks.
        if outputs or (inputs and not self.outputs_withheld):
            self._setup += self._own_setup
            self._shutdown += self._own_shutdown
        self._shutdown += _commands(profile.restore, shared, "restore") if in_use else []
        self._greeting = _commands(profile.serial_setup, shared, "serial_setup") * self._link.is_serial
        self._shutdown += _commands(profile.serial_restore, shared, "serial_restore") * self._link.is_serial

    def open(self) -> str:
        self._send(self._greeting)
        identity = self._introduce()
        self._expect(self._required)
        self._queued_errors()  # those left by an earlier user
        self._engaged = True
        for commands in (self._setup, self._on):
            self._send(commands)
            with self._link.patient():
                self._check_errors("its set-up")
                self._expect(self._verify)
        self._next_look = time.perf_counter() + _ERROR_INTERVAL
        return identity

    def read(self) -> Sequence[float]:
        try:
            return [number_in(self._link.query(query), shape, query) for query, shape in self._queries]
        except LinkError:
            self._link.drop()  # garbage may run to more lines
            self._next_look = 0.0
            raise

    def write(self, values: Sequence[float]) -> None:
        for setter, value in zip(self._setters, values, strict=True):
            self._link.write(setter.command(value))
        if self._link.in_doubt:
            return
        if self._confirm:  # or writes would queue up faster than they are carried out
            self._link.query(self._confirm)
        if self._errors and time.perf_counter() > self._next_look:
            if self._next_look:
                self._check_errors("a command")
            else:
                self._queued_errors()  # a failed exchange has been counted already
            self._next_look = time.perf_counter() + _ERROR_INTERVAL

    def make_safe(self) -> None:
        commands = [setter.command(port.safe) for setter, port in zip(self._setters, self.outputs, strict=True)]
        self._send(commands)
        if self._queued_errors():  # these may be old, so try once more on an empty queue
            self._send(commands)
            self._check_errors("the safe value")
        elif not self._errors and (question := self._confirm or self._identify):
            self._link.query(question)

    def rescue(self) -> None:
        self._link.drop()
        self._engaged = True
        self.make_safe()

    def close(self) -> None:
        try:
            if self._engaged:
                self._engaged = False
                self._send(self._shutdown)
                if self._shutdown and self._identify and not self._link.is_serial:
                    self._link.query(self._identify)  # closing a socket can discard what is still unsent
        finally:
            self._link.drop()

    def _introduce(self) -> str:
        unknown = f"unidentified instrument at {self._link.name}"
        if not self._identify:
            self._link.connect()
            return unknown
        try:
            identity = self._link.query(self._identify)
        except NoReply:
            if self._identity.pattern:
                raise
            self._identify = ""  # a home-made server need not know *IDN?
            return unknown
        if not self._identity.search(identity):
            raise InstrumentError(
                f"{self._link.name} is {identity!r}, which does not fit the profile "
                f"({self._profile.description}). Check the address and the profile."
            )
        self._link.landmark = (self._identify, identity)
        return identity

    def _send(self, commands: Sequence[str]) -> None:
        for command in commands:
            if "?" in command:  # its reply must not be left for the next query
                self._link.query(command)
            else:
                self._link.write(command)

    def _expect(self, checks: Mapping[str, re.Pattern[str]]) -> None:
        for query, shape in checks.items():
            if not shape.search(reply := self._link.query(query)):
                raise InstrumentError(
                    f"{self._link.name} answers {query!r} with {reply!r}, where the profile needs "
                    f"{shape.pattern!r}. Change that setting on its panel."
                )

    def _queued_errors(self) -> list[str]:
        found: list[str] = []
        while self._errors and len(found) < 50 and not _NO_ERROR.match(reply := self._link.query(self._errors)):
            found.append(reply)
        return found

    def _check_errors(self, what: str) -> None:
        if found := self._queued_errors():
            raise InstrumentError(
                f"{self._link.name} refused {what}: {'; '.join(dict.fromkeys(found))}. "
                "Check the commands, the channel names and the limits."
            )


def _group_of(port: Port, groups: Sequence[Group], side: str) -> Group:
    if not groups:
        key = "read" if side == "input" else "write"
        raise InputError(f"This instrument has no {side}s. Give it a profile that has some, or a {key} command.")
    by_name = {name: group for group in groups for name in group.channels or [port.channel]}
    group = by_name[choose(port.channel, by_name, f"{side} channel")]
    if group.unit and group.unit != port.unit:
        raise InputError(f'The {side} {port.channel} is in {group.unit}. Set unit = "{group.unit}" on it.')
    return group


def _commands(templates: object, values: Mapping[str, str], name: str) -> list[str]:
    if not isinstance(templates, list | tuple):
        raise InputError(f'{name} must be a list of commands, as in {name} = ["*CLS"].')
    return [fill(template, values, name) for template in templates]


def _checks(table: Table, values: Mapping[str, str]) -> dict[str, re.Pattern[str]]:
    return {fill(query, values, "query"): pattern(shape, query) for query, shape in table.items()}
