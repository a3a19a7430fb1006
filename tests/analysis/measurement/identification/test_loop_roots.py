"""The roots of the sampled loop, against the eigenvalues of its map from one tick to the next."""

import numpy as np
import pytest

from tdas.analysis.measurement.identification.loop_roots import SampledLoop
from tdas.analysis.measurement.identification.transfer import NUDGE, Transfer
from tdas.controller.settings import Control

RATE, PAST = 20.0, 16
POLES, RESIDUES, DIRECT, LATENCY = np.array([0.2 + 6j, -3]), np.array([1 + 0.3j, 0.4]), 0.05, 0.07


def tick(state, control, poles):
    """The state holds x, the last reading, and the past filtered readings and forces, the latest first."""
    real, imaginary, last, filtered, forces = np.split(state, np.cumsum([2, 1, 1, PAST]))
    x = real + 1j * np.append(imaginary, 0)
    reading = (RESIDUES @ x).real + DIRECT * forces[1]  # a latency of 1.4 ticks
    now = reading
    if control.cutoff:  # f' = cutoff (y - f), where y is a straight line between the readings
        lag = (reading - last[0]) * RATE / control.cutoff
        now = reading - lag + (filtered[0] - last[0] + lag) * np.exp(-control.cutoff / RATE)
    filtered = np.append(now, filtered)

    def ago(values, seconds):
        return np.interp(seconds * RATE, np.arange(len(values)), values)

    difference = ago(filtered, control.latency) - ago(filtered, control.latency + control.delay)
    force = -control.gain * difference + control.memory * ago(np.append(0, forces), control.delay)
    for held, seconds in (forces[1], LATENCY - 1 / RATE), (forces[0], 2 / RATE - LATENCY):
        x = x * np.exp(poles * seconds) + held * np.expm1(poles * seconds) / poles
    return np.concatenate((x.real, x.imag[:1], [reading], filtered[:-1], [force], forces[:-1]))


def exponents(control, poles=POLES):
    multipliers = np.linalg.eigvals([tick(unit, control, poles) for unit in np.eye(4 + 2 * PAST)])
    found = RATE * np.log(multipliers[(multipliers.imag >= 0) & (abs(multipliers) > 0.1)])
    return found[np.argsort(-found.real)][:3]


def loop(control):
    """With one error, of 0.1 in the growth rate."""
    poles = np.array([POLES, POLES + np.array([0.1 * NUDGE, 0])])
    return SampledLoop(
        Transfer(poles, np.array([RESIDUES] * 2), np.full(2, DIRECT), np.full(2, LATENCY)), control, RATE
    )


@pytest.mark.parametrize("options", [{}, {"latency": 0.03}, {"memory": 0.3}, {"cutoff": 25.0}])
def test_roots_are_those_of_the_map(options):
    control = Control(gain=1.2, delay=0.47, **options)
    assert loop(control).rightmost_roots(3) == pytest.approx(exponents(control))


def test_with_a_faint_gain_the_roots_are_the_poles():
    assert loop(Control(gain=1e-7, delay=0.47)).rightmost_roots(2) == pytest.approx(POLES)


@pytest.mark.parametrize("control", [Control(0.0, 0.47), Control(1.2, 0.47, enabled=False)])
def test_with_no_gain_no_pole_is_lost(control):
    assert loop(control).rightmost_roots(3) == pytest.approx(POLES)
    assert loop(control).root_errors(POLES)[0] == pytest.approx([0.1, 0], abs=1e-6)


def test_errors_follow_the_roots_of_a_changed_plant():
    control = Control(gain=1.2, delay=0.47)
    slopes = (exponents(control, POLES + np.array([1e-6, 0])) - exponents(control)) / 1e-6
    assert loop(control).root_errors(exponents(control))[0] == pytest.approx(0.1 * slopes, rel=1e-2)
