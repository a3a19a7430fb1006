"""Whole fits of unstable circuits that delayed feedback holds, with noise in the circuit and in the meter."""

import functools

import numpy as np
import pytest

from tdas.analysis.measurement.identification.response import fit_response, refit_response
from tdas.analysis.measurement.identification.transfer import standard_error
from tdas.analysis.measurement.signals.record import Record

POLE, RESIDUE, TICK, LATENCY, METER = 0.3 + 2j * np.pi, 1 + 0.3j, 0.05, 0.02, 1e-3
GAIN, DELAY_TICKS, TICKS = 1.0, 9, 300


def simulated(seed, noise, *, further=None, direct=0.0, poles=(POLE,) * 3, jitter=0.0):
    """A probed round for each of the `poles`. `further` is another pole, with a residue of 1.

    Each force is written after an exchange whose length varies by `jitter`, and which the record holds.
    """
    random, rounds = np.random.default_rng(seed), []
    for number, pole in enumerate(poles):
        modes = np.array([pole] if further is None else [pole, further])
        residues, x = np.array([RESIDUE, 1])[: len(modes)], np.zeros(len(modes), complex)
        probe = random.choice([-0.5, 0.5], TICKS // 3).repeat(3)
        latency = LATENCY + jitter * random.permutation(np.linspace(-1, 1, TICKS))
        kicks = noise * np.sqrt(TICK) * random.normal(size=(TICKS, 2)) @ [1, 1j]
        signal, force = METER * random.normal(size=TICKS), np.zeros(TICKS)
        for k in range(TICKS):
            old = force[k - 1]  # it is zero at first
            signal[k] += x.real.sum() + direct * old
            force[k] = probe[k] - GAIN * (signal[k] - signal[max(k - DELAY_TICKS, 0)])
            for held, seconds in (old, latency[k]), (force[k], TICK - latency[k]):
                x = x * np.exp(modes * seconds) + residues * held * np.expm1(modes * seconds) / modes
            x[0] += kicks[k]
        assert np.abs(signal).max() < 3
        rounds.append(Record(TICK * (np.arange(TICKS) + 2 * TICKS * number), signal, force, latency))
    return rounds


def pieces(rounds):
    return [(one.time[0] + 0.3, one.time[-1]) for one in rounds]


def fitted(rounds):
    return fit_response(Record.joined(rounds), pieces(rounds), omega=6.0, full=5.0, guesses=[6j], longest_latency=0.3)


@functools.cache
def one_pair(seed, noise):
    return fitted(simulated(seed, noise))


def deviations(transfer):
    """Of the growth rate, the frequency, both parts of the residue, and the latency, in standard errors."""
    pole, residue = transfer.poles[:, 0] - POLE, transfer.residues[:, 0] - RESIDUE
    gaps = pole.real, pole.imag, residue.real, residue.imag, transfer.latency - LATENCY
    return np.array([gap[0] / standard_error(gap) for gap in gaps])


@pytest.mark.parametrize("noise", [0.0, 0.003, 0.1])
def test_the_ringing_of_the_noise_is_not_taken_for_poles(noise):
    response = one_pair(0, noise)
    assert (response.states, response.transfer.direct[0]) == (2, 0)
    assert np.abs(deviations(response.transfer)).max() < 3.5
    assert response.innovations.std() == pytest.approx(1, abs=0.05)


def test_the_noise_of_the_circuit_is_told_from_that_of_the_meter():
    assert one_pair(0, 0.003).circuit_noise == pytest.approx(0.003, rel=0.2)
    assert one_pair(0, 0.003).noise == pytest.approx(METER, rel=0.15)
    assert one_pair(0, 0.1).circuit_noise == pytest.approx(0.1, rel=0.2)
    assert one_pair(0, 0.0).circuit_noise < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(("pole", "states"), [(-4.0, 3), (-1.5 + 15j, 4)])
def test_a_true_second_pole_is_found(pole, states):
    response = fitted(simulated(1, 0.01, further=pole))
    assert (response.states, response.transfer.direct[0]) == (states, 0)
    for found, true in zip(response.transfer.poles.T, (POLE, pole), strict=True):
        error = np.hypot(standard_error(found.real), standard_error(found.imag))
        assert abs(found[0] - true) < 3.5 * error < 0.2 * abs(true)


@pytest.mark.parametrize("direct", [-0.2, 0.05])
def test_a_direct_term_is_found(direct):
    response = fitted(simulated(2, 0.01, direct=direct))
    assert response.states == 2
    assert response.transfer.direct[0] == pytest.approx(direct, abs=RESIDUE.real * TICK / 2)
    # Within a tick the latency can be traded for the direct term, so only the response as a whole is well known.
    s = 5j
    true = ((RESIDUE / (s - POLE) + np.conj(RESIDUE) / (s - np.conj(POLE))) / 2 + direct) * np.exp(-s * LATENCY)
    assert response.transfer.at(s)[0] == pytest.approx(true, rel=0.03)


@pytest.mark.slow
def test_a_pole_of_one_round_alone_is_not_kept():
    rounds = simulated(3, 0.01)
    rounds[0] = simulated(3, 0.01, further=-1.5 + 15j)[0]
    assert fitted(rounds).states == 2


@pytest.mark.slow
def test_the_scatter_shows_rounds_that_differ():
    """Leaving out one of three equal rounds gives the usual error of their mean."""
    changes = np.array([-0.1, 0, 0.1])
    rounds = simulated(4, 0.01, poles=POLE + changes)
    error = standard_error(fitted(rounds).scatter.poles[:, 0].real)
    assert error == pytest.approx(changes.std(ddof=1) / np.sqrt(3), rel=0.4)
    assert fitted(rounds[:2]).scatter is None


def test_a_refit_finds_a_growth_rate_that_has_changed():
    rounds = simulated(5, 0.003, poles=[POLE + 0.15])
    again = refit_response(rounds[0], pieces(rounds), like=one_pair(0, 0.003).transfer, full=5.0)
    growth = again.transfer.poles[:, 0].real
    assert abs(growth[0] - 0.45) < 3.5 * standard_error(growth) < 0.1


def test_a_burst_is_weighted_down_only_after_a_stall():
    (record,) = simulated(6, 0.003, poles=[POLE])
    record.signal[100] += 60 * METER
    assert fitted([record]).noise > 2 * METER
    record.latency[99] *= 1.6
    assert fitted([record]).noise == pytest.approx(METER, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "jitter"), [(0.003, 0.0), (0.1, 0.0), (0.003, 0.008)])
def test_the_errors_cover_the_truth(noise, jitter):
    responses = [fitted(simulated(seed, noise, jitter=jitter)) for seed in range(10, 22)]
    assert {(response.states, response.transfer.direct[0]) for response in responses} == {(2, 0)}
    found = np.array([deviations(response.transfer) for response in responses])
    # They may be too wide, since the fit also allows for a nonlinearity that is not there.
    assert 0.5 < np.sqrt(np.mean(found**2)) < 1.3
    assert np.abs(found).max() < 4
    assert np.abs(found.mean(axis=0)).max() < 3 / np.sqrt(len(found))
