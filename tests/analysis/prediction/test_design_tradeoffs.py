import dataclasses
import functools
import json
import math

import numpy as np
import pytest
import scipy.linalg
from references import stepped_roots

from tdas.analysis import Model, Plant, closed_forms, design, domain
from tdas.analysis.plant import StatedPlant
from tdas.analysis.prediction.design import design_at
from tdas.analysis.prediction.force_noise import ForceNoise
from tdas.analysis.prediction.slow_modes import immovable_poles, oscillation_rates
from tdas.base import InputError
from tdas.cli.main import main

PAIR = Plant.focus(0.1, math.pi, "single")
NOISY = Model(PAIR, loop_rate=10, noise=0.01)


@functools.cache
def unconstrained():
    return design(NOISY)


def with_slow_modes(poles, residues):
    return Plant(scipy.linalg.block_diag(PAIR.a, np.diag(poles)), [1, 0, *residues], [1, 0] + [1] * len(poles))


def stepped_rate(plant, gain, delay, io_latency=0.0):
    return stepped_roots(plant.a, plant.b, plant.c, gain, delay, 10, io_latency)[0].real


@functools.cache
def by_brute_force():
    """The worst rate and the force of the robustly stable settings on a fine grid over the first island."""
    gains, delays = 0.08 * 1.05 ** np.arange(50), 0.6 * 1.025 ** np.arange(36)
    rates = [domain(NOISY, gains * a, delays * b).rate for a in (0.9, 1.1) for b in (0.9, 1.1)]
    worst = np.max(rates, axis=0)
    force = ForceNoise(NOISY, step=0.01, longest_delay=2).rms(*np.meshgrid(gains, delays, indexing="ij"))
    return worst[worst < 0], force[worst < 0]


@pytest.mark.slow
def test_noise_that_does_not_bind_changes_nothing():
    silent, noisy = design(dataclasses.replace(NOISY, noise=0.0), headroom=1.0), design(NOISY, headroom=1.0)
    assert (noisy.gain, noisy.delay) == (silent.gain, silent.delay)
    assert silent.force_rms is None
    assert 0 < noisy.force_rms < 0.04


@pytest.mark.slow
def test_the_force_is_kept_within_its_share_at_the_least_cost_in_decay():
    allowed = unconstrained().force_rms / 2
    found = design(NOISY, headroom=allowed / 0.04)
    worst, force = by_brute_force()
    assert found.force_rms == pytest.approx(allowed, rel=0.02)
    assert found.worst_rate < 0.97 * worst[force <= allowed].min()


@pytest.mark.slow
def test_where_no_setting_is_quiet_the_force_stays_near_the_least():
    found = design(NOISY, headroom=1e-3)
    worst, force = by_brute_force()
    useful = min(-0.1 / 4, unconstrained().worst_rate / 20)
    assert found.force_rms == pytest.approx(1.3 * force[worst < useful].min(), rel=0.05)
    assert found.worst_rate < useful


@pytest.mark.slow
def test_a_quiet_setting_still_survives_the_stated_errors():
    found = design(NOISY, headroom=1e-3, stated=StatedPlant(PAIR, growth_rate_error=0.05))
    assert stepped_rate(Plant.focus(0.2, math.pi, "single"), 0.9 * found.gain, found.delay) < 0


@pytest.mark.parametrize(
    ("error", "plants", "latency"),
    [
        ({"growth_rate_error": 0.2}, [Plant.focus(0.5, math.pi, "single")], 0.0),
        ({"frequency_error": 0.15 * math.pi}, [Plant.focus(0.1, x * math.pi, "single") for x in (0.7, 1.3)], 0.0),
        ({"io_latency_error": 0.15}, [PAIR], 0.3),
    ],
)
def test_the_worst_case_covers_two_stated_errors(error, plants, latency):
    found = design_at(NOISY, 0.4, 0.9, stated=StatedPlant(PAIR, **error))
    worst = max(stepped_rate(plant, gain, 0.9, latency) for plant in plants for gain in (0.36, 0.44))
    assert found.worst_rate == pytest.approx(worst, abs=1e-6)
    assert "stated errors" in str(found)


