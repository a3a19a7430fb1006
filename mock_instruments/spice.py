"""A user's netlist as a circuit. ngspice runs in a child process, because a bad netlist can crash it."""

import ctypes.util
import json
import math
import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tdas.base.children import dismiss, spawn
from tdas.base.errors import InputError, InstrumentError
from tdas.base.files import PathLike, read_text
from tdas.base.units import positive
from tdas.mock_instruments.circuits import Circuit, Gauss

_ANALYSES = re.compile(r"\.(tran|ac|dc|op|noise|save|print|plot|probe|meas\w*|four|backanno|end)\b|\*#", re.I)
# Each value of the noise lasts so many of ngspice's longest steps. If those are 1 % of a period, the noise's power at
# the circuit's frequency is within 1 % of that of white noise.
_STEPS_PER_NOISE_VALUE = 5


def find_ngspice() -> str | None:
    """The ngspice shared library, if there is one."""
    return os.environ.get("TDAS_NGSPICE") or ctypes.util.find_library("ngspice")


def _names(value: object, what: str) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not value or not all(isinstance(v, str) for v in value):
        raise InputError(f'{what} must be a list of names in the netlist, such as ["out"], not {value!r}.')
    return tuple(value)


class Netlist(Circuit):
    """`probes` are nodes of the netlist; `drives` are its voltage or current sources that the loop sets."""

    def __init__(
        self, netlist: PathLike, probes: Sequence[str], drives: Sequence[str], max_step: float | str = 5e-4
    ) -> None:
        self.probes, self.drives = _names(probes, "probes"), _names(drives, "drives")
        self._path = Path(str(netlist)).absolute()
        self._lines = self._prepare(read_text(self._path))
        self._max_step = positive(max_step, "s", "max_step")
        self._child: subprocess.Popen[bytes] | None = None
        self._time = 0.0
        self._values: list[float] = []
        self._noise: list[float] = []
        self._noise_left = 0.0  # s for which those values still hold

    def _prepare(self, source: str) -> list[str]:
        """Drop the file's own analyses and scripts, and hand the driven sources over to us."""
        source = re.sub(r"(?ims)^\s*\.control\b.*?(^\s*\.endc\b|\Z)", "", source)
        lines, wanted, nested = ["* tdas"], {name.lower(): name for name in self.drives}, 0
        for line in re.sub(r"\n\s*\+", " ", source).split("\n")[1:]:  # a netlist's first line is its title
            words = line.replace("µ", "u").replace("μ", "u").split()
            if not words or _ANALYSES.match(words[0]):
                continue
            first = words[0].lower()
            nested += (first == ".subckt") - (first == ".ends")
            if not nested and first[0] in "vi" and first in wanted:
                del wanted[first]
                words = [*words[:3], "external"]  # a DC value beside it would crash ngspice 39
            lines.append(" ".join(words))
        if wanted:
            name = next(iter(wanted.values()))
            raise InputError(
                f"{self._path} has no source {name!r}. Add a line such as 'Vdrive node 0 0' below the "
                "title line, and name it in drives."
            )
        return lines

    def _ask(self, request: Any) -> None:
        assert self._child and self._child.stdin and self._child.stdout
        try:
            self._child.stdin.write(json.dumps(request).encode() + b"\n")
            self._child.stdin.flush()
            reply = json.loads(self._child.stdout.readline())
        except (OSError, ValueError):
            reply = "it crashed"
        if isinstance(reply, str):
            kind = InstrumentError if self._values else InputError
            raise kind(f"ngspice cannot simulate {self._path}: {reply}")
        self._values = reply

    def observe(self) -> Sequence[float]:
        if self._child is None:
            library = find_ngspice()
            if library is None:
                raise InputError(
                    "The ngspice shared library was not found. Install it (Debian: libngspice0; Homebrew: "
                    "libngspice), or set TDAS_NGSPICE to its path."
                )
            self._child = spawn("tdas.mock_instruments.spice_worker", library, str(self._path.parent))
            self._ask([self._lines, self.probes, self.drives, self._max_step])
        return self._values

    def advance(self, seconds: float, drive: Sequence[float]) -> None:
        self.observe()
        self._time += seconds
        self._ask([self._time, *drive])

    def advance_with_noise(self, seconds: float, drive: Sequence[float], strength: float, gauss: Gauss) -> None:
        """ngspice's state is out of reach, so the noise is added to each drive, whose integral is the random walk.

        It changes at even intervals of its own, so that its size does not depend on when the circuit is read.
        """
        interval = _STEPS_PER_NOISE_VALUE * self._max_step
        while seconds > 0:
            if self._noise_left <= 0:
                self._noise = [gauss(0.0, strength / math.sqrt(interval)) for _ in drive]
                self._noise_left = interval
            part = min(seconds, self._noise_left)
            self.advance(part, [level + noise for level, noise in zip(drive, self._noise, strict=True)])
            seconds -= part
            self._noise_left -= part

    def close(self) -> None:
        if self._child is not None:
            dismiss(self._child)
            self._child, self._time = None, 0.0
