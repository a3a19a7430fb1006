"""The `tdas_rig` fixture. pytest loads this module at every start, so tdas itself is imported only on use."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import pytest

if TYPE_CHECKING:
    from tdas.experiment import Experiment
    from tdas.mock_instruments import Bench, MockServer

__all__ = ["MockRig", "tdas_rig"]


class MockRig(NamedTuple):
    """A mock circuit, and an experiment wired to its first probe and drive."""

    experiment: "Experiment"
    bench: "Bench"
    """`bench.levels` holds what the outputs were last set to."""
    server: "MockServer | None"
    """If served: `server.table["resource"]` is its address, and `server.inject` makes faults."""


@pytest.fixture
def tdas_rig() -> Iterator[Callable[..., MockRig]]:
    """Makes mock rigs: `tdas_rig(served=False, **circuit)`, with the keys of a mock instrument.

    The default is a 5 Hz oscillator on the virtual clock, with a setting that holds it. With `served` it is
    behind a SCPI server on loopback, on the wall clock.
    """
    from tdas.controller import Control, Input, Output
    from tdas.experiment import Experiment, Loop
    from tdas.mock_instruments import MockServer
    from tdas.mock_instruments.driver import MockDriver

    with contextlib.ExitStack() as stack:

        def make(served: bool = False, **circuit: Any) -> MockRig:
            driver = MockDriver(**circuit)
            bench = driver.bench
            stack.callback(bench.circuit.close)
            server = stack.enter_context(MockServer(bench)) if served else None
            experiment = Experiment(
                Loop(rate=200.0, duration=4.0, clock="wall" if server else "virtual"),
                {"circuit": server.table if server else driver},
                [Input("circuit", bench.circuit.probes[0])],
                [Output("circuit", bench.circuit.drives[0], limits=(-2.0, 2.0))],
                Control(gain=3.0, delay=0.1),
            )
            return MockRig(experiment, bench, server)

        yield make
