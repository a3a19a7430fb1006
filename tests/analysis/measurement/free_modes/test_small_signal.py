import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.small_signal import fit_linear_range, small_signal_mode
from tdas.analysis.measurement.free_modes.subject import Subject
from tdas.analysis.measurement.signals.trace import checked_trace


def test_a_clipped_start_is_trimmed():
    t = np.linspace(0, 10, 250)
    signal = np.clip(3 * np.exp(-0.5 * t) * np.cos(9 * t), -1, 1) + np.random.default_rng(0).normal(0, 1e-3, len(t))
    subject = Subject(checked_trace(t, signal, None), channels=[0], period=2 * np.pi / 9, lines=[])
    found = fit_linear_range(subject, [0.0, 1.2, 2.4, 3.6, 4.8], quiet=10.0, max_modes=1)
    assert found.start == pytest.approx(2.4, abs=0.05)  # the clipping ends at 2 ln 3 = 2.2
    plain, cautious = (small_signal_mode(found, may_be_nonlinear=doubt) for doubt in (False, True))
    assert cautious.rate == pytest.approx(-0.5, abs=3 * cautious.rate_error)
    assert plain.rate_error < cautious.rate_error < 0.005
