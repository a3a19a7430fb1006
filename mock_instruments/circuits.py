"""Circuits as differential equations, advanced under a held input."""

import cmath
import math
from collections.abc import Callable, Sequence

from tdas.base.errors import InputError
from tdas.base.units import positive, quantity

Gauss = Callable[[float, float], float]
"""Draws a normal random number, given its mean and its standard deviation."""


class Circuit:
    """What a bench needs of a circuit."""

    probes: tuple[str, ...] = ("x", "y")
    drives: tuple[str, ...] = ("x", "y")
    has_state = True
    """Whether there is anything for noise in the circuit to act on."""

    def advance(self, seconds: float, drive: Sequence[float]) -> None:
        """Let time pass with the drives held."""
        raise NotImplementedError

    def advance_with_noise(self, seconds: float, drive: Sequence[float], strength: float, gauss: Gauss) -> None:
        """The same under white noise, which alone would make each voltage a random walk of `strength` per √s."""
        self.advance(seconds, drive)
        size = strength * math.sqrt(seconds)
        self.shake(lambda: gauss(0.0, size))

    def observe(self) -> Sequence[float]:
        """The present value at each probe."""
        raise NotImplementedError

    def shake(self, draw: Callable[[], float]) -> None:
        """Add one random kick to each voltage of the state."""
        raise NotImplementedError

    def close(self) -> None:
        """Free what the circuit holds."""


def state(initial: object, size: int) -> list[float]:
    """Check an `initial` setting."""
    if not isinstance(initial, list | tuple) or len(initial) != size:
        raise InputError(f"initial must be a list of {size} numbers, not {initial!r}.")
    return [quantity(value, "V", "initial") for value in initial]


class Focus(Circuit):
    """The linear focus, exactly: with z = x + iy, z' = (λ - iω) z + g exp(iθ) u."""

    def __init__(
        self,
        growth_rate: float | str = 1.5,
        frequency: float | str = "5 Hz",
        initial: Sequence[float] = (0.01, 0.01),
        input_gain: float = 1.0,
        input_phase: float | str = 0.0,
    ) -> None:
        self._pole = complex(quantity(growth_rate, "1/s", "growth_rate"), -positive(frequency, "rad/s", "frequency"))
        self._coupling = cmath.rect(
            quantity(input_gain, "1/s", "input_gain"), quantity(input_phase, "rad", "input_phase")
        )
        self._z = complex(*state(initial, 2))

    def advance(self, seconds: float, drive: Sequence[float]) -> None:
        rest = -self._coupling * complex(drive[0], drive[1]) / self._pole
        try:
            self._z = rest + (self._z - rest) * cmath.exp(self._pole * seconds)
        except OverflowError:
            self._z = complex(math.inf, math.inf)

    def observe(self) -> Sequence[float]:
        return self._z.real, self._z.imag

    def shake(self, draw: Callable[[], float]) -> None:
        self._z += complex(draw(), draw())


class Oscillator(Focus):
    """The focus with the cubic loss -|λ| |z|² z / amplitude², which gives it a limit cycle of that radius."""

    def __init__(
        self,
        growth_rate: float | str = 1.5,
        frequency: float | str = "5 Hz",
        initial: Sequence[float] = (0.01, 0.01),
        input_gain: float = 1.0,
        input_phase: float | str = 0.0,
        amplitude: float | str = 1.0,
    ) -> None:
        super().__init__(growth_rate, frequency, initial, input_gain, input_phase)
        self._loss = abs(self._pole.real) / positive(amplitude, "V", "amplitude") ** 2
        self._longest = 0.15 / abs(self._pole)

    def advance(self, seconds: float, drive: Sequence[float]) -> None:
        # Strang splitting: both the linear part and the loss have exact solutions.
        steps = int(seconds / self._longest) + 1
        turn, loss = cmath.exp(self._pole * seconds / steps), self._loss * seconds / steps
        rest = -self._coupling * complex(drive[0], drive[1]) / self._pole
        z = self._z
        for _ in range(steps):
            z /= math.sqrt(1 + loss * abs(z) ** 2)
            z = rest + (z - rest) * turn
            z /= math.sqrt(1 + loss * abs(z) ** 2)
        self._z = z


class Wire(Circuit):
    """Each output wired straight to its input, for trying `tdas check`."""

    has_state = False

    def __init__(self, input_gain: float = 1.0) -> None:
        self._gain = quantity(input_gain, "", "input_gain")
        self._levels = [0.0, 0.0]

    def advance(self, seconds: float, drive: Sequence[float]) -> None:
        self._levels = [self._gain * value for value in drive]

    def observe(self) -> Sequence[float]:
        return self._levels
