"""Simulated benches: a nonlinear circuit, with the filters and disturbances of a real set-up.

The truth comes from the equations alone, with none of the product's analysis. Each circuit is written in its own time
unit and scaled to 5 Hz; its signal and its drive are in volts.
"""

import dataclasses
import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
from noise_levels import QUIET, NoiseLevel

from tdas.controller import Input, Output
from tdas.drivers import Driver
from tdas.experiment import Experiment, Loop

HERTZ = 5.0


@dataclass
class Bench:
    slope: Callable
    """From the state and the drive to the state's derivative."""
    probe: Callable
    loud: list
    """A state from which the free motion is soon reached."""
    rest: list | None = None
    """Near the fixed point; by default the origin."""
    slow: int = 0
    """So many last states are a gain control, which the linear plant leaves out."""
    rate: float = 160.0
    latency: float = 0.003
    limit: float = 1.0
    noise: float = 1e-3
    through: float = 0.0
    input_step: float = 0.0
    output_step: float = 0.0
    disturbance: Callable = lambda time, draw: 0.0
    """Added to each reading."""
    level: NoiseLevel = QUIET
    """The noise in the circuit is white, and enters where the drive does."""

    def __post_init__(self):
        size = len(self.loud)
        self.rest = scipy.optimize.root(lambda x: self.slope(x, 0.0), self.rest or [0.0] * size).x
        steps = 1e-6 * np.eye(size)[: size - self.slow]
        a = np.array([np.subtract(self.slope(self.rest + d, 0), self.slope(self.rest - d, 0)) for d in steps]).T
        b = np.subtract(self.slope(self.rest, 1e-6), self.slope(self.rest, -1e-6))
        c = np.array([self.probe(self.rest + d) - self.probe(self.rest - d) for d in steps])
        poles, shapes = np.linalg.eig(a[: len(steps)] / 2e-6)
        lead = np.where(poles.imag > 0, poles.real, -np.inf).argmax()
        self.speed = math.tau * HERTZ / poles[lead].imag
        self.pole = complex(poles[lead] * self.speed)
        self.a, self.b, self.c = a[: len(steps)] / 2e-6 * self.speed, b[: len(steps)] / 2e-6 * self.speed, c / 2e-6
        self.step = 0.3 / np.abs(poles).max() / self.speed
        self.faint = self.rest + np.append((0.015 * shapes[:, lead] / (self.c @ shapes[:, lead])).real, [0] * self.slow)
        # A force of unit area starts a swing of amplitude 2 |residue| in the leading pair, so of rms √2 |residue|.
        residue = (self.c @ shapes[:, lead]) * np.linalg.solve(shapes, self.b)[lead]
        circuit_noise = self.level.circuit_noise(self.noise, 1 / HERTZ)
        force_noise = circuit_noise / (math.sqrt(2) * abs(residue)) if circuit_noise else 0.0
        self.state_noise = force_noise * np.append(self.b, [0] * self.slow)

    @property
    def mean_latency(self):
        """From a reading until the circuit feels the force."""
        return self.latency + self.level.added_latency(self.rate)

    def plant(self, gain=1.0, latency=0.0):
        """The true `[plant]` table, or one with a planted error."""
        matrices = {"a": self.a.tolist(), "b": (gain * self.b).tolist(), "c": self.c.tolist(), "d": self.through}
        return {**matrices, "io_latency": self.mean_latency + latency}

    def decay_rate(self, gain, delay):
        """Of the sampled loop, for a latency under a tick: the eigenvalues of one step from every basis state."""
        n, (far, part) = len(self.a), divmod(round(delay * self.rate, 9), 1)
        basis = np.eye(n + int(far) + 2)
        x, force_before, past = basis[:n], basis[n], basis[n + 1 :]
        readings = np.vstack((self.c @ x + self.through * force_before, past))
        force = -gain * (readings[0] - (1 - part) * readings[int(far)] - part * readings[int(far) + 1])
        system = np.block([[self.a, self.b[:, None]], [np.zeros((1, n + 1))]])
        for held, seconds in ((force_before, self.mean_latency), (force, 1 / self.rate - self.mean_latency)):
            x = scipy.linalg.expm(system * seconds)[:n] @ np.vstack((x, held))
        return math.log(np.abs(np.linalg.eigvals(np.vstack((x, force, readings[:-1])))).max()) * self.rate

    def experiment(self, seed, state=None, duration=None, **more):
        return Experiment(
            Loop(self.rate, duration, "virtual", jitter=self.level.jitter / self.rate),
            {"bench": BenchDriver(self, self.loud if state is None else state, seed)},
            [Input("bench", "x")],
            [Output("bench", "x", (-self.limit, self.limit))],
            **more,
        )


