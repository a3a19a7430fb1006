import numpy as np
import pytest

from tdas.analysis.measurement.signals.spectral_lines import find_lines

ROWS = np.arange(3000)
NOISE = 1e-3 * np.random.default_rng(0).normal(size=3000)
RINGING = np.exp(-ROWS / 200) * np.cos(ROWS / 3)


def test_a_faint_line_under_a_transient_has_its_frequency_amplitude_and_phase():
    time = ROWS / 1000
    (line,) = find_lines(time, RINGING + NOISE + 0.01 * np.cos(2 * np.pi * 137 * time + 1), 1e-3)
    assert line.frequency == pytest.approx(137, abs=0.01)
    assert line.phasor == pytest.approx(0.01 * np.exp(1j), abs=1e-3)
    assert line.mains is None


@pytest.mark.parametrize(("rate", "mains", "seen"), [(1000, 50, 50), (1000, 60, 60), (73, 50, 23)])
def test_hum_is_recognised_where_sampling_puts_it(rate, mains, seen):
    time = ROWS / rate
    (line,) = find_lines(time, NOISE + 0.01 * np.cos(2 * np.pi * mains * time), 1 / rate)
    assert (line.frequency, line.mains) == (pytest.approx(seen, abs=0.01), mains)
    assert ("aliased" in str(line)) == (seen != mains)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("signal", [NOISE, RINGING + NOISE, np.zeros(3000), np.full(3000, 0.1)])
def test_noise_a_transient_and_silence_have_no_lines(signal):
    assert find_lines(ROWS / 1000, signal, 1e-3) == []
