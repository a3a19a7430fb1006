import itertools
import math

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from references import CONTINUOUS, SAMPLED, peer_roots, stepped_roots, turned

from tdas.analysis import Model, Plant, domain, spectrum
from tdas.analysis.prediction import root_finding as root_finder
from tdas.base import InputError

FOCUS = Plant.focus(0.5, math.pi)
SEEDS = st.integers(0, 2**32)


def random_loop(seed):
    random = np.random.default_rng(seed)
    if random.random() < 0.5:
        coupling = str(random.choice(["diagonal", "single"]))
        plant = Plant.focus(random.uniform(-0.3, 1), random.uniform(1, 6), coupling, 1, random.uniform(-3, 3))
    else:
        n, m = random.integers(2, 6), random.integers(1, 3)
        plant = Plant(*(random.normal(size=shape) for shape in ((n, n), (n, m), (m, n))))
    options = {
        "latency": random.choice([0, random.uniform(0.02, 0.5)]),
        "cutoff": random.choice([None, random.uniform(2, 20)]),
        "phase": random.uniform(-3, 3) if plant.channels == 2 else 0.0,
    }
    return random, plant, random.uniform(-1.5, 2), random.uniform(0.2, 4), options


def determinant(s, plant, gain, delay, latency, cutoff, phase):
    h = gain * np.exp(-s * latency) * (1 - np.exp(-s * delay)) * (cutoff / (cutoff + s) if cutoff else 1)
    return np.linalg.det(s * np.eye(len(plant.a)) - plant.a + h * plant.b @ turned(phase, plant.channels) @ plant.c)


def assert_same_roots(found, expected, tolerance):
    expected = expected[expected.imag > -1e-9]
    for root, other in zip(found, expected, strict=False):
        assert root.real == pytest.approx(other.real, abs=tolerance)
        assert np.abs(expected - root).min() < tolerance


@pytest.mark.parametrize(("coupling", "gain", "delay", "latency", "cutoff", "expected"), CONTINUOUS)
def test_continuous_reference_values(coupling, gain, delay, latency, cutoff, expected):
    model = Model(Plant.focus(0.5, math.pi, coupling), latency, cutoff)
    assert spectrum(model, gain, delay).roots[:2] == pytest.approx(expected, abs=7.1e-10)


@pytest.mark.parametrize(("rate", "io_latency", "gain", "memory", "expected"), SAMPLED)
def test_sampled_reference_values(rate, io_latency, gain, memory, expected):
    model = Model(FOCUS, memory=memory, loop_rate=rate, io_latency=io_latency)
    assert spectrum(model, gain, 1.0).roots[0] == pytest.approx(expected, abs=7.1e-10)


@settings(max_examples=60)
@given(SEEDS)
def test_agrees_with_tdscontrol(seed):
    pytest.importorskip("tdscontrol")
    _, plant, gain, delay, options = random_loop(seed)
    found = spectrum(Model(plant, **options), gain, delay, 4).roots
    expected = peer_roots(plant.a, plant.b, plant.c, gain, delay, **options, right_of=found[-1].real - 1e-6)
    assert len(found) == 4
    assert len(expected) > 0
    for root in expected[expected.real >= found[-1].real]:
        assert np.abs(np.array(found) - complex(root.real, abs(root.imag))).min() < 1e-8
    for root in found:  # tdscontrol overlooks some roots, so ours are checked against the determinant itself
        here, nearby = (determinant(s, plant, gain, delay, **options) for s in (root, root + 1e-6))
        assert abs(here / nearby) * 1e-6 < 1e-8


@settings(max_examples=60)
@given(SEEDS)
def test_sampled_loop_with_memory_agrees_with_time_stepping(seed):
    random, plant, gain, delay, options = random_loop(seed)
    options |= {"memory": random.choice([0, random.uniform(-0.9, 0.9)]), "io_latency": random.uniform(0, 0.3)}
    rate = random.uniform(6, 12)
    found = spectrum(Model(plant, loop_rate=rate, **options), gain, delay, 3).roots
    assert_same_roots(found, stepped_roots(plant.a, plant.b, plant.c, gain, delay, rate, **options), 1e-7)


@pytest.mark.parametrize("memory", [0.0, 0.4, -0.4])
def test_sampled_spectrum_tends_to_the_continuous_one_in_second_order(memory):
    def gap(rate):
        sampled = spectrum(Model(FOCUS, 0.05, 9.0, memory, loop_rate=rate), 0.45, 0.9).roots[0]
        return abs(sampled - spectrum(Model(FOCUS, 0.05 + 0.5 / rate, 9.0, memory), 0.45, 0.9).roots[0])

    assert gap(1000) < 1e-5
    assert gap(100) / gap(1000) == pytest.approx(100, rel=0.1)


