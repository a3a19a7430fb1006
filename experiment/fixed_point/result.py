"""What tuning a fixed point found."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from tdas.analysis.comparison.verdict import Verdict
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.identification.plant_description import Identified
from tdas.analysis.prediction.design import Design
from tdas.base.display import Rows, Shown, flat
from tdas.base.units import show
from tdas.experiment.description.model import Experiment


@dataclass(frozen=True, repr=False)
class Tuning(Shown):
    """What `tune` found."""

    plant: Identified
    design: Design
    measured: Mode | None
    """The decay seen when the setting was tried."""
    periods: float
    """How long it all took, in periods of the circuit."""
    experiment: Experiment = dataclasses.field(repr=False)
    """The experiment with its `[control]` and `[plant]` filled in."""
    verdict: Verdict = "inconclusive"
    """Of the measured decay against the one that the plant predicts."""
    notes: tuple[str, ...] = ()
    """What was odd."""

    def summary(self) -> dict[str, Any]:
        """As `tdas tune --json` prints it."""
        return {
            "plant": self.plant.summary(),
            **{key: getattr(self.design, key) for key in ("gain", "delay", "rate", "force_rms")},
            "alternatives": [vars(other) for other in self.design.alternatives],
            "measured": self.measured and vars(self.measured),
            "periods": self.periods,
            "verdict": self.verdict,
            "notes": list(self.notes),
        }

    def _rows(self) -> Rows:
        return [flat(self.summary())]

    def __str__(self) -> str:
        measured = f"{self.measured}: {self.verdict}" if self.measured else "too quick or quiet to fit"
        return "\n".join([describe_plant(self.plant), str(self.design), f"measured     {measured}", *self.notes])


def describe_plant(plant: Identified) -> str:
    """Its leading pair and its coupling, and anything else that it has."""
    lines = [
        f"plant        growth rate {plant.growth_rate:.4g} ± {plant.growth_rate_error:.2g} /s, "
        f"frequency {plant.omega / math.tau:.5g} ± {plant.omega_error / math.tau:.2g} Hz",
        f"coupling     gain {plant.input_gain:.4g} ± {plant.input_gain_error:.2g}, "
        f"phase {plant.input_phase:.3f} ± {plant.input_phase_error:.2g} rad, "
        f"latency {show(plant.io_latency, 's')} ± {show(plant.io_latency_error, 's')}",
    ]
    if plant.matrices:
        others = [pole for pole in plant.matrices.poles if pole.imag >= 0 and not math.isclose(pole.imag, plant.omega)]
        parts = [_describe_pole(pole) for pole in others]
        if direct := plant.matrices.d[0, 0]:
            parts.append(f"a direct term of {direct:.3g}")
        lines.append(f"besides      {'; '.join(parts)}")
    if plant.noise:
        lines.append(
            f"noise        {plant.noise:.2g} in a reading, {plant.circuit_noise:.2g} per root second in the circuit"
        )
    if plant.recovery_time:
        lines.append(f"recovery     about {show(plant.recovery_time, 's', 2)}, after the free motion")
    return "\n".join(lines)


def _describe_pole(pole: complex) -> str:
    if pole.imag:
        return f"a pole at {pole.real:.3g}/s and {show(pole.imag / math.tau, 'Hz')}"
    return f"a pole at {pole.real:.3g}/s"
