import math
import re

import numpy as np
import pytest
from helpers import slow
from references import stepped_roots

from tdas.analysis import Model, Plant, closed_forms, design, domain, minimal_gain, spectrum
from tdas.base import NoSolutionError

FOCUS = Plant.focus(0.5, math.pi)


@pytest.mark.parametrize(
    ("options", "gain", "delay"),
    [
        ({}, 0.25, 1.0),
        ({"latency": 0.2}, 0.279490, 0.7403),
        ({"latency": 0.1}, 0.256601, None),
        ({"cutoff": 7.0}, 0.288991, 0.8229),
        ({"cutoff": 4.0}, 0.366510, None),
    ],
)
def test_true_minimal_gain(options, gain, delay):
    found = minimal_gain(Model(FOCUS, **options))
    assert found[0] == pytest.approx(gain, abs=5e-7)
    assert delay is None or found[1] == pytest.approx(delay, abs=5e-5)


def test_the_papers_formulas_are_points_on_the_boundary():
    assert closed_forms.ideal_minimal_gain(0.5) == 0.25
    assert closed_forms.boundary_gain_with_latency(0.5, 0.2 / 0.878552) == pytest.approx(0.331135, abs=5e-7)
    assert spectrum(Model(FOCUS, 0.2), 0.331135, 0.878552).rate == pytest.approx(0, abs=1e-5)
    delay = 1.0
    for _ in range(50):  # on the boundary with qτ = π: q = ω + λ tan(qδ)
        delay = math.pi / (math.pi + 0.5 * math.tan(math.pi * 0.1 / delay))
    assert closed_forms.boundary_gain_with_latency(0.5, 0.1 / delay) == pytest.approx(0.264382, abs=5e-7)
    assert closed_forms.boundary_gain_with_filter(0.5, math.pi, 7) == pytest.approx(0.308400, abs=5e-7)
    assert closed_forms.boundary_gain_with_filter(0.5, math.pi, 4) == pytest.approx(0.451420, abs=5e-7)
    assert spectrum(Model(FOCUS, cutoff=7.0), 0.308400, 0.928571).rate == pytest.approx(0, abs=1e-5)


def test_lobes_end_on_the_boundary():
    assert closed_forms.ideal_lobe(0.5, math.pi, 0.3) == pytest.approx((0.788394, 1.183484), abs=5e-7)
    for delay in closed_forms.ideal_lobe(0.5, math.pi, 0.3, n=1):
        assert spectrum(Model(FOCUS), 0.3, delay).rate == pytest.approx(0, abs=1e-9)
    with pytest.raises(NoSolutionError):
        closed_forms.ideal_lobe(0.5, math.pi, 0.2)


def test_with_a_filter_the_second_notch_is_the_best():
    assert domain(Model(FOCUS, cutoff=7.0), [0.3], np.arange(0.1, 6, 0.01)).summary()["best"]["delay"] == pytest.approx(
        2.76
    )


@pytest.mark.parametrize("phase", [slow(0.0), 1.2, slow(3.0)])
def test_the_design_is_fast_robust_and_has_true_margins(phase):
    plant = Plant.focus(0.3, math.pi, "single", 1.0, phase)
    model = Model(plant, loop_rate=12, io_latency=0.05)
    found = design(model)

    def rate(gain=found.gain, delay=found.delay, extra=0.0):
        return stepped_roots(plant.a, plant.b, plant.c, gain, delay, 12, 0.05 + extra)[0].real

    assert found.fastest.rate <= domain(model, np.linspace(-6, 6, 120), np.linspace(0.1, 4, 100)).rate.min()
    assert rate() == pytest.approx(found.rate, abs=1e-6)
    assert found.rate < 0.84 * found.fastest.rate
    worst = max(rate(found.gain * a, found.delay * b) for a in (0.9, 1.1) for b in (0.9, 1.1))
    assert worst == pytest.approx(found.worst_rate, abs=1e-6)
    assert worst <= min(found.fastest.worst_rate, 0)
    edges = [rate(gain=gain) for gain in found.gain_range] + [rate(delay=found.delay_range[1])]
    assert [*edges, rate(extra=found.latency_margin)] == pytest.approx([0] * 4, abs=1e-3)
    assert "still stable" not in str(found)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_end_of_the_search_is_not_passed_off_as_an_edge(sign):
    plant = Plant(FOCUS.a - 0.4 * np.eye(2), sign * np.array([[1.0], [0.0]]), np.array([[1.0, 0.0]]))
    found = design(Model(plant, loop_rate=100))
    strongest = max(found.gain_range, key=abs)
    assert found.gain_range[0] < found.gain < found.gain_range[1]
    assert stepped_roots(plant.a, plant.b, plant.c, 1.1 * strongest, found.delay, 100)[0].real < 0
    assert found.open_ended == ("gain",)
    assert "still stable at the largest gain tried" in str(found)


@pytest.mark.slow
def test_a_slow_loop_is_told_what_would_do():
    plant = Plant.focus(1.0, math.pi, "single")
    with pytest.raises(NoSolutionError, match="too slow") as refusal:
        design(Model(plant, loop_rate=2, io_latency=1.5))
    latency, rate = map(float, re.search(r"of (\S+) ms or less.* of (\S+) Hz", str(refusal.value)).groups())
    assert design(Model(plant, loop_rate=rate * 1.01, io_latency=latency / 1010)).rate < 0


@pytest.mark.parametrize(
    ("plant", "reason"),
    [
        (Plant([[1, 0], [0, -2]], [1, 1], [1, 1]), "odd number"),
        (Plant.focus(0.5, math.pi, "single", 0.0), "not connected"),
        (Plant.focus(9.0, 1.0), "too unstable"),
    ],
)
def test_hopeless_plants_are_explained(plant, reason):
    with pytest.raises(NoSolutionError) as refusal:
        design(Model(plant))
    assert refusal.value.reason == reason
