"""Steps on the host's engine, where a wire from output to input shows what each one does; and their conditions."""

import contextlib
import math

import numpy as np
import pytest
from helpers import experiment

from tdas.analysis.measurement.signals.record import Record
from tdas.controller import Control
from tdas.experiment import Session
from tdas.experiment.steps.circuit import Circuit, FreeMotion
from tdas.experiment.steps.conditions import Below, Faded, Look, Quiet
from tdas.experiment.steps.levels import amplitude_of
from tdas.experiment.steps.players import player_for
from tdas.experiment.steps.routines import next_shake
from tdas.experiment.steps.steps import Band, Hold, Kick, Probe, Release, Shake
from tdas.experiment.steps.watching import rings_down, watch

PERIOD, TICKS = 0.2, 40
HOLD = Control(3.0, 0.1)


@contextlib.contextmanager
def live(**mock):
    with Session(experiment({"control": None, "plant": None}, **mock)) as session, session.continuous():
        yield Circuit(player_for(session), FreeMotion(PERIOD, amplitude=5.0))


def test_steps_follow_each_other_and_a_kick_ends_by_itself():
    with live(initial=[0, 0]) as circuit:
        outcome = circuit.run(Release(1), Kick(None, 2.0, 0.25), Release(1), Kick(None, -100.0, 0.1))
        after = circuit.run(Release(1)).record
    assert outcome.starts == pytest.approx([0, 0.2, 0.25, 0.45])
    assert outcome.record.force.tolist() == [0] * 40 + [2] * 10 + [0] * 40 + [-3.5] * 4  # 70 % of the limit of 5
    assert (outcome.during(1).force.tolist(), after.force.any()) == ([2] * 10, False)


def test_a_probe_keeps_each_sign_for_an_eighth_of_a_period_and_a_shake_for_half():
    with live(initial=[0, 0]) as circuit:
        probe = circuit.run(Probe(None, 0.1, 5)).record.force.reshape(-1, TICKS // 8)
        shake = circuit.run(Shake(None, 0.1, 2)).record.force
    assert (np.ptp(probe, axis=1).any(), set(probe[:, 0])) == (False, {-0.1, 0.1})
    assert shake.tolist() == ([-0.1] * 20 + [0.1] * 20) * 2


def test_a_release_ends_within_an_eighth_of_a_period_of_leaving_its_band():
    with live(initial=[0.01, 0]) as circuit:
        outcome = circuit.run(Release(100, within=Band(-0.1, 0.1)), Hold(HOLD, 1))
    crossing = outcome.record.time[np.argmax(np.abs(outcome.record.signal) > 0.1)]
    assert crossing == pytest.approx(math.log(10) / 1.5, abs=PERIOD / 2)
    assert 0 < outcome.starts[1] - crossing <= PERIOD / 8 + 1e-9
    assert (outcome.during(0).force.any(), outcome.during(1).force.any()) == (False, True)


def test_a_hold_ends_on_its_condition():
    with live(initial=[1, 0]) as circuit:
        outcome = circuit.run(Hold(HOLD, 100, until=Quiet(0.1, patience=10)))
    assert outcome.was_met and outcome.amplitude <= 0.1 < outcome.looks[-2].amplitude


def test_watching_finds_the_limit_cycle():
    with live(amplitude=1.0, initial=[0.5, 0], offset=0.3, noise=1e-3) as circuit:
        free = watch(circuit.player)[0].free
    assert (free.period, free.amplitude, free.centre) == pytest.approx((PERIOD, 1.0, 0.3), rel=0.05)
    assert not free.is_stable and 1e-3 <= free.noise < 2e-3


def met(condition, amplitudes):
    looks = [Look((n + 1) / 2, amplitude, peak=amplitude) for n, amplitude in enumerate(amplitudes)]
    return condition.is_met(looks, Record.joined([]))


@pytest.mark.parametrize(
    ("condition", "amplitudes"),
    [
        (Quiet(0.1, patience=5), [0.05, 0.05, 0.05]),  # but not within the first period
        (Quiet(0.1, patience=2), [1, 0.5, 0.49, 0.49, 0.49, 0.49, 0.49]),
        (Quiet(0.1, patience=5, ceiling=2), [1, 1.5, 2.1]),
        (Below(0.1, after=1), [0.05, 0.05, 0.05]),
        (Faded(noise=1e-4), [0.5, 1, 0.5, 0.1, 0.05, 0.03, 0.019]),
        (Faded(noise=1e-4, ceiling=2), [1, 3]),
    ],
)
def test_a_condition_is_met_at_the_last_look_and_not_before(condition, amplitudes):
    assert [met(condition, amplitudes[: n + 1]) for n in range(len(amplitudes))][::-1].count(True) == 1
    assert met(condition, amplitudes)


def test_the_amplitude_survives_missed_ticks_and_a_spike():
    time = np.arange(2 * TICKS) / 200
    sine = Record(time, 2 * np.sin(math.tau * time / PERIOD), 0 * time, 0 * time)
    gapped = sine.part((time < 0.24) | (time > 0.29))
    spiked = sine._replace(signal=np.where(np.arange(2 * TICKS) == 60, 50, sine.signal))
    assert [amplitude_of(record, PERIOD, 200, 0.0) for record in (sine, gapped, spiked)] == pytest.approx(
        [2] * 3, rel=1e-3
    )
    assert amplitude_of(Record.joined([]), PERIOD, 200, 0.0) == 0


def test_only_a_falling_amplitude_rings_down():
    rough, periods = FreeMotion(PERIOD, 1.0, noise=1e-3), np.arange(30)
    assert rings_down(np.exp(-0.05 * periods).tolist(), rough)
    assert not rings_down((1 + 0.8 * np.cos(periods)).tolist(), rough)


def test_a_shake_is_softened_if_quick_and_hardened_if_short_of_its_level():
    assert next_shake(1.5, level=1, reached=1.2, periods=0.5) == (1.0, True)
    assert next_shake(1.0, level=1, reached=0.5, periods=3) == (2.0, False)
    assert next_shake(1.0, level=1, reached=0.0, periods=3) == (4.0, False)
