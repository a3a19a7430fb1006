"""The answer to a probe of random signs, from a mode whose pole and residue are known."""

import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.identification.probing import answer_lag, arx_resonance, impulse_resonance
from tdas.analysis.measurement.signals.record import Record

POLE, RESIDUE, TICK, COUNT = -0.1 + 2j * np.pi, np.exp(0.7j), 1 / 24, 2400


def probed(late_ticks=0):
    random = np.random.default_rng(0)
    force, decay = random.choice([-1.0, 1.0], COUNT // 3).repeat(3), np.exp(POLE * TICK)
    x = scipy.signal.lfilter([0] * (late_ticks + 1) + [(decay - 1) / POLE], [1, -decay], force)
    return Record(
        TICK * np.arange(COUNT), (RESIDUE * x).real + 1e-3 * random.normal(size=COUNT), force, np.zeros(COUNT)
    )


@pytest.mark.parametrize("late_ticks", [0, 12, 30])
def test_the_lag_is_found_to_within_a_chip(late_ticks):
    assert answer_lag(probed(late_ticks), 1.0) == pytest.approx(late_ticks * TICK, abs=0.13)


def test_another_probe_gets_no_answer():
    record = probed()
    assert answer_lag(record._replace(force=record.force[::-1]), 1.0) is None


@pytest.mark.parametrize("method", [impulse_resonance, arx_resonance])
def test_the_residue_is_found(method):
    found = method(probed(12), 1.0, 0.5)
    assert found.pole == pytest.approx(POLE, abs=0.15)
    assert found.residue == pytest.approx(RESIDUE, abs=0.2)


@pytest.mark.filterwarnings("error")
def test_a_constant_signal_does_not_answer():
    record = probed()._replace(signal=np.full(COUNT, 0.1))
    assert answer_lag(record, 1.0) is None
    assert impulse_resonance(record, 1.0, 0.0).residue == 0
