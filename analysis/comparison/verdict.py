"""Whether a measured exponent agrees with the predicted one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from tdas.analysis.measurement.free_modes.fitting import Fit
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.analysis.model import Model
from tdas.analysis.plant import Plant, StatedPlant
from tdas.analysis.prediction.spectrum import leading_exponent, spectrum
from tdas.base.units import with_error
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

    def shown(self, key: str) -> str:
        """Its "rate" or "omega", with the error if it has one."""
        value, error = getattr(self, key), getattr(self, f"{key}_error")
        return with_error(value, error) if error > 1e-6 * abs(value) else f"{value:.5g}"

    def __str__(self) -> str:
        error = f" ± {self.rate_error:.2g}" * bool(self.rate_error)
        return f"rate {self.rate:.6g}{error} /s, omega {self.omega:.6g} rad/s"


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

    def roots(self, control: Control, latency: float = 0.0, **changes: float) -> tuple[complex, ...]:
        """Like `leader`, for the rightmost few."""
        model = self._model(control, self.stated.plant.varied(**changes), latency)
        return spectrum(model, control.gain * control.enabled, control.delay, 4).roots

    def predict(self, control: Control, measured: Mode | None) -> Prediction:
        """Of roots that share the lead within the errors, the one nearest to the measured frequency is taken."""
        stated, roots = self.stated, self.roots(control)
        errors = {
            "growth": stated.growth_rate_error,
            "turning": stated.frequency_error / (stated.plant.leader.imag or math.inf),
            "gain": stated.input_gain_error,
            "latency": stated.io_latency_error,
        }
        # Both ways, as a good setting lies near a cusp, where the two differ much.
        shifts = [
            [self.leader(control, **{name: (name in ("turning", "gain")) + way * size}) - roots[0] for way in (1, -1)]
            for name, size in errors.items()
            if size
        ]
        rate_error = math.hypot(*(max(abs(shift.real) for shift in pair) for pair in shifts))
        root = roots[0]
        if measured:
            reach = max(0.1 * abs(root.real), SIGNIFICANT * math.hypot(measured.rate_error, rate_error))
            root = min((r for r in roots if root.real - r.real <= reach), key=lambda r: abs(r.imag - measured.omega))
        turns = [
            max(abs(_nearest(roots, roots[0] + shift).imag - (roots[0] + shift).imag) for shift in pair)
            for pair in shifts
        ]
        rate = root.real if roots[0].real - root.real <= 0.1 * abs(roots[0].real) else roots[0].real
        return Prediction(rate, rate_error, root.imag, math.hypot(*turns), roots)


def _nearest(roots: Sequence[complex], exponent: complex) -> complex:
    return min(roots, key=lambda root: abs(root - exponent))


def allowed_difference(predicted: float, growth_rate: float, tolerance: float) -> float:
    """The tolerance on a rate, in 1/s."""
    return tolerance * max(abs(predicted) / 3, abs(growth_rate))


def judge(found: Fit, predicted: Prediction, growth_rate: float, tolerance: float) -> tuple[Verdict, str]:
    """The verdict and its reason.

    The rates may differ by `tolerance` of the plant's own rate, or a third of it of the predicted rate if that is
    more; the frequencies by that and a third of it of the frequency. Two errors more agree; three disagree.
    """
    mode = found.measured
    if mode is None:
        if found.motion == "chaotic":
            return "inconclusive", "Chaos shows no linear rate."
        return "inconclusive", "There is no measurement to compare."
    if not found.is_small_signal:
        return "inconclusive", (
            "The prediction is for small signals, and this exponent is not shown to hold for them. "
            "Record down to smaller amplitudes."
        )
    scale = max(abs(predicted.rate), abs(growth_rate))
    slack = allowed_difference(predicted.rate, growth_rate, tolerance)
    error = math.hypot(mode.rate_error, predicted.rate_error)
    if found.trend == "steady" and predicted.rate > slack + 3 * error:
        return "inconclusive", "The circuit sits on its limit cycle, where the linear rate does not show."
    turn_error = max(math.hypot(mode.omega_error, predicted.omega_error), error)  # a root errs in any direction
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
