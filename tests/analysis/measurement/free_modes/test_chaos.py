import numpy as np
import scipy.integrate
import scipy.signal

from tdas.analysis.measurement.free_modes.chaos import is_chaotic, is_coarse_chaos
from tdas.analysis.measurement.signals.trace import checked_trace


def surrogate(signal):
    """Noise with the same spectrum."""
    spectrum = np.fft.rfft(signal)
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * np.random.default_rng(0).random(len(spectrum))), len(signal))


def test_the_lorenz_system_is_chaotic_and_its_surrogate_is_not():
    def lorenz(state, t):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    t = np.arange(0, 80, 0.04)
    z = scipy.integrate.odeint(lorenz, [-6, -8, 22], t, rtol=1e-5)[:, 2]
    assert is_chaotic(checked_trace(t, z, None), 0)
    assert not is_chaotic(checked_trace(t, surrogate(z), None), 0)


def test_the_logistic_map_is_coarse_chaos_and_its_surrogate_is_not():
    values = [0.3]
    for _ in range(1199):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    assert is_coarse_chaos(np.array(values))
    assert not is_coarse_chaos(surrogate(values))
