"""Settings as the board's integers, and back. What the board cannot do is refused here. No I/O."""

import dataclasses
import math
from typing import NamedTuple

from tdas.base.errors import InputError
from tdas.base.units import show
from tdas.controller.settings import Control, Input, Output
from tdas.drivers.board import protocol
from tdas.drivers.board.driver import MAX_RATE
from tdas.drivers.board.protocol import READINGS, SIGNAL_PER_READING, UNBOUNDED, WORDS_PER_STEP, Setup, Step

LONGEST_DELAY = 254
"""In ticks, the added latency included."""
_TOPS = range(640, 1001)  # PWM steps: 25 to 16 kHz
_MOST_PERIODS = 255
_FINE, _COARSE, _LARGEST = 0x10000, 0x100, 0xFFFF  # a factor of 1 in the two formats, and the largest word
_SLOWEST_FILTER = 0.01  # cutoff × tick; below it the rounding of the filter's state shows
_PART = 256


def timer_for(rate: float) -> tuple[int, int]:
    """The PWM's steps, and its periods in a tick, that come nearest to a rate."""
    slowest = protocol.CLOCK / (_TOPS[-1] * _MOST_PERIODS)
    if not slowest <= rate <= MAX_RATE:
        raise InputError(
            f"The board ticks at {math.ceil(slowest)} Hz to {show(MAX_RATE, 'Hz')}, not {show(rate, 'Hz')}. "
            "Set loop.rate within that."
        )
    cycles = protocol.CLOCK / rate
    choices = [(top, min(max(round(cycles / top), 2), _MOST_PERIODS)) for top in _TOPS]
    return min(choices, key=lambda pair: (round(abs(pair[0] * pair[1] - cycles), 3), abs(pair[0] - 800)))


class Probe(NamedTuple):
    """What the board adds to a setting by itself."""

    size: float = 0.0
    """Of a force whose sign is drawn anew every `chip` ticks, or with `square` alternates."""
    chip: float = 2.0
    square: bool = False
    window: tuple[float, float] | None = None
    """Of the scaled signal. Outside it a random probe rests; or, with `ends`, the next setting begins."""
    ends: bool = False


