"""Mock multimeters and source meters. To a source meter, 1 mA is what 1 V is to the circuit."""

import math
from collections.abc import Mapping
from functools import partial

from tdas.mock_instruments.bench import Bench
from tdas.mock_instruments.scpi import Handler, Refusal, ScpiDevice, keyword, number, switch

_PER_VOLT = {"VOLT": 1.0, "CURR": 1e-3}
_FRONT_TERMINALS = 1 << 2  # in the 2400's status word
_LARGEST = {"VOLT": 210.0, "CURR": 1.05}
_RANGES = {"VOLT": (0.2, 2.0, 20.0, 200.0), "CURR": (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0)}
_LONG = {"VOLT": "VOLTage", "CURR": "CURRent"}


def _ranged(value: float, full_scale: object) -> float:
    """The value, or the overload code if it is 20 % past a fixed range."""
    return math.copysign(9.9e37, value) if isinstance(full_scale, float) and abs(value) > 1.2 * full_scale else value


class Keysight34461A(ScpiDevice):
    """A multimeter on the first probe."""

    identity = "Keysight Technologies,34461A,MOCK,A.03"

    def commands(self) -> Mapping[str, Handler]:
        return {
            "[SENSe:]FUNCtion": self.setting("function", keyword, "VOLTage", "VOLTage:DC"),
            "[SENSe:]VOLTage[:DC]:RANGe": self.setting("range", number, 0, 1000),
            "[SENSe:]VOLTage[:DC]:RANGe:AUTO": self.setting("range", switch),
            "[SENSe:]VOLTage[:DC]:NPLCycles": self.setting("nplc", number, 0.02, 100),
            "TRIGger:SOURce": self.setting("trigger", keyword, "IMMediate", "BUS", "EXTernal"),
            "TRIGger:DELay": self.setting("delay", number, 0, 3600),
            "TRIGger:DELay:AUTO": self.setting("delay", switch),
            "SAMPle:COUNt": self.setting("count", number, 1, 50000),
            "READ?": self._read,
            **self._own(),
        }

    def _own(self) -> Mapping[str, Handler]:
        return {
            "[SENSe:]VOLTage[:DC]:ZERO:AUTO": self.setting("autozero", switch),
            "DISPlay[:STATe]": self.setting("display", switch),
        }

    def _read(self) -> str:
        return f"{_ranged(self.measure(0), self.panel.get('range')):+.8E}"


class Keysight34401A(Keysight34461A):
    """Its predecessor, which on RS-232 must be put in remote mode and ends its replies in CR LF."""

    identity = "HEWLETT-PACKARD,34401A,0,MOCK"

    def _own(self) -> Mapping[str, Handler]:
        return {
            "[SENSe:]ZERO:AUTO": self.setting("autozero", switch),
            "DISPlay": self.setting("display", switch),
            "SYSTem:REMote": partial(self._set_remote, True),
            "SYSTem:LOCal": partial(self._set_remote, False),
        }

    def _set_remote(self, remote: bool) -> None:
        if not self.on_serial:
            raise Refusal(514, "Command allowed only with RS-232")
        self.panel["remote"] = remote

    def _read(self) -> str:
        if self.on_serial and not self.panel.get("remote"):
            raise Refusal(550, "Command not allowed in local")
        return super()._read()

    def answer(self, message: bytes) -> bytes:
        return super().answer(message).replace(b"\n", b"\r\n" if self.on_serial else b"\n")


class _SourceMeter(ScpiDevice):
    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        self.panel.update(source="VOLT", sense="CURR", output=False)
        self._levels, self._ranges = dict.fromkeys(_LARGEST, 0.0), dict(_LARGEST)
        self.clamped: str | None = None
        """Which compliance held the last reading: real or range."""

    def commands(self) -> Mapping[str, Handler]:
        commands = {
            "SOURce:FUNCtion[:MODE]": self.setting("source", keyword, *_LONG.values()),
            "SENSe:FUNCtion[:ON]": self.setting("sense", keyword, *_LONG.values()),
            "OUTPut[:STATe]": self._switch,
        }
        for short, name in _LONG.items():
            commands[f"SOURce:{name}[:LEVel]"] = partial(self._set_level, short)
            commands[f"SOURce:{name}[:LEVel]?"] = partial(self._level, short)
            commands[f"SOURce:{name}:RANGe"] = partial(self._set_range, short)
            commands[f"SENSe:{name}:RANGe"] = self.setting(f"{short} range", number, 0, _LARGEST[short])
            commands[f"SENSe:{name}:NPLCycles"] = self.setting("nplc", number, 0.01, 10)
        return commands

    def _level(self, kind: str) -> str:
        return f"{self._levels[kind]:+.6E}"

    def _set_range(self, kind: str, text: str) -> None:
        self._ranges[kind] = 1.05 * number(text, 0, _LARGEST[kind])

    def _set_level(self, kind: str, text: str) -> None:
        self._levels[kind] = number(text, -self._ranges[kind], self._ranges[kind])
        self._apply()

    def _switch(self, text: str) -> None:
        self.panel["output"] = switch(text)
        self._apply()

    def _apply(self) -> None:
        kind = str(self.panel["source"])
        self.drive(0, self._levels[kind] / _PER_VOLT[kind] if self.panel["output"] else 0.0)

    def _sensed(self) -> float:
        """The reading. What is not sourced is clamped at the compliance, or at a fixed range below that."""
        kind = str(self.panel["sense"])
        value, wanted = self.measure(0) * _PER_VOLT[kind], self.panel.get(f"{kind} range")
        if kind == self.panel["source"]:
            return _ranged(value, wanted)
        ranges = [full for full in _RANGES[kind] if isinstance(wanted, float) and 1.05 * full >= wanted]
        real = self.panel.get("compliance")
        limits = {"real": real if isinstance(real, float) else math.inf, "range": 1.05 * min(ranges, default=math.inf)}
        lowest = min(limits, key=limits.__getitem__)
        self.clamped = lowest if abs(value) >= limits[lowest] else None
        return math.copysign(limits[lowest], value) if self.clamped else value


