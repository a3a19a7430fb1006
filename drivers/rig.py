"""Several instruments read and written as one."""

import warnings
from collections.abc import Callable, Mapping, Sequence

from tdas.base.errors import LinkError
from tdas.base.tables import Table
from tdas.drivers.protocol import Driver, Port
from tdas.drivers.registry import make_driver

Wiring = Sequence[tuple[str, Port]]
"""For each channel in order, its instrument's name and its port."""


class Rig:
    """Builds and checks the drivers. Nothing is touched before `open`; with `read_only`, no output ever is."""

    def __init__(
        self, instruments: Mapping[str, Table | Driver], inputs: Wiring, outputs: Wiring, read_only: bool = False
    ) -> None:
        self.drivers = {
            name: spec if isinstance(spec, Driver) else make_driver(spec, f"instruments.{name}")
            for name, spec in instruments.items()
        }
        self._readers, self._writers = [], []
        for name, driver in self.drivers.items():
            reads = [i for i, (owner, _) in enumerate(inputs) if owner == name]
            writes = [i for i, (owner, _) in enumerate(outputs) if owner == name]
            driver.outputs_withheld = read_only and bool(writes)
            writes = [] if read_only else writes
            driver.configure([inputs[i][1] for i in reads], [outputs[i][1] for i in writes])
            self._readers += [(driver, reads)] if reads else []
            self._writers += [(driver, writes)] if writes else []
        self._width = len(inputs)
        self._touched: list[str] = []
        self._ready: list[str] = []
        # With one instrument the loop calls it directly.
        self.read: Callable[[], Sequence[float]] = (
            self._readers[0][0].read if len(self._readers) == 1 else self._read_all
        )
        self.write: Callable[[Sequence[float]], None] = (
            self._writers[0][0].write if len(self._writers) == 1 else self._write_all
        )

    def open(self, now: Callable[[], float]) -> dict[str, str]:
        """Open every instrument, put its outputs at their safe values, and return the identifications."""
        identities = {}
        for name, driver in self.drivers.items():
            driver.use_clock(now)
            self._touched.append(name)
            identities[name] = str(driver.open())
            self._ready.append(name)
            if driver.outputs:
                driver.make_safe()
        return identities

    def make_safe(self) -> None:
        """Write the safe values and stay open."""
        for driver, _ in self._writers:
            driver.make_safe()

    def close(self) -> list[str]:
        """Make every output safe and close. Return a warning for each output that may still be live."""
        live = []
        for name in self._ready:
            if self.drivers[name].outputs:
                try:
                    self.drivers[name].make_safe()
                except Exception:
                    live += self._rescue(name)
        self._release(self._touched)
        self._touched, self._ready = [], []
        return live

    def rescue(self) -> list[str]:
        """Like `close`, for a process that never opened the instruments."""
        live = [text for name, driver in self.drivers.items() if driver.outputs for text in self._rescue(name)]
        self._release(list(self.drivers))
        return live

    def _rescue(self, name: str) -> list[str]:
        problem = ""
        for _ in range(2):
            try:
                self.drivers[name].rescue()
            except Exception as error:
                problem = str(error)
            else:
                return []
        return [live_warning(name, problem)]

    def _release(self, names: Sequence[str]) -> None:
        for name in names:
            try:
                self.drivers[name].close()
            except Exception as error:
                warnings.warn(f"Instrument {name!r} was not restored to its idle state: {error}", stacklevel=1)

    def _read_all(self) -> Sequence[float]:
        values = [0.0] * self._width
        for driver, places in self._readers:
            for place, value in zip(places, driver.read(), strict=True):
                values[place] = value
        return values

    def _write_all(self, values: Sequence[float]) -> None:
        failure = None
        for driver, places in self._writers:
            try:
                driver.write([values[place] for place in places])
            except LinkError as error:  # the others must still get their values
                failure = error
        if failure:
            raise failure


def live_warning(name: str, problem: str) -> str:
    """The warning that an output could not be made safe."""
    return f"THE OUTPUT OF {name!r} MAY STILL BE LIVE: switch it off by hand. Its safe value failed: {problem}"