class BenchDriver(Driver):
    simulated = True

    def __init__(self, bench, state, seed):
        self.bench, self.state, self.draw = bench, np.array(state, float), random.Random(seed)
        self.time, self.drive, self.on_the_way = None, 0.0, deque()

    def use_clock(self, now):
        self.now = now

    def open(self):
        return "simulated bench"

    def write(self, values):
        if self.time is not None:
            self.on_the_way.append((self.now() + self.bench.latency, rounded(values[0], self.bench.output_step)))

    def read(self):
        bench, now = self.bench, self.now()
        self.time = now if self.time is None else self.time
        while self.on_the_way and self.on_the_way[0][0] < now:
            self.advance(self.on_the_way[0][0])
            self.drive = self.on_the_way.popleft()[1]
        self.advance(now)
        reading = bench.probe(self.state) + bench.through * self.drive + bench.disturbance(now, self.draw)
        return [rounded(float(reading) + self.draw.gauss(0, bench.noise), bench.input_step)]

    def advance(self, until):
        """By the classical Runge-Kutta method, with a random kick after each step."""
        steps = int((until - self.time) / self.bench.step) + 1
        h, x = (until - self.time) / steps * self.bench.speed, self.state
        for _ in range(steps):
            k1 = np.array(self.bench.slope(x, self.drive))
            k2 = np.array(self.bench.slope(x + h / 2 * k1, self.drive))
            k3 = np.array(self.bench.slope(x + h / 2 * k2, self.drive))
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + np.array(self.bench.slope(x + h * k3, self.drive)))
            if self.bench.level.ratio:
                x = x + self.bench.state_noise * self.draw.gauss(0, math.sqrt(h / self.bench.speed))
        self.state, self.time = x, until


def rounded(value, step):
    return step * round(value / step) if step else value


def tank(x, drive, growth):
    """An LC tank across a negative resistance that saturates, with a limit cycle of about 1 V."""
    return [growth * (x[0] - 4 / 3 * x[0] ** 3) - x[1] + drive, x[0]]


def hum(*lines):
    return lambda time, _: sum(size * math.sin(math.tau * hertz * time + 1) for hertz, size in lines)


def plain_tank(u, **more):
    growth = u(0.08, 0.25)
    return Bench(lambda x, f: tank(x, f, growth), lambda x: x[0], [1, 0], **more)


def smoothed_pwm(u):
    growth, corner = u(0.08, 0.2), u(1.2, 3)
    steps = {"input_step": 5 / 1024, "output_step": 5 / 255, "noise": 2e-3, "limit": 2.5, "rate": 100.0}
    return Bench(lambda x, f: [*tank(x, 0.5 * x[2], growth), corner * (f - x[2])], lambda x: x[0], [1, 0, 0], **steps)


def ac_coupled(u):
    growth, corner = u(0.08, 0.2), u(0.25, 0.6)
    return Bench(lambda x, f: [*tank(x, f, growth), corner * (x[0] - x[2])], lambda x: x[0] - x[2], [1, 0, 0])


def two_tanks(u):
    growth, loss, square, link = u(0.12, 0.2), u(0.04, 0.08), u(1.3, 1.7), u(0.15, 0.25)

    def slope(x, f):
        current = link * (x[1] - x[3])
        return [*tank(x, f - current, growth), current - loss * x[2] - square * x[3], x[2]]

    return Bench(slope, lambda x: x[0], [1, 0, 0, 0])


def clipped_phase_shift(u):
    gain = u(33, 42)

    def amplifier(x):
        return min(max(-gain * x[2], -1), 1)

    return Bench(
        lambda x, f: [amplifier(x) + f - 2 * x[0] + x[1], x[0] - 2 * x[1] + x[2], x[1] - x[2]], amplifier, [0.3, 0, 0]
    )


def lamp(u):
    growth, warming = u(0.1, 0.22), 1 / (math.tau * u(8, 20))

    def slope(x, f):
        return [growth * (1 - x[2]) * x[0] - x[1] + f, x[0], warming * (2 * x[0] ** 2 - x[2])]

    return Bench(slope, lambda x: x[0], [1, 0, 1], slow=1)


