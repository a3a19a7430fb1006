"""What the live page shows, read from the log. The work for one look does not grow with the log."""

import contextlib
import math
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from tdas.analysis.measurement.fitting import fit
from tdas.analysis.measurement.stretches import MOST_ROWS, Reader, outline
from tdas.analysis.model import Model
from tdas.analysis.prediction.spectrum import domain, spectrum
from tdas.base.errors import InputError, TdasError
from tdas.controller.settings import Control
from tdas.experiment.model import Experiment
from tdas.records.log import open_log
from tdas.records.recording import Recording

_SHOWN_ROWS = 1 << 16
_SHOWN_DELAYS = 100


def _latest(log: Recording) -> tuple[Control | None, int]:
    """The settings in force, and the tick since when."""
    event = next((event for event in reversed(log.events) if event.kind == "control"), None)
    return (Control(**event.detail), event.tick) if event else (None, 0)


class LiveState:
    """`look` is quick. The fit and the domain are worked out behind it, and only while somebody looks."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._counted = self._missed = 0
        self._worker: threading.Thread | None = None
        self._fitted: tuple[int, int] | None = None
        self._estimate: dict[str, Any] = {}
        self._mapped: object = None
        self.domain: dict[str, Any] = {"version": 0}

    def look(self) -> dict[str, Any]:
        """The latest samples, settings and counts."""
        with self._lock, open_log(self._path) as log:
            control, since = _latest(log)
            rate = log.header.experiment.get("loop", {}).get("rate", 1.0)
            ending = log.events[-1].detail if log.events and log.events[-1].kind == "end" else None
            rows = len(log)
            for block in log.blocks("missed", start=self._counted) if "missed" in log else ():
                self._missed += int(block["missed"].sum())
            self._counted = rows
            wanted = max(_SHOWN_DELAYS * control.delay * rate, 2000) if control and not ending else _SHOWN_ROWS
            start = max(0, rows - int(min(wanted, _SHOWN_ROWS)))
            shown = outline(log, start, rows, 1000)
            state = {
                "name": self._path.name,
                "time": shown["time"],
                "inputs": dict(zip(log.header.input_names, shown["input"].T, strict=True)),
                "outputs": dict(zip(log.header.output_names, shown["output"].T, strict=True))
                if "output" in shown
                else {},
                "unit": log.header.input_units[0],
                "portrait": self._portrait(log, control, rate),
                "control": control and {key: getattr(control, key) for key in ("gain", "delay", "enabled")},
                "ticks": rows,
                "missed": self._missed,
                "ended": ending and f"{ending['ended']}. {ending['message']}".strip(),
                "estimate": self._estimate if self._estimate.get("since") == since else {},
                "domain": self.domain["version"],
            }
            if not (self._worker and self._worker.is_alive()):
                self._worker = threading.Thread(target=self._work, daemon=True)
                self._worker.start()
        return state

    def validate(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The changes in SI units, if the loop can take them."""
        with open_log(self._path) as log:
            control, _ = _latest(log)
            if control is None or log.events[-1].kind == "end":
                raise InputError("The run is not in progress.")
            changed = control.changed(changes)
            changed.check(len(log.header.input_names), log.header.experiment["loop"]["rate"])
        return {key: getattr(changed, key) for key in changes}

    def _portrait(self, log: Recording, control: Control | None, rate: float) -> list[Any]:
        """The first input against itself one delay earlier, over the last 20 delays."""
        if control is None or len(log) < 2:
            return [[], []]
        start = max(0, len(log) - int(min(max(21 * control.delay * rate, 500), _SHOWN_ROWS)))
        times, values = log.read("time", start), log.read("input", start)[:, 0]
        rows = np.flatnonzero(times >= times[0] + control.delay)[:: len(times) // 2000 + 1]
        return [values[rows], np.interp(times[rows] - control.delay, times, values)]

    def _work(self) -> None:
        began = time.perf_counter()
        with contextlib.suppress(TdasError), open_log(self._path) as log:
            control, since = _latest(log)
            if control is None or not len(log):
                return
            experiment = Experiment.from_table(log.header.experiment)
            stated, model = experiment.stated_plant(), None
            if stated:
                measured = float(f"{np.median(log.read('latency', 0, 200)):.1g}")
                model = Model.of(
                    stated.plant,
                    control,
                    experiment.loop.rate,
                    measured if stated.io_latency is None else stated.io_latency,
                )
                self._map(model, control)
            start = log.find("tick", since + control.active * (control.delay + control.latency) * experiment.loop.rate)
            rows = (start, min(len(log), start + MOST_ROWS))
            if rows != self._fitted:
                self._fitted = rows
                stamps, values, saturated = Reader(log, [0], experiment.outputs, experiment.loop.rate).read(*rows)
                found = fit(
                    stamps,
                    values,
                    saturated=saturated & control.active,
                    loop="closed" if control.active else "open",
                    max_modes=2,
                )
                predicted = model and spectrum(model, control.gain * control.enabled, control.delay, 1).rate
                mode = found.measured and vars(found.measured)
                self._estimate = {"since": since, "trend": found.trend, "measured": mode, "predicted": predicted}
        time.sleep(time.perf_counter() - began)  # leave at least half of a core idle

    def _map(self, model: Model, control: Control) -> None:
        pole = model.plant.leader
        reach = float(np.linalg.norm(model.plant.b, 2) * np.linalg.norm(model.plant.c, 2)) or 1.0
        usual_gain, usual_delay = (
            max(8 * abs(pole.real), 0.1 * abs(pole)) / reach,
            1.7 * math.tau / (abs(pole) or 1.0),
        )
        # Double the ranges until the setting fits, so that the map is not redrawn at every change.
        gain, delay = (
            size * 2 ** math.ceil(math.log2(max(1.1 * abs(at) / size, 1)))
            for size, at in ((usual_gain, control.gain), (usual_delay, control.delay))
        )
        if (key := (gain, delay, repr(model))) != self._mapped:
            found = domain(model, np.linspace(-gain, gain, 91), np.linspace(model.tick, delay, 90))
            self._mapped = key
            self.domain = {
                "version": self.domain["version"] + 1,
                "gain": found.gain,
                "delay": found.delay,
                "rate": found.rate.round(6),
            }
