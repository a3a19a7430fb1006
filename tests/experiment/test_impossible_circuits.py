"""Recognising a relaxation oscillator by its corners, and a latch by its two states of rest."""

import functools
import math

import numpy as np
import pytest
import scipy
from references import stepped_roots

from tdas.analysis.measurement.signals.record import Record
from tdas.base import NoSolutionError
from tdas.controller import Control
from tdas.experiment.fixed_point.quenching import Attempt, explain_failure
from tdas.experiment.steps.circuit import FreeMotion
from tdas.experiment.steps.players import Outcome
from tdas.experiment.steps.watching import switches_abruptly, watch

NOISE = np.random.default_rng(0).normal(size=3000)


def phases(ticks):
    """Of twelve periods, each of so many ticks."""
    return math.tau * np.arange(round(12 * ticks)) / ticks


@pytest.mark.parametrize("ticks", [20.3, 40.3, 200.3])
@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_triangles_and_squares_have_corners_and_sines_have_none(ticks, noise):
    phase = phases(ticks)
    waves = scipy.signal.sawtooth(phase, 0.5), scipy.signal.square(phase), np.sin(phase)
    assert [switches_abruptly(wave + noise * NOISE[: len(wave)], ticks) for wave in waves] == [True, True, False]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("signal", [NOISE, np.ones(100), np.ones(1), np.empty(0), np.round(8 * np.sin(phases(40.3)))])
def test_noise_silence_and_a_coarse_converter_make_no_corners(signal):
    assert not switches_abruptly(signal, 40.3)


@functools.cache
def van_der_pol(mu):
    """x and x' on the limit cycle of x'' - mu (1 - x²) x' + x = 0, at 40.3 ticks in each period."""
    time = np.arange(0, 100, 0.01)
    motion = scipy.integrate.odeint(lambda y, _: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]], [2, 0], time)
    rises = time[1:][np.diff(np.sign(motion[:, 0])) > 0][1:]
    ticks = rises[0] + phases(40.3)[:242] / math.tau * np.diff(rises).mean()
    return [np.interp(ticks, time, coordinate) for coordinate in motion.T]


@pytest.mark.parametrize(
    ("mu", "expected"), [(0.5, [False, False]), (1.2, [False, False]), (1.8, [False, True]), (2.5, [True, True])]
)
def test_a_van_der_pol_oscillator_has_corners_only_beyond_a_mu_of_1_2(mu, expected):
    assert [switches_abruptly(signal, 40.3) for signal in van_der_pol(mu)] == expected


def growth_under_control(mu, readout, gain, delay):
    """With the force added to x'', in a loop of about 40 ticks in a period."""
    a, b = np.array([[0, 1], [-1, mu]]), np.array([[0.0], [1]])
    return stepped_roots(a, b, np.array([readout]), gain, delay, rate=5.0)[0].real


@pytest.mark.parametrize(("mu", "can_be_held"), [(1.0, True), (1.3, False), (1.8, False)])
def test_read_where_it_is_driven_it_cannot_be_held_once_it_has_corners(mu, can_be_held):
    gains, delays = np.outer([1, -1], np.geomspace(0.13, 8.3, 13)).ravel(), np.arange(0.2, 5, 0.4)
    assert any(growth_under_control(mu, [0, 1], gain, delay) < 0 for gain in gains for delay in delays) == can_be_held


def test_read_in_its_other_coordinate_it_can_be_held_in_spite_of_corners():
    """A short delay makes the law a differentiator, which adds damping. So corners alone prove nothing."""
    assert switches_abruptly(van_der_pol(2.5)[0], 40.3)
    assert growth_under_control(2.5, [1, 0], gain=15.5, delay=0.21) < -0.3


def test_a_relaxation_oscillator_is_not_told_that_its_drive_is_too_weak():
    attempts = [Attempt(Control(3.0, 0.1), 0.9, saturated=True)]
    motions = [FreeMotion(0.2, 1.0, 1e-3, is_switching=is_switching) for is_switching in (False, True)]
    reasons = [explain_failure(attempts, free, lag=0.01, authority=0.01).reason for free in motions]
    assert reasons == ["too little drive", "relaxation"]


class FirstOrderCircuit:
    """A player for the circuit x' = slope(x, force), which takes only constant forces. Time is in ticks."""

    rate, headroom = 1.0, 1.0

    def __init__(self, slope, x=1.0, circuit_noise=0.0):
        self.slope, self.x, self.circuit_noise = slope, x, circuit_noise
        self.tick, self.random = 0, np.random.default_rng(0)

    def play(self, phases, scales):
        (phase,) = phases
        time, signal = self.tick + np.arange(phase.ticks, dtype=float), 1e-3 * self.random.normal(size=phase.ticks)
        for k, kick in enumerate(self.circuit_noise * self.random.normal(size=phase.ticks)):
            signal[k] += self.x
            self.x += self.slope(self.x, phase.size) + kick
        self.tick += phase.ticks
        record = Record(time, signal, np.full(phase.ticks, phase.size), np.zeros(phase.ticks))
        return Outcome(record, (time[0],), (), was_met=False, amplitude=0.0, saturated=False, slewing=False)


def failure(circuit):
    with pytest.raises(NoSolutionError) as raised:
        watch(circuit)
    return raised.value


@pytest.mark.parametrize(("speed", "circuit_noise"), [(0.3, 0), (0.03, 0), (0.1, 0.003), (0.03, 0.003)])
def test_a_latch_is_told_its_two_states(speed, circuit_noise):
    found = failure(FirstOrderCircuit(lambda x, force: speed * (x - x**3 + force), circuit_noise=circuit_noise))
    assert found.reason == "odd number"
    words = str(found).replace(",", "").split()
    states = [float(words[k + 1]) for k, word in enumerate(words) if word == "at"]
    assert states == pytest.approx([1, -1], abs=0.02)


@pytest.mark.parametrize(
    "slope",
    [
        lambda x, force: 0.0,
        lambda x, force: 0.2 * (force - x),
        lambda x, force: 0.005 * (force - x),
        lambda x, force: 0.2 * (x - x**3 + 0.1 * force),
    ],
    ids=["dead", "quick low-pass", "slow low-pass", "never flipped"],
)
def test_a_circuit_that_shows_no_two_states_is_not_called_a_latch(slope):
    assert failure(FirstOrderCircuit(slope)).reason == "no oscillation"
