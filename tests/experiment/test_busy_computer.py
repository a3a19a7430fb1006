"""Stalls of the computer must not bend a result. They are simulated here, so that they repeat."""

import pytest
from busy_computer import DECAY_LOADS, TUNE_LOADS, busy, decay, tuned
from helpers import experiment, slow
from references import A, B, stepped_roots

from tdas.base import NoSolutionError
from tdas.experiment import tune

RATE = stepped_roots(A, B, B.T, 3, 0.1, 200)[0].real


@pytest.mark.parametrize("seed", [2, slow(90)])
def test_a_decay_is_measured_through_stalls(seed):
    segment, missed = decay(seed, DECAY_LOADS[2])
    mode = segment.fit.measured
    assert (missed > 0.05, mode.rate_error < 0.07 * -RATE) == (True, True)
    assert mode.rate == pytest.approx(RATE, rel=0.07, abs=2 * mode.rate_error)


def test_uneven_noise_does_not_hide_a_plain_decay():
    found = decay(112, DECAY_LOADS[1])[0].fit
    assert (found.trend, found.measured.rate) == ("decaying", pytest.approx(RATE, rel=0.1))


@pytest.mark.parametrize(("seed", "load"), [(88, DECAY_LOADS[2]), (29, DECAY_LOADS[3])])
@pytest.mark.slow
def test_missed_ticks_are_not_blamed_on_the_circuit(seed, load):
    segment, missed = decay(seed, load)
    assert (missed > 0.05, segment.fit.trend) == (True, "decaying")
    assert segment.verdict != "disagrees"


@pytest.mark.parametrize(("seed", "load"), [slow(1402, (0.002, 0.2)), (1517, (0.2, 0.02))])
def test_a_loop_that_fails_for_its_gaps_is_told_so(seed, load):
    segment, missed = decay(seed, load)
    assert (missed > 0.2, segment.verdict, segment.cause) == (True, "inconclusive", None)
    assert "ticks were missed" in segment.reason


@pytest.mark.parametrize(("seed", "load"), [(1, TUNE_LOADS[1]), (2, TUNE_LOADS[2])])
@pytest.mark.slow
def test_tune_finds_the_growth_rate_through_stalls(seed, load):
    assert abs(tuned(seed, load)[0]) < 0.05


@pytest.mark.parametrize(("seed", "load"), [(5247, (0.0005, 0.2)), (1034, (0.04, 0.008))], ids=["probe lost", "gappy"])
@pytest.mark.slow
def test_tune_still_finds_an_unstable_circuit_under_heavy_load(seed, load):
    assert abs(tuned(seed, load)[0]) < 0.5


@pytest.mark.slow
def test_tune_names_missed_ticks_when_it_fails_and_when_it_succeeds():
    unknown, said = experiment({"control": None, "plant": None}, amplitude=1.0, initial=[1, 0], noise=1e-3), []
    with busy(0, (0.3, 0.5)), pytest.raises(NoSolutionError, match=r"% of the ticks were missed.*lower loop\.rate"):
        tune(unknown)
    with busy(0, (0.02, 0.008)):
        tune(unknown, say=said.append)
    assert "ticks were missed" in said[-1]
