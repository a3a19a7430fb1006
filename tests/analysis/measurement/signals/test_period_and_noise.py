import numpy as np
import pytest

from tdas.analysis.measurement.signals.period_and_noise import autocorrelation, period_of, reading_noise, without_spikes
from tdas.analysis.measurement.signals.record import Record

ROWS = np.arange(1000)
NOISE = np.random.default_rng(0).normal(size=1000)
SINE = np.sin(2 * np.pi * ROWS / 25)


def test_only_a_reading_far_outside_the_others_is_replaced():
    assert without_spikes(np.array([-1, 0, 1, 2, 3, 4, 5, 6, 99])).tolist() == [-1, 0, 1, 2, 3, 4, 5, 6, 3]


def test_autocorrelation_is_pearsons_coefficient():
    signal = SINE + NOISE + 3
    assert autocorrelation(signal, 4) == pytest.approx(np.corrcoef(signal[:-4], signal[4:])[0, 1])


@pytest.mark.filterwarnings("error")
def test_silence_has_no_correlation_and_no_period():
    assert (autocorrelation(np.zeros(200), 1), period_of(np.zeros(200), 1.0)) == (0, 0)


@pytest.mark.parametrize(
    ("signal", "period"),
    [
        pytest.param(SINE + 0.1 * NOISE, 25, id="clean"),
        pytest.param(SINE + 0.7 * NOISE, 25, id="noisy"),
        pytest.param(SINE + 2 * np.sign(np.sin(ROWS / 100)) + 0.01 * NOISE, 25, id="switching between lobes"),
        pytest.param(SINE[:75], 0, id="three periods"),
        pytest.param(NOISE, 0, id="noise"),
    ],
)
def test_period(signal, period):
    assert period_of(signal, rate=1000.0) == pytest.approx(period, rel=0.05)


@pytest.mark.parametrize("jitter", [0, 0.4])
def test_neither_the_oscillation_nor_jitter_passes_for_noise(jitter):
    time = ROWS + np.random.default_rng(1).uniform(-jitter, jitter, 1000)
    signal = np.sin(2 * np.pi * time / 25) + 1e-3 * NOISE
    record = Record(time, signal, force=np.zeros(1000), latency=np.zeros(1000))
    assert 0.9e-3 < reading_noise(record, period=25) < 1.4e-3  # the noise of the past readings adds a little