def test_a_delay_of_many_ticks_is_no_obstacle():
    sampled = spectrum(Model(FOCUS, loop_rate=100_000), 0.3, 1.0)
    assert sampled.roots[0] == pytest.approx(CONTINUOUS[2][-1][0], abs=1e-4)


@pytest.mark.parametrize(("gain", "delay"), [(0.3, 201), (5, 100), (-0.2, 77.7)])
def test_long_delays_agree_with_every_branch_of_lambert_w(gain, delay):
    shift = (0.5 + 1j * math.pi - gain) * delay
    roots = (scipy.special.lambertw(gain * delay * np.exp(-shift), np.arange(-500, 500)) + shift) / delay
    found = spectrum(Model(FOCUS), gain, delay).roots
    assert np.real(found) == pytest.approx(np.sort(roots.real)[::-1][:6], abs=1e-10)


def test_no_overflow_where_the_lambert_argument_would():
    root = spectrum(Model(FOCUS), 50.0, 31.0).roots[0]
    pole = root + 50 * (1 - np.exp(-31 * root))
    assert (pole.real, abs(pole.imag)) == pytest.approx((0.5, math.pi), abs=1e-6)


def test_a_double_root_is_listed_twice():
    gain = scipy.special.lambertw(math.exp(-0.5)).real  # there the argument of W is -1/e
    expected = 0.5 - gain - 1 + 1j * math.pi
    assert spectrum(Model(FOCUS), gain, 1.0).roots[:2] == pytest.approx([expected] * 2, abs=1e-6)


def test_identical_channels_give_every_root_as_often_as_there_are_channels():
    one = spectrum(Model(Plant([[-0.2]], [[1]], [[1]]), 0.1), 0.7, 1.0, 2).roots
    three = spectrum(Model(Plant(-0.2 * np.eye(3), np.eye(3), np.eye(3)), 0.1), 0.7, 1.0, 3).roots
    copies = [root for root in three if abs(root - one[0]) < 1e-4]
    assert sum(2 if root.imag else 1 for root in copies) == 3  # rounding may turn two of them into a pair


def test_strong_memory_is_limited_by_its_pile_up():
    found = spectrum(Model(Plant.focus(-2.0, math.pi), memory=0.9), 0.1, 1.0)
    assert found.rate == pytest.approx(math.log(0.9), abs=3e-3)


@pytest.mark.parametrize("coupling", ["diagonal", "single"])
def test_every_point_of_a_map_has_the_leader(coupling):
    plant = Plant.focus(0.5, math.pi, coupling)
    gains, delays = np.linspace(-2, 3, 11), np.linspace(0.25, 9, 9)
    found = domain(Model(plant, 0.1, 7.0, loop_rate=6), gains, delays)
    expected = [
        [stepped_roots(plant.a, plant.b, plant.c, k, tau, 6, 0, 0.1, 7.0)[0].real for tau in delays] for k in gains
    ]
    assert found.rate == pytest.approx(np.array(expected), abs=1e-8)


def test_a_root_that_creeps_by_rounding_does_not_hide_the_leader(monkeypatch):
    """The leader is far right of all guesses, at half the loop rate. Each polish finds the others a hair further on."""
    polish, calls = root_finder.polish, itertools.count()
    monkeypatch.setattr(root_finder, "polish", lambda *arguments: polish(*arguments) + 1e-11 * next(calls))
    plant = Plant.focus(5.0, 123.0, "single", 19.8, 3.2)
    found = domain(Model(plant, loop_rate=500, io_latency=4.5e-4), [-124.0], [0.113])
    expected = stepped_roots(plant.a, plant.b, plant.c, -124.0, 0.113, 500, 4.5e-4)[0]
    assert (found.rate.item(), found.omega.item()) == pytest.approx((expected.real, 500 * math.pi), abs=1e-6)


def test_results_scale_with_the_unit_of_time():
    fast = Model(Plant.focus(0.5e7, math.pi * 1e7, "single", 1e9), 1e-8, 2e8)
    assert np.array(spectrum(fast, 0.01, 0.8e-7).roots[:2]) / 1e7 == pytest.approx(CONTINUOUS[-1][-1], abs=1e-8)


def test_without_gain_or_coupling_the_poles_remain():
    assert spectrum(Model(FOCUS), 0, 1).roots == pytest.approx([0.5 + 1j * math.pi])
    deaf = Model(Plant.focus(0.5, math.pi, "single", 0.0))
    assert spectrum(deaf, 1, 1).roots == pytest.approx([0.5 + 1j * math.pi])


def test_absurd_sizes_are_refused():
    with pytest.raises(InputError, match="units"):
        spectrum(Model(FOCUS), 1e6, 1e4)
    with pytest.raises(InputError, match="coarser"):
        domain(Model(FOCUS), np.ones(3000), np.ones(3000))
