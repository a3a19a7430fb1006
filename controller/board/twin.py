"""The firmware's law in Python integers, as in firmware/law.h. Replay runs a board's log through it."""

from collections.abc import Sequence

from tdas.base.tables import Table
from tdas.controller.board.units import Probe, Units
from tdas.controller.settings import Control, Input, Output
from tdas.drivers.board import protocol
from tdas.drivers.board.driver import BoardDriver
from tdas.drivers.board.protocol import SIGNAL_PER_READING, Setup, Step
from tdas.drivers.protocol import Port

_LARGEST_FORCE = 12000


def _high_half(product: int) -> int:
    return (product + 0x8000) >> 16


class IntegerLaw:
    """Starts as if the signal had always been at `level`."""

    def __init__(self, setup: Setup, level: int) -> None:
        self._setup, self._filtered, self._forces = setup, [level] * 256, [0] * 256
        self._signal, self._lag, self._word, self._noise, self._here = level, 0, setup.safe, 0xACE1, 0
        self.begin(Step())

    def begin(self, step: Step) -> None:
        """Change the settings from the next tick on."""
        self._step, self._phase, self._swing, self._loud = step, 0, 0, False

    def tick(self, signal: int) -> int:
        """The output word for a signal."""
        step, setup = self._step, self._setup
        wanted = self._force(signal) + step.rest
        if step.pace:
            wanted += self._probe()
            self._loud |= not step.window_low <= signal <= step.window_high
        allowed = min(max(wanted, setup.low), setup.high)
        self._word += min(max(allowed - self._word, -setup.stride), setup.stride)
        return self._word

    def _ago(self, history: list[int], ticks: int, part: int) -> int:
        newer = history[at := self._here - ticks]  # a negative index wraps around
        return newer + _high_half((history[at - 1] - newer) * (part << 8))

    def _force(self, signal: int) -> int:
        step, filtered = self._step, self._filtered
        self._lag = _high_half(self._lag * step.keep + (self._signal - signal) * step.follow)
        self._signal, self._here = signal, (self._here + 1) & 255
        filtered[self._here] = signal + self._lag
        difference = self._ago(filtered, step.far, step.far_part) - self._ago(filtered, step.near, step.near_part)
        product = (-difference if step.flags & protocol.NEGATIVE_GAIN else difference) * step.gain
        if step.flags & protocol.COARSE_GAIN:
            product = min(max(product, -0x400000), 0x3FFFFF) * 256
        force = _high_half(product)
        if step.memory:
            old = self._ago(self._forces, step.back, step.back_part)
            force += _high_half((-old if step.flags & protocol.NEGATIVE_MEMORY else old) * step.memory)
        self._forces[self._here] = force = min(max(force, -_LARGEST_FORCE), _LARGEST_FORCE)
        return force

    def _probe(self) -> int:
        step = self._step
        if self._phase < step.pace:
            if step.flags & protocol.SQUARE:
                self._swing = -step.probe if self._swing == step.probe else step.probe
            else:
                self._noise = self._noise >> 1 ^ (0xB400 if self._noise & 1 else 0)
                self._swing = 0 if self._loud else step.probe if self._noise & 1 else -step.probe
            self._loud &= bool(step.flags & protocol.ENDS_LOUD)
        self._phase = (self._phase + step.pace) & 0xFFFF
        return self._swing


class BoardFeedback:
    """From logged readings to the board's outputs. `start` is the detail of the log's `board` event."""

    def __init__(self, start: Table, control: Control, inputs: Sequence[Input], outputs: Sequence[Output]) -> None:
        (output,), driver = outputs, BoardDriver("replay", supply=start["supply"])
        self._units = Units(start["top"], start["periods"], driver.supply, inputs[0], output)
        driver.configure((), [Port(output.channel, output.unit, output.limits, output.safe_value)])
        self._law = IntegerLaw(self._units.setup(driver.plain_setup(start["top"], start["periods"])), start["level"])
        self._per_volt, self._per_word = 1 / self._units.volts_per_reading, self._units.volts_per_word
        self.retune(control)

    def retune(self, control: Control, probe: Probe | None = None) -> None:
        """Change the settings from the next tick on."""
        self._law.begin(self._units.step(control, probe))

    def respond(self, tick: int, readings: Sequence[float]) -> Sequence[float]:
        """One tick's output."""
        return (self._law.tick(round(readings[0] * self._per_volt) * SIGNAL_PER_READING) * self._per_word,)
