import numpy as np
import pytest

from tdas.analysis.measurement.signals.record import Record, integrate

TIME = np.arange(12.0)
RAMP = Record(TIME, signal=2 * TIME, force=-TIME, latency=np.full(12, 0.1))
EDGES = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, 20))
LEVELS = np.random.default_rng(1).normal(size=(20, 2))


def test_parts_join_to_the_whole():
    assert np.array_equal(Record.joined([RAMP.part(slice(5)), RAMP.part(slice(5, None))]), RAMP)
    assert np.shape(Record.joined([])) == (4, 0)


def test_cleaning_drops_a_spike_and_a_stalled_reading():
    time = np.arange(100.0)
    record = Record(time, np.sin(time / 5) + 9 * (time == 30), force=time, latency=0.1 + 0.5 * (time == 60))
    assert np.flatnonzero(np.isnan(record.cleaned().signal)).tolist() == [30, 60]


def test_thinning_averages_each_complete_group():
    signal = np.where(TIME == 3, np.nan, TIME**2)
    thinned = RAMP._replace(signal=signal).thinned(3.0).with_readings()
    assert thinned.time.tolist() == [1, 4, 7, 10]
    assert thinned.signal == pytest.approx([1 + 2 / 3, 16, 49 + 2 / 3, 100 + 2 / 3])


def test_across_a_missed_tick_the_signal_is_interpolated_and_the_force_held():
    signal, force = RAMP.part(TIME != 3).binned(2)
    assert signal.tolist() == [1, 5, 9, 13, 17, 21]
    assert force.tolist() == [-0.5, -2, -4.5, -6.5, -8.5, -10.5]


@pytest.mark.parametrize("pole", [-2, -1 + 7j, 5j, 3 + 7j])
@pytest.mark.parametrize("at", [EDGES, np.linspace(EDGES[0], EDGES[-1], 33)], ids=["at the edges", "between"])
def test_integration_agrees_with_a_sum_of_step_responses(pole, at):
    def from_rest(times):
        since = np.maximum(times[:, None] - EDGES, 0)
        return (np.exp(pole * since) - 1) / pole @ np.diff(LEVELS, axis=0, prepend=0)

    expected = from_rest(at)
    if pole.real > 0:  # this one ends at rest
        expected -= np.exp(pole * (at[:, None] - EDGES[-1])) * from_rest(EDGES[-1:])
    assert integrate(pole, EDGES, LEVELS, at) == pytest.approx(expected, abs=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_pole_at_zero_is_an_integrator():
    at = np.array([0.5, 1.0, 2.5])
    assert integrate(0, np.arange(3.0), np.array([[2.0], [-1.0], [4.0]]), at)[:, 0].tolist() == [1, 2, 3]