@dataclasses.dataclass(frozen=True)
class Units:
    """The scales of one session."""

    top: int
    periods: int
    supply: float
    input: Input
    output: Output

    @property
    def rate(self) -> float:
        """The true one, by the board's clock."""
        return protocol.CLOCK / (self.top * self.periods)

    @property
    def volts_per_reading(self) -> float:
        """One step of the converter."""
        return self.supply / READINGS

    @property
    def volts_per_word(self) -> float:
        """One step of the output."""
        return self.supply / (self.top * WORDS_PER_STEP)

    @property
    def max_gain(self) -> float:
        """The largest |K|."""
        return _LARGEST / _COARSE / abs(self._per_gain)

    @property
    def _per_gain(self) -> float:
        return self.input.scale * self.output.scale * self.volts_per_reading / SIGNAL_PER_READING / self.volts_per_word

    def words(self, volts: float) -> int:
        """The nearest output word."""
        return round(volts / self.volts_per_word)

    def setup(self, plain: Setup) -> Setup:
        """Add the slew limit and the trips."""
        output, changes = self.output, dict[str, int]()
        if output.slew:
            changes["stride"] = min(math.floor(output.slew / self.rate / self.volts_per_word + 1e-6), plain.stride)
            if not changes["stride"]:
                least = self.rate * self.volts_per_word
                raise InputError(f"At this rate the board's least outputs.slew is {least:.4g} V/s. Raise it to that.")
        if output.max_saturation:
            changes["patience"] = math.ceil(output.max_saturation * self.rate)
            if changes["patience"] >= 0xFFFF:
                raise InputError(f"At this rate outputs.max_saturation can be {0xFFFE / self.rate:.3g} s at most.")
        if self.input.trip:
            low, high = (self._signal(volts) for volts in self.input.trip)
            changes |= {"trip_low": math.ceil(low), "trip_high": math.floor(high)}
        return plain._replace(**changes)

    def rounded_output(self, setup: Setup) -> Output:
        """The output as the board drives it."""
        low, high, safe, stride = (word * self.volts_per_word for word in setup[:4])
        offset = min(max(self.words(self.output.offset) * self.volts_per_word, low), high)
        slew = self.output.slew and stride * self.rate
        return dataclasses.replace(self.output, limits=(low, high), safe=safe, offset=offset, slew=slew)

    def rounded(self, control: Control) -> Control:
        """The settings as the board applies them. Rounding twice changes nothing."""
        step = self.step(control.changed({"enabled": True}))
        one = _COARSE if step.flags & protocol.COARSE_GAIN else _FINE
        return dataclasses.replace(
            control,
            gain=math.copysign(step.gain / one / self._per_gain, control.gain),
            delay=(step.back + step.back_part / _PART) / self.rate,
            latency=(step.near + step.near_part / _PART) / self.rate,
            cutoff=control.cutoff and -math.log(step.keep / 0x10000) * self.rate,
            memory=math.copysign(step.memory / _FINE, control.memory),
            bias=self._force_words(control.bias) * self.volts_per_word / self.output.scale,
        )

    def step(self, control: Control, probe: Probe | None = None) -> Step:
        """The integers for a setting."""
        near, back = (round(seconds * self.rate * _PART) for seconds in (control.latency, control.delay))
        if near + back > LONGEST_DELAY * _PART:
            longest = control.latency + control.delay
            raise InputError(
                f"The board remembers {LONGEST_DELAY} ticks, which is {show(LONGEST_DELAY / self.rate, 's')}. For "
                f"control.delay plus control.latency of {show(longest, 's')}, set loop.rate to "
                f"{math.floor(LONGEST_DELAY / longest)} Hz or less."
            )
        size = abs(control.gain * self._per_gain)
        coarse = size * _FINE >= _LARGEST + 0.5
        if size * _COARSE >= _LARGEST + 0.5:
            raise InputError(
                f"With these scales the board's largest control.gain is {self.max_gain:.4g}, not {control.gain:g}. "
                "Couple the drive more strongly, or amplify the signal."
            )
        keep, follow = self._filter(control.cutoff)
        gain, memory = round(size * (_COARSE if coarse else _FINE)), min(round(abs(control.memory) * _FINE), _LARGEST)
        flags = protocol.COARSE_GAIN * coarse | protocol.NEGATIVE_MEMORY * (control.memory < 0)
        flags |= protocol.NEGATIVE_GAIN * (control.gain * self._per_gain < 0)
        rest = self.words(self.output.offset) + self._force_words(control.bias)
        step = Step(0, gain * control.enabled, memory * control.enabled, keep, follow, rest, flags=flags)
        step = step._replace(near=near // _PART, near_part=near % _PART, back=back // _PART, back_part=back % _PART)
        step = step._replace(far=(near + back) // _PART, far_part=(near + back) % _PART)
        return self._with_probe(step, probe) if probe else step

    def _with_probe(self, step: Step, probe: Probe) -> Step:
        flags = step.flags | protocol.SQUARE * probe.square | protocol.ENDS_LOUD * probe.ends
        size = min(max(self._force_words(probe.size), -self.top * 4), self.top * 4)
        step = step._replace(probe=size, pace=min(math.ceil(0x10000 / probe.chip), 0xFFFF), flags=flags)
        if probe.window:
            low, high = sorted(round(self._signal(y / self.input.scale + self.input.offset)) for y in probe.window)
            step = step._replace(window_low=low, window_high=high)
        return step

    def _filter(self, cutoff: float | None) -> tuple[int, int]:
        if cutoff is None:
            return 0, 0
        if cutoff / self.rate < 0.999 * _SLOWEST_FILTER:
            raise InputError(
                f"At this rate the board's lowest control.cutoff is {_SLOWEST_FILTER * self.rate:.4g} rad/s. "
                f"Raise it, or lower loop.rate to {math.floor(cutoff / _SLOWEST_FILTER)} Hz."
            )
        keep = max(round(math.exp(-cutoff / self.rate) * 0x10000), 1)
        return keep, round((0x10000 - keep) / -math.log(keep / 0x10000))

    def _force_words(self, force: float) -> int:
        whole = self.top * WORDS_PER_STEP
        return min(max(self.words(force * self.output.scale), -whole), whole)

    def _signal(self, volts: float) -> float:
        return min(max(volts / self.volts_per_reading * SIGNAL_PER_READING, -UNBOUNDED), UNBOUNDED)
