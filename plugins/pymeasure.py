"""PyMeasure, both ways: its instruments as ours, and the controller as one of its procedures."""

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from typing import Any

from pymeasure.experiment import FloatParameter, Parameter, Procedure

from tdas.base.errors import InputError
from tdas.base.tables import choose
from tdas.controller import signals
from tdas.controller.settings import Control
from tdas.drivers.functions import FunctionDriver
from tdas.drivers.protocol import Port
from tdas.experiment.description.file import load_experiment
from tdas.experiment.description.model import Experiment
from tdas.experiment.running.session import Session

__all__ = ["FeedbackProcedure", "PyMeasureDriver"]


class PyMeasureDriver(FunctionDriver):
    """A PyMeasure instrument. A channel is the name of a property, such as `voltage` or `ch_1.offset`."""

    def __init__(self, instrument: Any, *, transient: tuple[type[Exception], ...] = ()) -> None:
        super().__init__(
            identity=f"PyMeasure {getattr(instrument, 'name', type(instrument).__name__)}", transient=transient
        )
        self._instrument = instrument

    def configure(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> None:
        self._read = {port.channel: functools.partial(getattr, *self._find(port, "get")) for port in inputs}
        self._write = {port.channel: functools.partial(setattr, *self._find(port, "set")) for port in outputs}
        super().configure(inputs, outputs)

    def _find(self, port: Port, verb: str) -> tuple[Any, str]:
        """The owner and the name of a property. Setting a misspelt one would only make a new attribute."""
        *path, name = port.channel.split(".")
        owner = self._instrument
        for step in path:
            owner = getattr(owner, choose(step, dir(owner), "part of the instrument"))
        properties = {key: value for key, value in inspect.getmembers(type(owner)) if isinstance(value, property)}
        function = getattr(properties[choose(name, properties, "property")], f"f{verb}")
        # PyMeasure keeps a property's commands and validator as the defaults of these functions.
        defaults = {key: p.default for key, p in inspect.signature(function).parameters.items()} if function else {}
        if function is None or defaults.get(f"{verb}_command", "") is None:
            raise InputError(
                f"The property {port.channel} cannot be {'read' if verb == 'get' else 'set'}. Name another."
            )
        if prefix := getattr(properties[name], "prefix", None):  # an instrument may override those of a dynamic one
            stem = f"{prefix}{getattr(properties[name], 'name', name)}_"
            defaults = {key: getattr(owner, stem + key, value) for key, value in defaults.items()}
        if "validator" in defaults:
            for value in (*port.limits, port.safe):
                try:
                    allowed = defaults["validator"](value, defaults["values"]) == value
                except ValueError:
                    allowed = False
                if not allowed:
                    raise InputError(
                        f"The property {port.channel} would refuse or change {value:g}. Narrow the limits."
                    )
        return owner, name


class FeedbackProcedure(Procedure):  # type: ignore[misc]
    """Runs an experiment with the given gain and delay, and emits its first channel 50 times a second.

    Every tick goes to the HDF5 file `log_file`, if one is named. Override `experiment` to use instrument objects.
    """

    experiment_file = Parameter("Experiment file", default="experiment.toml")
    log_file = Parameter("Log file", default="")
    gain = FloatParameter("Gain", default=0.0, minimum=-1e12, maximum=1e12)
    delay = FloatParameter("Delay", units="s", default=0.1)
    duration = FloatParameter("Duration", units="s", default=10.0)

    DATA_COLUMNS = ["Time (s)", "Input", "Output"]  # noqa: RUF012 (PyMeasure's convention)

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        signals.arm(permanent=True)  # `execute` runs in a worker thread, which cannot install handlers

    def experiment(self) -> Experiment:
        """The experiment to run. Its gain and delay are replaced by the procedure's."""
        return load_experiment(self.experiment_file)

    def execute(self) -> None:
        """Run the loop."""
        experiment = self.experiment()
        control = (experiment.control or Control(0.0, 1.0)).changed({"gain": self.gain, "delay": self.delay})
        with (
            Session(dataclasses.replace(experiment, control=control), self.log_file or None) as session,
            session.continuous(),
        ):
            while (left := self.duration - session.time) > 1e-9 * self.duration and not self.should_stop():
                rows = session.acquire(min(0.02, left))
                if len(rows):
                    latest = (rows.time[-1], rows.input[-1, 0], rows.output[-1, 0])
                    self.emit("results", dict(zip(self.DATA_COLUMNS, map(float, latest), strict=True)))
                self.emit("progress", min(100 * session.time / self.duration, 100))
