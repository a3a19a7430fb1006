"""Which single change of the assumptions would explain a disagreement."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tdas.analysis.comparison.verdict import Assumptions
from tdas.analysis.measurement.free_modes.fitting import Fit
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.analysis.plant import StatedPlant
from tdas.base.units import show
from tdas.controller.settings import Control

_STRONG = 0.1  # of the energy: a lesser mode this strong is surely the circuit's


class Case(NamedTuple):
    """A stretch with a measurement."""

    control: Control
    fit: Fit


@dataclass(frozen=True)
class Cause:
    """The single change that would explain a disagreement best."""

    name: str
    """latency, input gain, input sign, growth rate, frequency, saturation, nonlinearity, missing part or unknown."""
    value: float | None
    """The extra latency in s, the factor on the input gain, or the true growth rate or frequency."""
    text: str


class _Trial(NamedTuple):
    score: float
    """The χ² by which causes are ranked."""
    loose: float
    """The leading modes' χ², within the tolerance."""
    cause: Cause
    unexplained: list[Mode]


def _spread(mode: Mode, tolerance: float) -> float:
    return math.hypot(mode.rate_error, mode.omega_error, tolerance * abs(mode.exponent) / 2)


def _is_within_errors(cause: Cause, stated: StatedPlant) -> bool:
    """Whether a change is no more than the plant's stated errors allow anyway."""
    pole = stated.plant.leader
    stated_values = {
        "growth rate": (pole.real, stated.growth_rate_error),
        "frequency": (pole.imag, stated.frequency_error),
        "input gain": (1.0, stated.input_gain_error),
        "latency": (0.0, stated.io_latency_error),
    }
    if cause.value is None or cause.name not in stated_values:
        return False
    value, error = stated_values[cause.name]
    return abs(cause.value - value) < SIGNIFICANT * error


def diagnose(assumed: Assumptions, cases: Sequence[Case], tolerance: float) -> Cause:
    """Fit each cause to all the stretches at once, so that those with control off have their say."""
    pole = assumed.stated.plant.leader
    period, size = math.tau / abs(pole), max(abs(pole.real), 0.01 * abs(pole))

    states = max(found.states for _, found in cases)
    could_lack = not 0 < states <= len(assumed.stated.plant.a)

    def misfit(floor: float, **change: float) -> float:
        total = 0.0
        for control, found in cases:
            assert found.measured
            root, mode = assumed.leader(control, **change), found.measured
            if mode.omega and not root.imag:  # a real root leads, which a decay may hardly show
                root = next((other for other in assumed.roots(control, **change) if other.imag), root)
            least = floor * max(abs(mode.rate), size)
            if found.trend == "steady":  # a limit cycle says only that the rate is not negative, and roughly ω
                total += (min(root.real, 0) / (least + 0.05 * size)) ** 2
                total += ((root.imag - mode.omega) / (0.01 * abs(pole))) ** 2
                continue
            twin = min((mode, *(m for m in found.modes if m.share > 0.02)), key=lambda m: abs(m.exponent - root))
            total += (root.real - mode.rate) ** 2 / (mode.rate_error**2 + least**2)
            total += (root.imag - twin.omega) ** 2 / (twin.omega_error**2 + least**2)
        return total

    def strays(**change: float) -> list[tuple[float, Mode]]:
        """Each lesser mode that was measured, with the χ² of its distance from the nearest predicted root."""
        return [
            (min(abs(root - mode.exponent) for root in roots) ** 2 / _spread(mode, tolerance) ** 2, mode)
            for control, found in cases
            if (
                lesser := [
                    m
                    for m in found.modes
                    if m.share > _STRONG and m is not found.modes[0] and (not found.states or m is found.modes[1])
                ]
            )
            for roots in [assumed.roots(control, **change)]
            for mode in lesser
        ]

    def best(key: str, grid: Sequence[float], words: Callable[[float], Cause]) -> _Trial:
        place = int(np.argmin([misfit(1e-3, **{key: x}) for x in grid]))
        bounds = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
        options = {"xatol": 1e-3 * (bounds[1] - bounds[0])}
        fitted = scipy.optimize.minimize_scalar(lambda x: misfit(1e-3, **{key: x}), bounds=bounds, options=options)
        beyond = abs(fitted.x - grid[-1]) < 0.02 * (grid[-1] - grid[-2]) or (key != "latency" and place == 0)
        cause = Cause("unknown", None, "") if beyond else words(float(fitted.x))
        lesser = strays(**{key: fitted.x})
        score = misfit(tolerance / 3, **{key: fitted.x}) + sum(min(miss, SIGNIFICANT**2) for miss, _ in lesser)
        unexplained = [mode for miss, mode in lesser if miss > (2 * SIGNIFICANT) ** 2 and could_lack]
        return _Trial(score, misfit(tolerance, **{key: fitted.x}), cause, unexplained)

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
    (_, loose, cause, unexplained), bar = ranked[0], 4 * len(cases)
    if unexplained or (loose > 4 * bar and states and could_lack):
        seen = (
            f"a mode at {unexplained[0].omega:.4g} rad/s that no single change predicts"
            if unexplained
            else "more poles"
        )
        return Cause(
            "missing part",
            None,
            f"The model lacks a part: the circuit shows {seen}. `tdas tune` finds a plant of the order that it needs.",
        )
    if cause.name == "unknown":
        return Cause(
            "unknown", None, "No single cause comes near. Check the plant's units, and that it is this circuit's."
        )
    if loose > SIGNIFICANT**2 * len(cases):
        return Cause("unknown", None, f"No single change explains the difference. The nearest is {cause.text}.")
    if _is_within_errors(cause, assumed.stated):
        return Cause("unknown", None, f"The plant's own errors allow for the best single change: {cause.text}.")
    text = f"The best single cause: {cause.text}."
    if others := [other.text for _, also, other, _ in ranked[1:] if also < bar and other.text]:
        text += f" Within the tolerance this fits too: {'; '.join(others)}."
        text += " A stretch with control off helps to tell them apart."
    return dataclasses.replace(cause, text=text)