def test_only_a_large_error_of_the_gain_widens_the_box():
    for error, low in ((0.04, 0.9), (0.2, 0.6)):
        found = design_at(NOISY, 0.4, 0.9, stated=StatedPlant(PAIR, input_gain_error=error))
        assert found.worst_rate == pytest.approx(max(stepped_rate(PAIR, 0.4 * low, x) for x in (0.81, 0.99)), abs=1e-6)


@pytest.mark.slow
def test_errors_that_nothing_survives_leave_the_usual_setting_and_a_warning():
    found = design(NOISY, stated=StatedPlant(PAIR, input_gain_error=1e5, io_latency_error=1e6))
    assert (found.gain, found.delay) == (unconstrained().gain, unconstrained().delay)
    assert "No setting survives" in str(found)


def test_slow_modes_are_left_out_of_the_oscillations_rate():
    plant = with_slow_modes([-0.01, -0.05, -20.0], [1e-3, 0.1, 1.0])
    assert sorted(immovable_poles(plant).real) == pytest.approx([-0.05, -0.01])
    for gain in (-0.3, 0.3, 0.8, 2.0):
        roots = stepped_roots(plant.a, plant.b, plant.c, gain, 0.9, 10)
        expected = roots[np.abs(roots) > 0.1][0].real
        assert oscillation_rates(Model(plant, loop_rate=10), gain, 0.9) == pytest.approx(expected, abs=1e-6)


def test_a_slow_mode_that_the_loop_makes_grow_counts_again():
    plant = with_slow_modes([-0.01], [-2.0])
    rate = oscillation_rates(Model(plant, loop_rate=10), 0.7, 0.9)
    assert rate > 0
    assert rate == pytest.approx(stepped_rate(plant, 0.7, 0.9), abs=1e-6)


@pytest.mark.slow
def test_a_slow_mode_does_not_spoil_the_design():
    found, plain = design(Model(with_slow_modes([-0.01], [1e-4]), loop_rate=10)), unconstrained()
    assert (found.gain, found.delay, found.oscillation_rate) == pytest.approx(
        (plain.gain, plain.delay, plain.rate), rel=0.02
    )
    assert found.rate == pytest.approx(-0.01, rel=1e-3)
    assert "slow mode" in str(found)


def test_the_alternatives_lie_one_in_each_further_lobe():
    model = Model(Plant.focus(0.2, math.pi))
    found = design(model)
    assert len(found.alternatives) == 2
    for lobe, other in enumerate(found.alternatives, 1):
        shortest, longest = closed_forms.ideal_lobe(0.2, math.pi, other.gain, n=lobe)
        assert shortest < other.delay < longest
        assert other.rate < 0.9 * domain(model, np.geomspace(0.1, 1, 300), [2 * lobe + 1]).rate.min()


def test_a_short_delay_is_called_a_differentiator():
    assert "differentiator" in str(design_at(NOISY, 1.0, 0.2))
    assert "differentiator" not in str(design_at(NOISY, 1.0, 0.9))


def test_an_output_that_can_go_only_one_way_is_refused():
    with pytest.raises(InputError, match="offset"):
        design(NOISY, headroom=0.0)


@pytest.mark.slow
def test_the_command_takes_noise_limits_and_errors_from_the_file(tmp_path, capsys):
    file = tmp_path / "noisy.toml"
    file.write_text(
        "loop = {rate = 10}\n"
        'plant = {growth_rate = 0.1, frequency = "0.5 Hz", noise = 0.01, growth_rate_error = 0.01}\n'
        'inputs = [{instrument = "bench", channel = "x"}]\n'
        'outputs = [{instrument = "bench", channel = "u", limits = [-0.3, 2], scale = 2}]\n'
    )
    assert main(["design", str(file), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["force_rms"] == pytest.approx(0.04 * 0.15, rel=0.02)
    assert found["covers_plant_errors"]
    assert found["alternatives"][0].keys() == {"gain", "delay", "rate", "force_rms"}
