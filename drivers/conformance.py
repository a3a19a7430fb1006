"""Checks that every driver must pass, against a mock or against real hardware.

They move the outputs within their limits, and leave them at their safe values.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from tdas.base.errors import InstrumentError
from tdas.drivers.protocol import Driver, Port

__all__ = ["CHECKS", "Subject"]


@dataclass(frozen=True)
class Subject:
    """A driver under test.

    `make` builds a fresh driver. `levels`, if given, returns what the outputs really are at, by a route
    other than the driver; they must be right to within `tolerance` of the limits' span.
    """

    make: Callable[[], Driver]
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    levels: Callable[[], Sequence[float]] | None = None
    tolerance: float = 0.01

    def configured(self) -> Driver:
        """A fresh driver that knows its channels."""
        driver = self.make()
        driver.configure(self.inputs, self.outputs)
        return driver

    @contextlib.contextmanager
    def opened(self) -> Iterator[Driver]:
        """An open driver, made safe and closed afterwards."""
        with contextlib.closing(self.configured()) as driver:
            _require(bool(str(driver.open() or "").strip()), "open() must return an identification")
            try:
                yield driver
            finally:
                if self.outputs:
                    driver.make_safe()

    def between(self, fraction: float) -> list[float]:
        """For each output, the value so far from its lower to its upper limit."""
        return [(1 - fraction) * port.limits[0] + fraction * port.limits[1] for port in self.outputs]

    def expect(self, values: Sequence[float], when: str) -> None:
        """Wait up to two seconds for the outputs to reach `values`."""
        deadline = time.perf_counter() + 2
        while self.levels:
            levels = list(self.levels())
            triples = zip(self.outputs, values, levels, strict=True)
            if all(abs(v - at) <= self.tolerance * (p.limits[1] - p.limits[0]) for p, v, at in triples):
                return
            _require(time.perf_counter() < deadline, f"{when} the outputs are at {levels}, not {list(values)}")
            time.sleep(0.005)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InstrumentError(f"Not conforming: {message}.")


def reads_one_number_per_input(subject: Subject) -> None:
    """Readings are finite floats, also straight after a write."""
    with subject.opened() as driver:
        for _ in range(10):
            if subject.outputs:
                driver.write([port.safe for port in subject.outputs])
            values = driver.read() if subject.inputs else []
            _require(len(values) == len(subject.inputs), f"read() gave {values!r} for {len(subject.inputs)} inputs")
            _require(all(isinstance(v, float) and math.isfinite(v) for v in values), f"read() gave {values!r}")


def reaches_its_limits_and_returns_to_safety(subject: Subject) -> None:
    """Outputs follow the written values over their whole span, and `make_safe` undoes that."""
    with subject.opened() as driver:
        for fraction in (0.0, 0.3, 1.0) if subject.outputs else ():
            driver.write(subject.between(fraction))
            subject.expect(subject.between(fraction), "after write()")
    subject.expect([port.safe for port in subject.outputs], "after make_safe() and close()")


def closes_twice_and_opens_again(subject: Subject) -> None:
    """`close` is harmless before `open` and after itself, and frees the instrument."""
    subject.configured().close()
    for _ in range(2):
        with subject.opened() as driver:
            pass
        driver.close()


def rescues_over_a_fresh_connection(subject: Subject) -> None:
    """`rescue` makes the outputs safe, in the same driver and in a new one."""
    if subject.outputs:
        with subject.opened() as driver:
            driver.write(subject.between(0.8))
            subject.expect(subject.between(0.8), "after write()")
            driver.rescue()
            subject.expect([port.safe for port in subject.outputs], "after rescue()")
        with contextlib.closing(subject.configured()) as stranger:
            stranger.rescue()
        subject.expect([port.safe for port in subject.outputs], "after another driver's rescue()")


CHECKS: Sequence[Callable[[Subject], None]] = (
    reads_one_number_per_input,
    reaches_its_limits_and_returns_to_safety,
    closes_twice_and_opens_again,
    rescues_over_a_fresh_connection,
)
"""Each raises `InstrumentError` when the driver falls short."""
