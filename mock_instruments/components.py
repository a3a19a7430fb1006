"""Nonlinear circuits from their component values. Each takes its drive through a resistor."""

from collections.abc import Callable, Sequence

from tdas.base.units import positive
from tdas.mock_instruments.circuits import Circuit, state

Value = float | str


class Integrated(Circuit):
    """Classical Runge-Kutta on `slope`. The first `len(probes)` entries of the state are the probes."""

    drives: tuple[str, ...] = ("x",)
    _state: list[float]
    _longest: float
    drive_period: float | None = None
    """In s, if it is periodically driven. The state's last entry is then the time."""

    @property
    def state(self) -> list[float]:
        """The present one."""
        return self._state

    def slope(self, at: Sequence[float], drive: float) -> Sequence[float]:
        """The state's rate of change."""
        raise NotImplementedError

    def advance(self, seconds: float, drive: Sequence[float]) -> None:
        steps = int(seconds / self._longest) + 1
        h, u, now, slope = seconds / steps, drive[0], self._state, self.slope
        for _ in range(steps):
            a = slope(now, u)
            b = slope([x + h / 2 * k for x, k in zip(now, a, strict=True)], u)
            c = slope([x + h / 2 * k for x, k in zip(now, b, strict=True)], u)
            d = slope([x + h * k for x, k in zip(now, c, strict=True)], u)
            now = [x + h / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]) for i, x in enumerate(now)]
        self._state = now

    def observe(self) -> Sequence[float]:
        return self._state[: len(self.probes)]

    def shake(self, draw: Callable[[], float]) -> None:
        for index in range(len(self.probes)):
            self._state[index] += draw()


def _clip(value: float, rail: float) -> float:
    return max(-rail, min(rail, value))


class NegativeResistanceLC(Integrated):
    """A parallel LC tank across a negative-impedance converter whose op-amp (gain 2) clips at `rail`.

    x is the tank voltage. λ = (1/negative_resistance - 1/resistance - 1/drive_resistance) / 2C.
    """

    probes = ("x",)

    def __init__(
        self,
        inductance: Value = 1.0,
        capacitance: Value = 100e-6,
        resistance: Value = 10e3,
        negative_resistance: Value = 500.0,
        drive_resistance: Value = 1e3,
        rail: Value = 5.0,
        initial: Sequence[float] = (0.01, 0.0),
    ) -> None:
        self._l = positive(inductance, "H", "inductance")
        self._c = positive(capacitance, "F", "capacitance")
        self._loss = 1 / positive(resistance, "ohm", "resistance")
        self._negative = 1 / positive(negative_resistance, "ohm", "negative_resistance")
        self._drive = 1 / positive(drive_resistance, "ohm", "drive_resistance")
        self._rail = positive(rail, "V", "rail")
        self._state = state(initial, 2)
        conductance = self._loss + self._negative + self._drive
        self._longest = 0.1 * min((self._l * self._c) ** 0.5, self._c / conductance)

    def slope(self, at: Sequence[float], drive: float) -> Sequence[float]:
        v, coil = at
        converter = (_clip(2 * v, self._rail) - v) * self._negative
        return (converter + (drive - v) * self._drive - v * self._loss - coil) / self._c, v / self._l


class WienBridge(Integrated):
    """A Wien bridge whose amplifier clips at `rail`, driven into its non-inverting input.

    x is that input, y the voltage on the series capacitor. λ = (amplifier_gain - 3 - R/drive_resistance) / 2RC.
    """

    def __init__(
        self,
        resistance: Value = 47e3,
        capacitance: Value = 1e-6,
        amplifier_gain: float = 3.6,
        drive_resistance: Value = 100e3,
        rail: Value = 4.0,
        initial: Sequence[float] = (0.01, 0.0),
    ) -> None:
        r = positive(resistance, "ohm", "resistance")
        self._time = r * positive(capacitance, "F", "capacitance")
        self._gain = positive(amplifier_gain, "", "amplifier_gain")
        self._drive = r / positive(drive_resistance, "ohm", "drive_resistance")
        self._rail = positive(rail, "V", "rail")
        self._state = state(initial, 2)
        self._longest = 0.3 * self._time / (3 + self._drive)

    def slope(self, at: Sequence[float], drive: float) -> Sequence[float]:
        v, series = at
        through = _clip(self._gain * v, self._rail) - series - v
        return (through - v + (drive - v) * self._drive) / self._time, through / self._time


class Chua(Integrated):
    """Chua's circuit; x and y are the voltages on C1 and C2. The defaults give a double scroll near 3 Hz.

    The drive is a current, drive / drive_resistance, into C2, so that it does not load the circuit.
    """

    def __init__(
        self,
        c1: Value = 10e-6,
        c2: Value = 100e-6,
        inductance: Value = 18.0,
        resistance: Value = 1.75e3,
        inner_conductance: Value = 0.758e-3,
        outer_conductance: Value = 0.409e-3,
        knee: Value = 1.0,
        drive_resistance: Value = 1e3,
        initial: Sequence[float] = (0.1, 0.0, 0.0),
    ) -> None:
        self._c1, self._c2 = positive(c1, "F", "c1"), positive(c2, "F", "c2")
        self._l = positive(inductance, "H", "inductance")
        self._g = 1 / positive(resistance, "ohm", "resistance")
        self._inner = positive(inner_conductance, "S", "inner_conductance")
        self._outer = positive(outer_conductance, "S", "outer_conductance")
        self._knee = positive(knee, "V", "knee")
        self._drive = 1 / positive(drive_resistance, "ohm", "drive_resistance")
        self._state = state(initial, 3)
        self._longest = 0.1 * min(self._c1 / max(self._g, self._inner), (self._l * self._c2) ** 0.5)

    def slope(self, at: Sequence[float], drive: float) -> Sequence[float]:
        v1, v2, coil = at
        diode = self._outer * v1 + (self._inner - self._outer) * _clip(v1, self._knee)
        across = self._g * (v2 - v1)
        return (across + diode) / self._c1, (coil - across + drive * self._drive) / self._c2, -v2 / self._l
