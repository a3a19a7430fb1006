"""What the fit of one stretch found."""

from collections.abc import Callable
from dataclasses import dataclass, field

from tdas.analysis.measurement.free_modes.backbone import BackbonePoint
from tdas.analysis.measurement.free_modes.classification import Motion
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.free_modes.trend import Trend
from tdas.base.arrays import Array
from tdas.base.display import Rows, Shown


@dataclass(frozen=True, repr=False)
class Fit(Shown):
    """What one stretch shows. `measured` is None where it holds only noise, or chaos."""

    trend: Trend = "steady"
    measured: Mode | None = None
    """The leading mode."""
    modes: tuple[Mode, ...] = ()
    window: tuple[float, float] | None = None
    """The stretch that was fitted, in s."""
    poor_model: bool = False
    """Whether the signal is not well described as a sum of damped modes; `notes` says how."""
    notes: tuple[str, ...] = ()
    curve: Callable[[Array], Array] | None = field(default=None, repr=False, compare=False)
    """The fitted signal at given times, for the channel `channel`."""
    channel: int = 0
    """The channel in which the oscillation is clearest."""
    motion: Motion = "rest"
    """How the stretch ends."""
    period: float | None = None
    """Of a periodic motion, in s."""
    amplitudes: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """At the start, the largest, and at the end."""
    states: int = 0
    """How many states the circuit showed, if it was fitted as the response to the force."""
    channels: tuple[int, ...] = ()
    """Those that were fitted, the main one first."""
    backbone: tuple[BackbonePoint, ...] | None = None
    """From loud to quiet, if the rate or the frequency was seen to depend on the amplitude."""
    amplitude_range: tuple[float, float] | None = None
    """The least and the largest amplitude for which `measured` holds, where a ring-down's envelope shows them."""
    is_small_signal: bool = True
    """False if `measured` is a mean over amplitudes at which the exponent still changes."""
    others: tuple[tuple[int, Mode], ...] = ()
    """Channels that ring down in another way, each with its mode."""

    def _rows(self) -> Rows:
        return [vars(mode) for mode in self.modes]

    def __str__(self) -> str:
        return "\n".join([f"{self.trend}: {self.measured or 'no measurement'}", *self.notes])
