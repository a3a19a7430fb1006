import numpy as np

from tdas.analysis.measurement.signals.stretches import Stretch, find_stretches
from tdas.controller.settings import Control
from tdas.records.recording import Event, Header, Recording


def event(tick, kind, **detail):
    return Event(tick, 0.0, kind, detail)


def control(tick, gain, delay=1.0, bias=0.0):
    return event(tick, "control", gain=gain, delay=delay, bias=bias)


def stretches_of(events, kind="run", ticks=range(100)):
    return find_stretches(Recording(Header(kind, [], []), {"tick": np.array(ticks)}, events))


def rows(stretches):
    return [(stretch.start, stretch.stop) for stretch in stretches]


def test_a_capture_is_one_stretch():
    assert find_stretches(Recording(Header("capture", [], []), {"time": np.arange(9)})) == [Stretch(0, 9, None)]


def test_kicks_and_tracking_start_no_stretch():
    kick = [control(50, 1, bias=0.1), event(50, "kick"), control(52, 1), event(52, "kick")]
    correction = [control(70, 1, delay=1.01), event(70, "tracking")]
    assert stretches_of([control(0, 0), control(30, 1), *kick, *correction]) == [
        Stretch(0, 30, Control(0, 1)),
        Stretch(30, 100, Control(1, 1), kicked=True),
    ]


def test_only_the_bias_divides_an_open_loop():
    assert rows(stretches_of([control(0, 0), control(20, 0, delay=2), control(60, 0, bias=1)])) == [(0, 60), (60, 100)]


def test_a_pause_divides_a_closed_loop_if_ticks_went_by():
    events = [control(0, 1), event(20, "pause"), event(40, "pause")]
    assert rows(stretches_of(events, ticks=[*range(40), *range(70, 100)])) == [(0, 40), (40, 70)]


def test_a_sweep_gives_the_last_complete_measurement_of_each_point_in_the_grids_order():
    def point(index, first, stop):
        return event(stop, "point", index=[0, index], **{"from": first})

    events = [control(0, 1), point(1, 5, 20), control(30, 2), point(0, 30, 45), point(1, 50, 60), point(0, 90, 120)]
    assert stretches_of(events, "sweep") == [Stretch(30, 45, Control(2, 1)), Stretch(50, 60, Control(2, 1))]


def test_a_tuning_gives_the_free_circuit_and_the_kicked_trial():
    events = [control(0, 0), control(20, 1), control(40, 2), event(50, "kick"), control(80, 3)]
    assert rows(stretches_of(events, "tune")) == [(0, 20), (40, 80)]
