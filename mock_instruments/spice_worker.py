"""Runs one endless ngspice transient in lock step with its parent.

Each request line is [time, drive, ...]; the reply is the probes' values at that time, or an error text.
The wait for the next request happens inside ngspice's data callback.
"""

import ctypes
import json
import os
import sys
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from typing import Any, NoReturn


class _Value(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("real", c_double), ("imag", c_double), ("is_scale", c_bool))


class _Values(ctypes.Structure):
    _fields_ = (("count", c_int), ("index", c_int), ("values", POINTER(POINTER(_Value))))


class _Simulation:
    def __init__(self, library: str) -> None:
        self._replies = os.fdopen(os.dup(1), "w")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # ngspice prints there
        self._lines, self._probes, drives, self._max_step = json.loads(sys.stdin.readline())
        self._drive = {name.lower().encode(): 0.0 for name in drives}
        self._complaints: list[str] = []
        self._positions: list[int] = []
        self._target = 0.0
        try:
            self._spice = ctypes.CDLL(library)
        except OSError as error:
            self._fail(str(error))

    def run(self) -> None:
        source = CFUNCTYPE(c_int, POINTER(c_double), c_double, c_char_p, c_int, c_void_p)(self._source)
        printed = CFUNCTYPE(c_int, c_char_p, c_int, c_void_p)(self._printed)
        exited = CFUNCTYPE(c_int, c_int, c_bool, c_bool, c_int, c_void_p)(lambda *_: self._fail(""))
        data = CFUNCTYPE(c_int, POINTER(_Values), c_int, c_int, c_void_p)(self._data)
        begun = CFUNCTYPE(c_int, c_void_p, c_int, c_void_p)(lambda *_: 0)
        self._spice.ngSpice_Init(printed, None, exited, data, begun, None, None)
        self._spice.ngSpice_Init_Sync(source, source, None, None, None)
        # uic starts from the netlist's .ic values; "save none" keeps the memory flat.
        lines = [*self._lines, f".tran {self._max_step / 10} 1e6 0 {self._max_step} uic", ".end"]
        self._spice.ngSpice_Circ((c_char_p * (len(lines) + 1))(*(line.encode() for line in lines), None))
        self._spice.ngSpice_Command(b"save none")
        self._spice.ngSpice_Command(b"run")
        self._fail("")

    def _reply(self, value: Any) -> None:
        try:
            print(json.dumps(value), file=self._replies, flush=True)
        except OSError:
            os._exit(0)

    def _fail(self, message: str) -> NoReturn:
        self._reply(message or " ".join(self._complaints[-8:]) or "the simulation stopped")
        os._exit(1)

    def _printed(self, line: bytes, *_: Any) -> int:
        if line.startswith(b"stderr") and b"spinit" not in line:
            self._complaints = [*self._complaints[-8:], line[7:].decode(errors="replace").strip()]
        return 0

    def _source(self, value: Any, _time: float, name: bytes, *_: Any) -> int:
        value[0] = self._drive.get(name, 0.0)
        return 0

    def _data(self, pointer: Any, *_: Any) -> int:
        point = pointer.contents
        if not self._positions:
            names = [point.values[i].contents.name.decode().lower() for i in range(point.count)]
            names = [name[2:-1] if name.startswith("v(") else name for name in names]
            for name in ["time", *self._probes]:
                if name.lower() not in names:
                    self._fail(f"it has no node {name!r}. Its nodes: {', '.join(sorted(names))}.")
                self._positions.append(names.index(name.lower()))
        now = point.values[self._positions[0]].contents.real
        while now >= self._target - 1e-4 * self._max_step:  # ngspice merges breakpoints closer than this
            self._reply([point.values[i].contents.real for i in self._positions[1:]])
            request = sys.stdin.readline()
            if not request:
                os._exit(0)
            self._target, *levels = json.loads(request)
            self._drive = dict(zip(self._drive, levels, strict=True))
            if self._target > now + 1e-4 * self._max_step:
                self._spice.ngSpice_SetBkpt(c_double(self._target))
        return 0


if __name__ == "__main__":
    os.chdir(sys.argv[2])  # .include paths are relative to the netlist
    _Simulation(sys.argv[1]).run()