def rossler(u):
    c = u(5, 6)

    def slope(x, f):
        return [-x[1] - x[2], x[0] + 0.2 * x[1] + 3 * f, 0.2 + x[2] * (min(x[0], 15) - c)]

    return Bench(slope, lambda x: x[1] / 10, [6, 0, 0])


def tunnel_diode(u):
    """A lopsided nonlinearity, with 60 Hz and its third harmonic aliased, on a creeping offset."""
    growth, skew, lines = u(0.1, 0.25), u(0.4, 0.9), hum((59.97, u(0.01, 0.02)), (179.91, 0.006))
    return Bench(
        lambda x, f: tank(x, f + growth * skew * x[0] ** 2, growth),
        lambda x: x[0],
        [1, 0],
        rate=110.0,
        disturbance=lambda time, draw: lines(time, draw) + 0.05 * math.sin(0.07 * time),
    )


def filtered_quadrature(u):
    """Two integrators with a soft limiter, read through a second-order anti-aliasing filter."""
    growth, corner = u(0.1, 0.25), u(2.5, 4)

    def slope(x, f):
        damping = (growth + 0.3) * 0.6 * math.tanh(x[0] / 0.6) - 0.3 * x[0]
        return [damping - x[1], x[0] + f, corner * x[3], corner * (x[0] - x[2] - math.sqrt(2) * x[3])]

    return Bench(slope, lambda x: x[2], [1, 0, 0, 0])


def jerk(u):
    """Chaos from one diode: x‴ = -a x″ - x′ + |x| - 1, between rails."""
    a = u(0.58, 0.62)

    def slope(x, f):
        return [x[1], x[2], -a * x[2] - x[1] + min(abs(x[0]), 2.5) - 1 - 3 * (x[0] - min(max(x[0], -4), 2.5)) + f]

    return Bench(slope, lambda x: x[1] / 1.5, [0, 0, 0], rest=[-1, 0, 0])


def ring(u):
    """Three inverters in a ring, driven at one node and read at another with 8 bits."""
    gain = u(2.3, 2.8)

    def slope(x, f):
        return [f - x[0] - math.tanh(gain * x[2]), -x[1] - math.tanh(gain * x[0]), -x[2] - math.tanh(gain * x[1])]

    return Bench(slope, lambda x: 2 * x[1], [0.5, 0, -0.5], input_step=4 / 256, noise=5e-3)


def stiff_rayleigh(u):
    """Damping that follows the current, a softening capacitor, AC-coupled drive, and heavy-tailed noise."""
    growth, softening, corner = u(0.1, 0.25), u(0.05, 0.15), u(0.2, 0.4)

    def slope(x, f):
        spring = x[0] / (1 + softening * x[0] ** 2)
        return [x[1], growth * (x[1] - 4 / 3 * x[1] ** 3) - spring + f - x[2], corner * (f - x[2])]

    def crackle(_, draw):
        return 1e-3 * math.tan(math.pi * (draw.random() - 0.5) * 0.995)

    return Bench(slope, lambda x: x[0], [1, 0, 0], disturbance=crackle)


DEVELOPED = {
    "mains hum": lambda u: plain_tank(u, disturbance=hum((50.03, u(0.01, 0.03)))),
    "spikes": lambda u: plain_tank(u, disturbance=lambda _, draw: draw.choice((-1.0, 1.0)) * (draw.random() < 0.002)),
    "feed-through": lambda u: plain_tank(u, through=u(0.1, 0.4)),
    "smoothed PWM": smoothed_pwm,
    "AC-coupled probe": ac_coupled,
    "two tanks": two_tanks,
    "clipped phase shift": clipped_phase_shift,
    "lamp": lamp,
    "Rössler": rossler,
}
"""Kinds like those that the estimators were developed on."""
HELD_OUT = {
    "tunnel diode": tunnel_diode,
    "filtered quadrature": filtered_quadrature,
    "jerk": jerk,
    "ring": ring,
    "stiff Rayleigh": stiff_rayleigh,
}
"""Kinds that were written afterwards."""


def make(name, seed, level=QUIET):
    bench = (DEVELOPED | HELD_OUT)[name](random.Random(f"{name} {seed}").uniform)
    return bench if level == QUIET else dataclasses.replace(bench, level=level, rest=list(bench.rest))
