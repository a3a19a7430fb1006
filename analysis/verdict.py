"""Whether a measured exponent agrees with the predicted one and, if not, which single cause explains it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy

from tdas.analysis.fitting import Fit
from tdas.analysis.model import Model
from tdas.analysis.plant import Plant, StatedPlant
from tdas.analysis.prediction import leading_exponent, spectrum
from tdas.base.units import show
from tdas.controller.settings import Control

Verdict = Literal["agrees", "disagrees", "inconclusive"]
TOLERANCE = 0.03


@dataclass(frozen=True)
class Prediction:
    """The leading exponent, with the error that follows from the plant's and the latency's."""

    rate: float
    rate_error: float
    omega: float
    omega_error: float
    roots: tuple[complex, ...]
    """The rightmost few."""

    def __str__(self) -> str:
        return f"rate {self.rate:.6g} /s, omega {self.omega:.6g} rad/s"


@dataclass(frozen=True)
class Assumptions:
    """A plant in a loop of a certain rate, or in the continuous one."""

    stated: StatedPlant
    loop_rate: float | None

    def _model(self, control: Control, plant: Plant, extra_latency: float) -> Model:
        return Model.of(plant, control, self.loop_rate, max((self.stated.io_latency or 0.0) + extra_latency, 0.0))

    def model(self, control: Control) -> Model:
        """The loop as assumed."""
        return self._model(control, self.stated.plant, 0.0)

    def leader(self, control: Control, latency: float = 0.0, **changes: float) -> complex:
        """The leading exponent with more latency, or with the plant `varied`."""
        model = self._model(control, self.stated.plant.varied(**changes), latency)
        return complex(leading_exponent(model, control.gain * control.enabled, control.delay))

    def predict(self, control: Control, omega: float | None) -> Prediction:
        """Of roots that all but share the lead, the one nearest to the measured `omega` is taken."""
        stated = self.stated
        roots = spectrum(self.model(control), control.gain * control.enabled, control.delay, 4).roots
        close = [root for root in roots if roots[0].real - root.real <= 0.1 * abs(roots[0].real)]
        root = roots[0] if omega is None else min(close, key=lambda value: abs(value.imag - omega))
        changes = (
            {"growth": stated.growth_rate_error},
            {"turning": 1 + stated.frequency_error / (stated.plant.leader.imag or math.inf)},
            {"gain": 1 + stated.input_gain_error},
            {"latency": stated.io_latency_error},
        )
        sizes = (stated.growth_rate_error, stated.frequency_error, stated.input_gain_error, stated.io_latency_error)
        shifts = [
            self.leader(control, **change) - roots[0] for change, size in zip(changes, sizes, strict=True) if size
        ]
        turns = [shift.imag for shift in shifts if abs(shift.imag) < 0.05 * root.imag]  # others swapped the lead
        return Prediction(root.real, math.hypot(*(s.real for s in shifts)), root.imag, math.hypot(*turns), roots)


def judge(found: Fit, predicted: Prediction, growth_rate: float, tolerance: float) -> tuple[Verdict, str]:
    """The verdict and its reason.

    The rates may differ by `tolerance` of the plant's own rate, or a third of it of the predicted rate if that is
    more; the frequencies by that and a third of it of the frequency. Two errors more agree; three disagree.
    """
    mode = found.measured
    if mode is None:
        return "inconclusive", "There is no measurement to compare."
    scale = max(abs(predicted.rate), abs(growth_rate))
    slack = tolerance * max(abs(predicted.rate) / 3, abs(growth_rate))
    error = math.hypot(mode.rate_error, predicted.rate_error)
    if found.trend == "steady" and predicted.rate > slack + 3 * error:
        return "inconclusive", "The circuit sits on its limit cycle, where the linear rate does not show."
    turn_error = math.hypot(mode.omega_error, predicted.omega_error)
    misses = {
        "rate": (abs(mode.rate - predicted.rate) - slack) / (error + 1e-300),
        "frequency": (abs(mode.omega - predicted.omega) - slack - tolerance / 3 * predicted.omega)
        / (turn_error + 1e-300),
    }
    if max(misses.values()) > 3 and not (found.poor_model and mode.rate * predicted.rate > 0):
        reach = slack + 3 * math.hypot(error, turn_error)
        if any(
            abs(root - mode.exponent) < reach for root in predicted.roots if abs(root.imag - predicted.omega) > reach
        ):
            return "inconclusive", "The mode that shows is a predicted one, but the leading one does not show."
        off = " and ".join(name for name, miss in misses.items() if miss > 3)
        return "disagrees", f"Off by more than the tolerance and the errors allow: {off}."
    if found.poor_model or max(misses.values()) > 2 or error > 0.25 * scale:
        return "inconclusive", "The errors or the misfit are too large to tell."
    return "agrees", ""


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
