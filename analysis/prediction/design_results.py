"""What a design returns, and how it prints."""

from dataclasses import dataclass, field

from tdas.base.display import Shown
from tdas.base.units import show

_DISTINCT = 1.01  # the oscillation's rate gets a line of its own if it is so many times that of the slowest mode


def _describe(gain: float, delay: float, rate: float) -> str:
    return f"gain {gain:.4g}, delay {show(delay, 's')}: rate {rate:+.4g}/s"


def _describe_force(force_rms: float | None) -> str:
    return "" if force_rms is None else f"; force at rest {force_rms:.3g} rms"


@dataclass(frozen=True, repr=False)
class Setting(Shown):
    """A gain and a delay in s, with the largest real part that they give."""

    gain: float
    delay: float
    rate: float
    worst_rate: float
    """The largest real part with gain and delay each 10 % off, or with the plant off by two of its stated errors."""
    force_rms: float | None = field(default=None, kw_only=True)
    """The force that the noise leaves at rest. None if the noise is unknown, or the loop continuous or unstable."""

    def __str__(self) -> str:
        worst = f"{self.worst_rate:+.4g}/s with 10 % of error"
        return f"{_describe(self.gain, self.delay, self.rate)}, {worst}{_describe_force(self.force_rms)}"


@dataclass(frozen=True, repr=False)
class Alternative(Shown):
    """The fastest setting of an island of stability. The fields are as in `Setting`."""

    gain: float
    delay: float
    rate: float
    force_rms: float | None

    def __str__(self) -> str:
        return _describe(self.gain, self.delay, self.rate) + _describe_force(self.force_rms)


@dataclass(frozen=True, repr=False)
class Design(Setting):
    """The recommended setting. Each range is where the loop stays stable as one thing changes."""

    fastest: Setting
    gain_range: tuple[float, float]
    delay_range: tuple[float, float]
    latency_margin: float
    """How much more latency is survived, in s."""
    open_ended: tuple[str, ...]
    """Those of "gain", "delay" and "latency" that are still stable at the largest size tried."""
    alternatives: tuple[Alternative, ...] = ()
    """One for each other island of stability, fastest first."""
    oscillation_rate: float | None = None
    """Like `rate`, but without slow stable modes that the loop can hardly move."""
    covers_plant_errors: bool = False
    """Whether stated errors of the plant were large enough to enter `worst_rate`."""
    is_differentiator: bool = False
    """Whether the delay is so short that the force follows the slope of the signal."""

    def __str__(self) -> str:
        lines = [
            f"recommended  {Setting.__str__(self)}",
            f"fastest      {self.fastest}",
            "stable for   gain {:.4g} to {:.4g}; ".format(*self.gain_range)
            + "delay {} to {}; ".format(*(show(delay, "s") for delay in self.delay_range))
            + f"up to {show(self.latency_margin, 's')} more latency",
        ]
        if self.open_ended:
            lines.append(f"{'':13}(still stable at the largest {' and '.join(self.open_ended)} tried)")
        lines += [f"also stable  {other}" for other in self.alternatives]
        return "\n".join(lines + self._remarks())

    def _remarks(self) -> list[str]:
        remarks = []
        if self.oscillation_rate is not None and self.oscillation_rate < _DISTINCT * self.rate < 0:
            remarks.append(
                "The rate is that of a slow mode which the loop can hardly move. "
                f"The oscillation decays at {self.oscillation_rate:+.4g}/s."
            )
        if self.is_differentiator:
            remarks.append(
                "At so short a delay the law acts as a differentiator: the force follows the slope of the signal, "
                "and gain × delay is what counts."
            )
        if self.covers_plant_errors:
            remarks.append("The 10 % of error is widened to cover two stated errors of the plant.")
        if self.worst_rate >= 0:
            error = "that error" if self.covers_plant_errors else "10 % of error"
            remarks.append(f"No setting survives {error}: set these with care.")
        return remarks