class Keithley2400(_SourceMeter):
    """By default its reading has five fields, and with the output off it has none."""

    identity = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,MOCK,C32"
    no_error = '0,"No error"'
    _FIELDS = ("VOLTage", "CURRent", "RESistance", "TIME", "STATus")

    def commands(self) -> Mapping[str, Handler]:
        commands = {
            **super().commands(),
            "SENSe:FUNCtion:CONCurrent": self.setting("concurrent", switch),
            "SENSe:AVERage[:STATe]": self.setting("average", switch),
            "SYSTem:AZERo:STATe": self.setting("autozero", switch),
            "SYSTem:LOCal": self._local,
            "SOURce:DELay": self.setting("delay", number, 0, 9999),
            "SOURce:DELay:AUTO": self.setting("delay", switch),
            "SOURce:CLEar:AUTO": self.setting("clear", switch),
            "OUTPut:SMODe": self.setting("off state", keyword, "HIMPedance", "NORMal", "ZERO", "GUARd"),
            "DISPlay:ENABle": self.setting("display", switch),
            "TRIGger:COUNt": self.setting("count", number, 1, 2500),
            "FORMat:ELEMents": lambda *names: self.panel.update(
                fields=" ".join(keyword(n, *self._FIELDS) for n in names)
            ),
            "READ?": self._read,
        }
        for short, name in _LONG.items():
            commands[f"SOURce:{name}:MODE"] = self.setting("mode", keyword, "FIXed", "LIST", "SWEep")
            commands[f"SENSe:{name}:PROTection"] = self.setting("compliance", number, 0, _LARGEST[short])
        return commands

    def _local(self) -> None:
        if not self.on_serial:
            raise Refusal(-221, "Settings conflict")

    def _read(self) -> str:
        if not self.panel["output"]:
            raise Refusal(803, "Not permitted with OUTPUT off")
        source = str(self.panel["source"])
        values = {"TIME": 0.0, source: self._levels[source], str(self.panel["sense"]): self._sensed()}
        values["STAT"] = _FRONT_TERMINALS + {"real": 1 << 3, "range": 1 << 16, None: 0}[self.clamped]
        fields = str(self.panel.get("fields", "VOLT CURR RES TIME STAT")).split()
        return ",".join(f"{values.get(name, 9.91e37):+.6E}" for name in fields)


class Keithley2450(_SourceMeter):
    """Its reading is one number."""

    identity = "KEITHLEY INSTRUMENTS,MODEL 2450,MOCK,1.7"
    no_error = '0,"No error;0;0 0"'

    def commands(self) -> Mapping[str, Handler]:
        commands = {
            **super().commands(),
            "*LANG?": lambda: str(self.panel.get("language", "SCPI")),
            "SOURce:VOLTage:ILIMit": self.setting("compliance", number, 1e-9, 1.05),
            "SOURce:CURRent:VLIMit": self.setting("compliance", number, 0.02, 210),
            "SOURce:VOLTage:ILIMit:TRIPped?": lambda: str(int(bool(self.clamped))),
            "SOURce:CURRent:VLIMit:TRIPped?": lambda: str(int(bool(self.clamped))),
            "READ?": lambda: f"{self._sensed():.6E}",
        }
        for name in _LONG.values():
            commands[f"SOURce:{name}:DELay"] = self.setting("delay", number, 0, 4)
            commands[f"SOURce:{name}:DELay:AUTO"] = self.setting("delay", switch)
            commands[f"SOURce:{name}:READ:BACK"] = self.setting("readback", switch)
            commands[f"SENSe:{name}:AZERo"] = self.setting("autozero", switch)
            commands[f"OUTPut:{name}:SMODe"] = self.setting("off state", keyword, "HIMPedance", "NORMal", "ZERO")
        return commands
