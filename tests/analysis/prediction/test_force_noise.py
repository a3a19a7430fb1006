import dataclasses
import math

import numpy as np
import pytest
import scipy.linalg

from tdas.analysis import Model, Plant
from tdas.analysis.plant import StatedPlant
from tdas.analysis.prediction.force_noise import force_at_rest
from tdas.base import InputError
from tdas.controller.law import Law
from tdas.controller.settings import Control

SINGLE = Plant.focus(0.3, math.pi, "single", 1.0, 0.3)


def summed_impulse_responses(model, gain, delay, ticks=2500):
    """The variance of a linear system's output is the sum of its squared impulse responses. The real law is stepped."""
    plant, dt = model.plant, model.tick
    n, m = plant.b.shape
    whole, part = divmod(round(model.io_latency / dt, 9), 1)
    motion = np.block([[plant.a, plant.b], [np.zeros((m, n + m))]])
    before, after = (scipy.linalg.expm(motion * dt * share)[:n] for share in (part, 1 - part))
    growth = plant.leader.real
    kick = model.circuit_noise * math.sqrt(math.expm1(2 * growth * dt) / (2 * growth))
    variance = np.zeros(m)
    for impulse in np.diag([kick] * n + [model.noise] * m):
        law = Law(Control(gain, delay, model.latency, model.cutoff, model.memory, model.phase), model.loop_rate)
        law.step(0, 0.0)
        x, glitch, forces = impulse[:n], impulse[n:], [np.zeros(m)] * (int(whole) + 1)
        for tick in range(1, ticks):
            old = forces[-int(whole) - 1]
            y = plant.c @ x + plant.d @ old + glitch
            force = complex(law.step(tick, complex(*y)))
            forces.append(np.array([force.real, force.imag][:m]))
            x = after @ np.append(before @ np.append(x, old), forces[-int(whole) - 1])
            glitch = 0.0
        variance += np.square(forces).sum(axis=0)
    return math.sqrt(variance.max())


@pytest.mark.parametrize(
    ("model", "gain", "delay"),
    [
        (Model(SINGLE, loop_rate=12, noise=0.1), 0.7, 1.0),
        (Model(SINGLE, loop_rate=12, circuit_noise=0.1), 0.7, 0.87),
        (Model(SINGLE, 0.03, 20.0, 0.3, loop_rate=20, io_latency=0.07, noise=0.2, circuit_noise=0.03), 0.8, 0.83),
        (Model(Plant(SINGLE.a, SINGLE.b, SINGLE.c, 0.2), loop_rate=12, io_latency=0.02, noise=0.1), 0.7, 0.9),
        (Model(Plant.focus(0.3, math.pi), phase=0.3, loop_rate=12, noise=0.1, circuit_noise=0.05), 0.4, 0.9),
    ],
)
def test_the_force_is_that_of_the_stepped_loop(model, gain, delay):
    assert force_at_rest(model, gain, delay) == pytest.approx(summed_impulse_responses(model, gain, delay), rel=1e-4)


def test_in_a_very_fast_loop_the_force_is_the_difference_of_two_readings():
    model = Model(SINGLE, loop_rate=20_000, noise=0.1)
    assert force_at_rest(model, 0.7, 1.0) == pytest.approx(0.7 * 0.1 * math.sqrt(2), rel=1e-3)


def test_there_is_no_force_to_state_without_noise_sampling_or_stability():
    model = Model(SINGLE, loop_rate=12, noise=0.1)
    assert force_at_rest(model, -0.7, 1.0) is None
    assert force_at_rest(dataclasses.replace(model, noise=0.0), 0.7, 1.0) is None
    assert force_at_rest(dataclasses.replace(model, loop_rate=None), 0.7, 1.0) is None


def test_the_plant_table_states_the_noise():
    table = {"growth_rate": 1, "frequency": "5 Hz", "noise": "15 mV", "circuit_noise": 0.2, "recovery_time": "40 ms"}
    stated = StatedPlant.from_table(table, 1)
    assert (stated.noise, stated.circuit_noise, stated.recovery_time) == pytest.approx((0.015, 0.2, 0.04))
    with pytest.raises(InputError, match=r"plant\.noise"):
        StatedPlant.from_table(table | {"noise": -1}, 1)
