"""A live circuit as procedures see it: something that takes steps and answers with a record."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass

from tdas.analysis.measurement.signals.record import Record
from tdas.base.errors import InputError
from tdas.experiment.description.model import Experiment
from tdas.experiment.steps.levels import amplitude_of, last_period
from tdas.experiment.steps.phases import phase_of
from tdas.experiment.steps.players import Outcome, Player, Scales
from tdas.experiment.steps.steps import Band, Step

_HELD_SHARE = 0.04  # of the free amplitude
_HELD_NOISE = 2.5  # times the noise's rms; the amplitude over one period scatters by about that much
_NOISE_PEAKS = 4.0  # times its rms: the largest force that the noise of y(t) - y(t - delay) will usually ask for


def require_headroom(experiment: Experiment) -> None:
    """Refuse outputs that cannot push both ways."""
    if any(output.headroom <= 0 for output in experiment.outputs):
        raise InputError("outputs.offset lies on a limit, so the force has only one sign. Put it between the limits.")


@dataclass(frozen=True)
class FreeMotion:
    """What watching the circuit has shown. Sizes are in units of the signal."""

    period: float
    """In s."""
    amplitude: float = 0.0
    """The largest seen without control: the limit cycle's, if that was reached."""
    noise: float = 0.0
    """The rms error with which a reading can be predicted from those before it."""
    centre: float = 0.0
    rounding: float = 0.0
    """The rms error of the converter's steps. A reading that sticks at one step hides it."""
    is_stable: bool = False
    """Whether the motion was seen to die away."""
    is_clipped: bool = False
    """Whether the signal is flat at its top or bottom."""
    is_switching: bool = False
    """Whether the signal or its slope jumps, and is nearly straight in between."""

    @property
    def quiet(self) -> float:
        """An amplitude at which the circuit counts as held."""
        return max(_HELD_SHARE * self.amplitude, _HELD_NOISE * self.noise)

    def band(self, distance: float) -> Band:
        """The signals within a distance of the centre."""
        return Band(self.centre - distance, self.centre + distance)


@dataclass(frozen=True)
class Circuit:
    """An engine, together with what is known of the circuit behind it."""

    player: Player
    free: FreeMotion

    def run(self, *steps: Step) -> Outcome:
        """Carry out steps, with no word from the host between them. Keep the loop `running` around this."""
        free = self.free
        phases = [phase_of(step, free.period * self.rate, self.headroom) for step in steps]
        return self.player.play(phases, Scales(free.period, free.noise, free.centre))

    def running(self) -> contextlib.AbstractContextManager[None]:
        """Keep the loop going from one `run` to the next. Outside, the outputs rest, and there is time to compute."""
        return self.player.session.continuous()

    def knowing(self, **facts: float) -> "Circuit":
        """The same circuit, with some fields of `free` known better."""
        return Circuit(self.player, dataclasses.replace(self.free, **facts))  # type: ignore[arg-type]

    @property
    def rate(self) -> float:
        """Of the loop, in Hz."""
        return self.player.rate

    @property
    def headroom(self) -> float:
        """The largest force that fits within the limits, either way."""
        return self.player.headroom

    @property
    def time(self) -> float:
        """Of the next tick, in s."""
        return self.player.session.time

    @property
    def recent(self) -> Record:
        """The latest readings."""
        return self.player.recent

    @property
    def amplitude(self) -> float:
        """Over the last period."""
        return amplitude_of(self.recent, self.free.period, self.rate, self.free.noise)

    @property
    def mean(self) -> float:
        """Of the signal over the last period. If there is no reading, the centre that was known."""
        if not len(self.recent.time):
            return self.free.centre
        return float(last_period(self.recent, self.free.period, self.rate).mean())

    @property
    def max_gain(self) -> float:
        """The largest of any use: at that gain the noise alone would fill the output's range."""
        by_noise = self.headroom / (_NOISE_PEAKS * self.free.noise) if self.free.noise else math.inf
        return min(by_noise, self.player.max_gain / 2)  # a board's largest gain must leave room for stronger trials
