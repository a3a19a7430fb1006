"""The predicted spectrum, and the domain of control."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tdas.analysis.model import Model
from tdas.analysis.prediction.characteristic import Characteristic
from tdas.analysis.prediction.root_finding import Rightmost, leaders
from tdas.base.display import Rows, Shown, flat, optional
from tdas.base.errors import InputError
from tdas.base.units import whole
from tdas.controller.settings import Control

MAX_POINTS = 4_000_000
_BATCH = 2048  # small enough for the working arrays to stay in the processor's cache


@dataclass(frozen=True, repr=False)
class Spectrum(Shown):
    """The rightmost exponents Λ in 1/s, rightmost first, each conjugate pair once with Im Λ ≥ 0."""

    roots: tuple[complex, ...]
    complete_above: float
    """Counting has shown that no root with a larger real part than this is left out."""

    @property
    def rate(self) -> float:
        """The largest real part; negative when the loop is stable."""
        return self.roots[0].real

    def _rows(self) -> Rows:
        return [{"rate": root.real, "omega": root.imag} for root in self.roots]

    def _headline(self) -> str:
        return f"{len(self.roots)} roots, led by {self.roots[0]:.6g} /s"

    def __str__(self) -> str:
        lines = [f"{root.real:+16.9f} {root.imag:16.9f} {root.imag / math.tau:14.6g}" for root in self.roots]
        if self.roots[-1].real < self.complete_above:
            lines.append(f"Below {self.complete_above:.6g}/s the roots pile up; only some are listed.")
        return "\n".join([f"{'rate (1/s)':>16} {'omega (rad/s)':>16} {'f (Hz)':>14}", *lines])


def spectrum(model: Model, gain: float, delay: float, count: int = 6) -> Spectrum:
    """Up to `count` rightmost exponents of the closed loop, for gain K and delay τ in s.

    >>> from tdas.analysis import Plant
    >>> round(spectrum(Model(Plant.focus(0.5, math.pi)), gain=0.3, delay=1.0).rate, 6)
    -0.147776
    """
    control = Control(gain, delay, model.latency)
    control.check(model.plant.channels, model.loop_rate)
    whole(count, "count", 1, 100)
    roots, complete_above = model.plant.poles[model.plant.poles.imag >= 0], -math.inf
    if control.gain:
        with np.errstate(all="ignore"):
            search = Rightmost(Characteristic(model, np.array([control.gain]), np.array([control.delay])))
            search.find(count)
        roots, complete_above = search.roots, search.complete_above
        if not model.memory:
            roots = roots[: max(1, int((roots.real > complete_above).sum()))]
    size = 1e-11 * float(np.abs(roots[:count]).max())
    tidy = [complex(root.real, abs(root.imag) if abs(root.imag) > size else 0.0) for root in roots]
    tidy.sort(key=lambda root: (-round(root.real / size) if size else 0, root.imag))  # ties: slowest first
    if len(tidy) > count:
        complete_above = max(complete_above, min(tidy[count].real, tidy[count - 1].real - size))
    return Spectrum(tuple(tidy[:count]), complete_above)


def leading_exponent(
    model: Model, gain: ArrayLike, delay: ArrayLike, progress: Callable[[float], object] = lambda _: None
) -> NDArray[np.complex128]:
    """The rightmost exponent for arrays of gains and delays, which broadcast against each other."""
    gains, delays = np.broadcast_arrays(np.asarray(gain, float), np.asarray(delay, float))
    if gains.size > MAX_POINTS:
        raise InputError(f"A map is limited to {MAX_POINTS:,} points. Use a coarser grid.")
    if not (np.isfinite(gains).all() and np.isfinite(delays).all() and (delays >= 0).all()):
        raise InputError("Gains and delays must be finite, and no delay negative.")
    result = np.full(gains.size, model.plant.leader)
    closed = np.flatnonzero((gains != 0) & (delays != 0))
    for start in range(0, len(closed), _BATCH):
        some = closed[start : start + _BATCH]
        with np.errstate(all="ignore"):
            found = leaders(Characteristic(model, gains.flat[some], delays.flat[some]))
        result[some] = found.real + 1j * np.abs(found.imag)
        progress((start + len(some)) / len(closed))
    return result.reshape(gains.shape)


@dataclass(frozen=True, repr=False)
class Domain(Shown):
    """The rightmost exponent over a grid. `rate` and `omega` have the shape [gain, delay]."""

    gain: NDArray[np.float64]
    delay: NDArray[np.float64]
    rate: NDArray[np.float64]
    omega: NDArray[np.float64]

    def summary(self) -> dict[str, Any]:
        """The stable share of the grid, and its best point."""
        row, column = np.unravel_index(self.rate.argmin(), self.rate.shape)
        best = {"gain": self.gain[row], "delay": self.delay[column], "rate": self.rate[row, column]}
        return {
            "points": self.rate.size,
            "stable": float((self.rate < 0).mean()),
            "best": {key: float(value) for key, value in best.items()},
        }

    def _shown_rows(self) -> Rows:
        return [flat(self.summary())]

    def to_pandas(self) -> Any:
        """One row to a point."""
        gain, delay = np.meshgrid(self.gain, self.delay, indexing="ij")
        columns = {"gain": gain, "delay": delay, "rate": self.rate, "omega": self.omega}
        return optional("pandas").DataFrame({name: values.ravel() for name, values in columns.items()})

    def to_xarray(self) -> Any:
        """`rate` and `omega` over `gain` and `delay`."""
        grid = {
            name: (("gain", "delay"), getattr(self, name), {"units": unit})
            for name, unit in (("rate", "1/s"), ("omega", "rad/s"))
        }
        return optional("xarray").Dataset(grid, {"gain": self.gain, "delay": ("delay", self.delay, {"units": "s"})})

    def __str__(self) -> str:
        facts = self.summary()
        best = "gain {gain:.4g}, delay {delay:.4g} s: {rate:+.4g}/s".format(**facts["best"])
        return f"{facts['points']} points, {facts['stable']:.1%} stable; the best has {best}"


def domain(
    model: Model, gains: ArrayLike, delays: ArrayLike, progress: Callable[[float], object] = lambda _: None
) -> Domain:
    """The domain of control: the loop is stable where `rate` is negative."""
    gain, delay = np.asarray(gains, float).ravel(), np.asarray(delays, float).ravel()
    exponent = leading_exponent(model, gain[:, None], delay, progress)
    return Domain(gain, delay, exponent.real, exponent.imag)
