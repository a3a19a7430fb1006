"""Which single change of the assumptions would explain a disagreement."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.comparison.verdict import Assumptions
from tdas.analysis.measurement.fitting import Fit
from tdas.base.units import show
from tdas.controller.settings import Control


class Case(NamedTuple):
    """A stretch with a measurement."""

    control: Control
    fit: Fit


@dataclass(frozen=True)
class Cause:
    """The single change that would explain a disagreement best."""

    name: str
    """latency, input gain, input sign, growth rate, frequency, saturation or unknown."""
    value: float | None
    """The extra latency in s, the factor on the input gain, or the true growth rate or frequency."""
    text: str


def diagnose(assumed: Assumptions, cases: Sequence[Case], tolerance: float) -> Cause:
    """Fit each cause to all the stretches at once, so that those with control off have their say."""
    pole = assumed.stated.plant.leader
    period, size = math.tau / abs(pole), max(abs(pole.real), 0.01 * abs(pole))

    def misfit(floor: float, **change: float) -> float:
        total = 0.0
        for control, found in cases:
            assert found.measured
            root, mode = assumed.leader(control, **change), found.measured
            least = floor * max(abs(mode.rate), size)
            if found.trend == "steady":  # a limit cycle says only that the rate is not negative, and roughly ω
                total += (min(root.real, 0) / (least + 0.05 * size)) ** 2
                total += ((root.imag - mode.omega) / (0.01 * abs(pole))) ** 2
                continue
            twin = min((m for m in found.modes if m.share > 0.02), key=lambda m: abs(m.exponent - root))
            total += (root.real - mode.rate) ** 2 / (mode.rate_error**2 + least**2)
            total += (root.imag - twin.omega) ** 2 / (twin.omega_error**2 + least**2)
        return total

    def best(key: str, grid: Sequence[float], words: Callable[[float], Cause]) -> tuple[float, float, Cause]:
        place = int(np.argmin([misfit(1e-3, **{key: x}) for x in grid]))
        bounds = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
        options = {"xatol": 1e-3 * (bounds[1] - bounds[0])}
        fitted = scipy.optimize.minimize_scalar(lambda x: misfit(1e-3, **{key: x}), bounds=bounds, options=options)
        beyond = abs(fitted.x - grid[-1]) < 0.02 * (grid[-1] - grid[-2]) or (key != "latency" and place == 0)
        cause = Cause("unknown", None, "") if beyond else words(float(fitted.x))
        return float(fitted.fun), misfit(tolerance, **{key: fitted.x}), cause

    def gain(x: float) -> Cause:
        if x < 0:
            return Cause("input sign", x, f"the opposite sign of the input (a factor of {x:.3g} on its gain)")
        return Cause("input gain", x, f"an input gain {x:.3g} times the assumed one")

    factors = np.geomspace(0.05, 20, 17)
    latencies = np.linspace(-(assumed.stated.io_latency or 0.0), period / 2, 21).tolist()
    ranked = [  # likelier causes first: each later one must fit better by a unit of χ²
        best(
            "growth",
            (size * np.linspace(-2, 3, 16)).tolist(),
            lambda x: Cause(
                "growth rate", pole.real + x, f"a growth rate of {pole.real + x:.4g}/s, not {pole.real:.4g}/s"
            ),
        ),
        best(
            "latency",
            latencies,
            lambda x: Cause("latency", x, f"{show(abs(x), 's')} {'more' if x > 0 else 'less'} latency"),
        ),
        best("gain", [*-factors[::-2], *factors], gain),
        best(
            "turning",
            np.linspace(0.7, 1.3, 13).tolist(),
            lambda x: Cause(
                "frequency", pole.imag * x, f"a frequency of {pole.imag * x:.5g} rad/s, not {pole.imag:.5g} rad/s"
            ),
        ),
    ]
    ranked = [entry for _, entry in sorted(enumerate(ranked), key=lambda pair: pair[1][0] + pair[0])]
    (_, loose, cause), bar = ranked[0], 4 * len(cases)
    if cause.name == "unknown":
        return Cause(
            "unknown", None, "No single cause comes near. Check the plant's units, and that it is this circuit's."
        )
    text = f"The best single cause: {cause.text}."
    if loose > bar:
        text += " It does not explain everything."
    elif others := [other.text for _, also, other in ranked[1:] if also < bar and other.text]:
        text += f" Within the tolerance this fits too: {'; '.join(others)}."
        text += " A stretch with control off helps to tell them apart."
    return dataclasses.replace(cause, text=text)
