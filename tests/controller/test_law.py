import cmath
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdas.controller import Control, Input, Law, Output
from tdas.controller.feedback import Feedback


def forces(control, signal, rate=100.0):
    law = Law(control, rate)
    return np.array([law.step(tick, y) for tick, y in enumerate(signal.tolist())])


@pytest.mark.parametrize("memory", [0, 0.5])
@pytest.mark.parametrize("cutoff", [None, 9.0])
def test_a_rotating_signal_meets_the_transfer_function(cutoff, memory):
    s, t = 3j, np.arange(3000) / 100
    late = cmath.exp(-s * 0.737)
    expected = (
        -0.8 * cmath.exp(0.4j - s * 0.123) * (1 - late) / (1 - memory * late) * (cutoff / (cutoff + s) if cutoff else 1)
    )
    found = forces(Control(0.8, 0.737, 0.123, cutoff, memory, 0.4), np.exp(s * t))[-1] / np.exp(s * t[-1])
    assert found == pytest.approx(expected, rel=5e-4)  # half a tick of lead or lag would be 1.5e-2


@given(st.floats(-1e6, 1e6), st.floats(0.01, 0.5), st.floats(0, 0.2), st.floats(-0.9, 0.9))
def test_an_offset_causes_no_force(offset, delay, latency, memory):
    assert not forces(Control(5.0, delay, latency, 20.0, memory), np.full(100, offset)).any()


def test_the_delay_stays_a_time_across_missed_ticks():
    law = Law(Control(1.0, 0.1), 100.0)
    found = {tick: law.step(tick, float(tick)) for tick in range(60) if tick not in (25, 26, 27, 40)}
    assert [force for tick, force in found.items() if tick >= 10] == pytest.approx([-10.0] * 46)


def test_a_longer_delay_finds_its_history():
    law = Law(Control(1.0, 0.01), 1000.0)
    for tick in range(12_000):
        law.step(tick, float(tick))
    law.retune(Control(1.0, 10.0))
    assert law.step(12_000, 12_000.0) == -10_000


@given(st.lists(st.floats(), min_size=1, max_size=60), st.floats(-1e300, 1e300), st.sampled_from([None, 20.0]))
def test_outputs_keep_their_limits_whatever_is_read(readings, gain, slew):
    output = Output("a", "x", (-1.0, 2.0), offset=0.5, scale=-3.0, slew=slew)
    feedback, last = Feedback(Control(gain, 0.025, memory=0.5), 100.0, [Input("a", "x")], [output]), 0.5
    for tick, reading in enumerate(readings):
        answer = feedback.respond(tick, [reading])
        assert (answer is None) == (not math.isfinite(reading) or abs(reading) > 9.8e37)
        (value,) = answer or feedback.neutral(tick)
        assert -1 <= value <= 2
        assert slew is None or abs(value - last) <= 0.2 + 1e-12
        last = value


def test_three_channels_are_three_laws():
    signal, control = np.random.default_rng(0).normal(size=(50, 3)), Control(0.7, 0.033, cutoff=30.0)
    feedback = Feedback(control, 100.0, [Input("a", c) for c in "xyz"], [Output("a", c, (-99, 99)) for c in "xyz"])
    together = np.array([feedback.respond(tick, row) for tick, row in enumerate(signal.tolist())])
    assert pytest.approx(np.array([forces(control, channel) for channel in signal.T])) == together.T
