"""First guesses, from a signal that visits two known orbits."""

import math

import numpy as np
import pytest

from tdas.analysis.measurement.orbits.cell_means import CellMeans
from tdas.analysis.measurement.orbits.orbit_guesses import orbit_guesses
from tdas.analysis.measurement.signals.record import Record


@pytest.mark.parametrize(("order", "harmonics"), [(1, [1, 0]), (2, [0.4, 1])])
def test_the_best_guess_has_the_harmonics_of_the_orbit_that_is_asked_for(order, harmonics):
    time = np.arange(0, 24, 0.01)
    noisy_subharmonic = 0.4 * np.sin(math.pi * time) + 0.01 * np.random.default_rng(1).standard_normal(len(time))
    signal = np.sin(math.tau * time) + np.where(time > 12, noisy_subharmonic, 0)
    source = CellMeans(Record(time, signal, 0 * time, 0 * time))
    guess = orbit_guesses([source], period=order, cells=16 * order, order=order)[0]
    assert 2 * np.abs(np.fft.rfft(guess)[1:3]) / len(guess) == pytest.approx(harmonics, abs=0.02)
