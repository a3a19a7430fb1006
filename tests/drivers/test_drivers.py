"""Every driver against its mock: conformance, the traps of each instrument, and faults of the link."""

import contextlib
import math
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import experiment, posix_only, slow, tdas, wait_for, write

from tdas.base import InputError, InstrumentError, LinkError
from tdas.controller import Control, Input, Output
from tdas.drivers import FunctionDriver, Port
from tdas.drivers.conformance import CHECKS, Subject
from tdas.drivers.profile import known_profiles
from tdas.drivers.registry import make_driver
from tdas.experiment import Experiment, Loop, RunEnded, Session, replay, run
from tdas.mock_instruments import Bench, MockServer, serve_apart
from tdas.mock_instruments.driver import MockDriver
from tdas.records import open_recording

BIPOLAR = (-1.0, 1.0)
WIRING = {
    "generic": ([Port("x")], [Port("x", limits=BIPOLAR)]),
    "red-pitaya-slow": ([Port("AIN0")], [Port("AOUT0", limits=(0.0, 1.8), safe=0.9)]),
    "red-pitaya-fast": ([Port("1")], [Port("1", limits=BIPOLAR)]),
    "keithley-2400": ([Port("CURR", "A")], [Port("VOLT", limits=BIPOLAR)]),
    "keithley-2450": ([Port("CURR", "A")], [Port("VOLT", limits=BIPOLAR)]),
    "keysight-34461a": ([Port("VOLT")], []),
    "keysight-34401a": ([Port("VOLT")], []),
    "keysight-33500b": ([], [Port("1", limits=(-8.0, 8.0))]),
    "rigol-dg1000z": ([], [Port("1", limits=(-8.0, 8.0))]),
    "siglent-sdg": ([], [Port("1", limits=(-8.0, 8.0))]),
    "serial": ([Port("0")], [Port("0", limits=BIPOLAR)]),
    "firmata": ([Port("A0")], [Port("D9", limits=(0.0, 5.0), safe=2.5)]),
}


def serve(name, bench=None, serial=False):
    if sys.platform == "win32" and (serial or name in ("serial", "firmata")):
        pytest.skip("needs a pseudo-terminal")
    return MockServer(bench or Bench("wire"), name, serial=serial)


def subject(server, name, **options):
    inputs, outputs = WIRING[name]
    return Subject(
        lambda: make_driver({**server.table, **options}, name),
        inputs,
        outputs,
        lambda: server.bench.levels[: len(outputs)],
    )


def assert_holds(rig):
    """From an amplitude of 0.5, which grows if left alone. How soon it falls depends on the computer's load."""
    with Session(rig) as session, session.continuous():
        assert abs(session.acquire(0.3).input).max() > 0.1
        wait_for(lambda: abs(session.acquire(0.3).input).max(initial=0) < 0.02, 20)
        assert abs(session.acquire(0.3).input).max() < 0.1


def test_every_profile_is_tested():
    assert set(known_profiles()) <= set(WIRING)


@pytest.mark.parametrize(
    ("name", "serial"), [*((name, False) for name in WIRING), ("keithley-2400", True), ("keysight-34401a", True)]
)
def test_conformance(name, serial):
    with serve(name, serial=serial) as server:
        for check in CHECKS:
            check(subject(server, name, timeout=0.2))
        assert getattr(server.device, "refused", []) == []


@pytest.mark.parametrize("check", CHECKS)
def test_conformance_of_the_drivers_in_this_process(check):
    mock, held = MockDriver("wire"), [0.0]
    check(Subject(lambda: mock, *WIRING["generic"], lambda: mock.bench.levels[:1]))
    check(
        Subject(lambda: FunctionDriver(lambda: 1, lambda v: held.__setitem__(0, v)), *WIRING["generic"], lambda: held)
    )


def test_conformance_finds_a_driver_that_drives_nothing():
    with pytest.raises(InstrumentError, match="after write"):
        CHECKS[1](Subject(lambda: FunctionDriver(lambda: 1, lambda _: None), *WIRING["generic"], lambda: [0.0]))


@pytest.mark.parametrize("name", [name for name, (inputs, outputs) in WIRING.items() if inputs and outputs])
def test_what_is_written_is_read_back_over_a_wire(name):
    with serve(name) as server, subject(server, name, timeout=0.2).opened() as driver:
        driver.write([0.7])
        assert driver.read() == pytest.approx([0.0007 if "keithley" in name else 0.7], rel=0.02)


def test_the_mocks_are_strict():
    with serve("keysight-33500b") as server:
        ask = server.device.answer
        ask(b"SOUR1:FUNC DC;:OUTP1 ON;:SOURce1:VOLTage:OFFS 1.5")
        assert server.bench.levels[0] == 3.0  # still set for 50 Ω
        assert ask(b"SOURC1:VOLT:OFFS 1") + ask(b"SOUR1:VOLT:OFFS nan") + ask(b"SOUR1:VOLT:OFFS 6") == b""
        assert [ask(b"SYST:ERR?").split(b",")[0] for _ in range(4)] == [b"-113", b"-104", b"-222", b"+0"]


@pytest.mark.parametrize("name", ["keithley-2400", "keithley-2450"])
def test_a_source_meter_sources_current_and_is_handed_back(name):
    with serve(name) as server:
        wiring = [Port("VOLT")], [Port("CURR", "A", (-0.01, 0.01))]
        with Subject(lambda: make_driver(server.table, name), *wiring).opened() as driver:
            driver.write([0.001])
            assert (driver.read(), server.device.panel["autozero"]) == (pytest.approx([1.0]), False)
            driver.write([0.005])
            assert driver.read() == pytest.approx([5.0])  # the range follows the compliance of 10 V
        assert {key: server.device.panel[key] for key in ("output", "autozero")} == {"output": False, "autozero": True}


def test_a_meter_and_a_generator_hold_a_circuit_together():
    bench = Bench("oscillator", initial=[0.5, 0])
    with serve("keysight-34461a", bench) as meter, serve("rigol-dg1000z", bench) as source:
        rig = Experiment(
            Loop(100),
            {"meter": meter.table, "source": source.table},
            [Input("meter", "VOLT")],
            [Output("source", 1, (-5, 5))],
            Control(6, 0.1),
        )
        assert_holds(rig)
        assert (source.device.channels[0].on, meter.device.panel["display"]) == (False, True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can acknowledge a split reply at once")
def test_the_red_pitaya_is_not_slowed_by_its_split_replies():
    with serve("red-pitaya-slow") as server, subject(server, "red-pitaya-slow").opened() as driver:
        spans = []
        for _ in range(60):
            start = time.perf_counter()
            driver.write(driver.read())
            spans.append(time.perf_counter() - start)
    assert np.median(spans) < 0.02  # the trap costs 0.044 s each time; the rate itself is a benchmark


@pytest.mark.parametrize(
    ("options", "ports", "words"),
    [
        ({"profile": "red-pitaya-slow"}, ([], [Port("AOUT0", limits=BIPOLAR)]), "level shift"),
        ({"profile": "red-pitaya"}, ([], []), "Did you mean"),
        ({"profile": "generic"}, ([Port("x;SOUR x,9")], []), "only letters"),
        ({"read": "A?\nB"}, ([Port("x")], []), "one line"),
        ({"write": "SOUR {chanel},{value}"}, ([], [Port("x")]), "Did you mean 'channel'"),
    ],
)
def test_impossible_set_ups_are_refused_without_connecting(options, ports, words):
    with pytest.raises(InputError, match=words):
        make_driver({"driver": "scpi", "resource": "TCPIP::127.0.0.1::9::SOCKET", **options}, "box").configure(*ports)


@pytest.mark.parametrize(
    ("options", "words"), [({"profile": "keithley-2450"}, "does not fit"), ({"setup": ["FAST ON"]}, "Undefined header")]
)
def test_the_wrong_instrument_or_command_is_noticed_at_the_start(options, words):
    with serve("generic") as server, contextlib.closing(make_driver({**server.table, **options}, "box")) as driver:
        driver.configure([Port("VOLT")], [])
        with pytest.raises(InstrumentError, match=words):
            driver.open()


def test_a_users_profile_beside_the_experiment_file():
    Path("lab").mkdir()
    Path("lab/box.toml").write_text(
        '[[inputs]]\nread = "MEASURE? {channel}"\n[[outputs]]\nwrite = "SOURCE {channel},{value}"\n'
    )
    with serve("generic") as server:
        name = write({"loop.duration": 0.1}, {**server.table, "profile": "box.toml"}, name="lab/exp.toml")
        assert tdas(f"run {name} --out run.h5")["bad"] == 0
        assert server.device.readings > 0


FAULTS = ["silence", "late", "cut", "garbage", "nan", "overload", "extra", "disconnect"]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("name", "serial"), [("generic", False), ("generic", True), ("serial", True), ("firmata", True)]
)
def test_no_fault_gives_a_wrong_reading_or_leaves_replies_behind(name, serial, fault):
    second = Port({"generic": "y", "serial": "1", "firmata": "A1"}[name])
    with (
        serve(name, serial=serial) as server,
        Subject(
            lambda: make_driver({**server.table, "timeout": 0.1}, name), [second], WIRING[name][1]
        ).opened() as driver,
    ):
        server.inject(fault, after=1, seconds=0.15)
        good = []
        for level in np.linspace(0.1, 0.9, 7):
            server.bench.write(1, level)
            with contextlib.suppress(LinkError):
                (reading,) = driver.read()
                assert math.isnan(reading) or reading == pytest.approx(level, abs=0.01)
                good += [level] * math.isfinite(reading)
        assert good[-1] == 0.9
        assert len(good) < 7 or fault == "extra"


@pytest.mark.parametrize("fault", ["late", "overload", "disconnect"])
def test_a_run_rides_out_a_few_bad_ticks(fault):
    with serve("generic", Bench("oscillator", initial=[0.5, 0])) as server:
        server.inject(fault, after=30, count=2, seconds=0.15)
        result = run(experiment({"loop.duration": 0.8}, {**server.table, "timeout": 0.1}), "run.h5")
    with open_recording("run.h5") as log:
        bad = np.isnan(log.input[:, 0])
        assert 2 <= bad.sum() == result.bad == sum(event.kind == "bad tick" for event in log.events)
        assert not np.nan_to_num(log.output[bad]).any()
    assert (result.ended, replay("run.h5").max_difference) == ("completed", 0)


def test_too_many_bad_ticks_end_the_run_safe_with_a_whole_log():
    with serve("generic", Bench("oscillator", initial=[1, 0])) as server:
        server.inject("silence", after=40, count=99)
        name = write({"loop.max_bad_ticks": 2, "outputs.safe": 0.25}, {**server.table, "timeout": 0.05})
        summary = tdas(f"run {name} --out run.h5", 1)
        assert ("3 bad ticks in a row" in summary["message"], server.bench.levels[0]) == (True, 0.25)
    with open_recording("run.h5") as log:
        assert (len(log), log.events[-1].detail["ended"]) == (43, "fault")


@pytest.mark.parametrize("name", ["generic", slow("serial")])
@pytest.mark.slow
def test_an_unplugged_instrument_is_reported_loudly(name, capfd):
    channel = WIRING[name][0][0].channel
    with serve(name) as server:
        server.inject("unplug", after=10)
        with pytest.raises(RunEnded, match="MAY STILL BE LIVE") as ending:
            run(
                experiment({"inputs.channel": channel, "outputs.channel": channel}, {**server.table, "timeout": 0.1}),
                "run.h5",
            )
    assert not ending.value.result.safe
    assert "MAY STILL BE LIVE" in capfd.readouterr().err


def test_a_refused_connection_leaves_no_log():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        box = {
            "driver": "scpi",
            "resource": f"TCPIP::127.0.0.1::{closed.getsockname()[1]}::SOCKET",
            "profile": "generic",
        }
        assert "Check the address" in tdas(f"run {write({}, box)} --out run.h5", 1)["error"]
    assert not Path("run.h5").exists()


@posix_only
def test_a_serial_port_is_exclusive():
    with serve("serial") as server, subject(server, "serial").opened(), pytest.raises(LinkError, match="other program"):
        subject(server, "serial").configured().open()


@pytest.mark.slow
def test_check_moves_no_output_unless_told():
    with serve("generic", Bench("wire", io_latency=0.02, input_gain=0.5, offset=0.1)) as server:
        server.bench.write(0, 0.123)
        name = write({"loop.rate": 50}, server.table)
        assert tdas(f"check {name}")["instruments"] == {"box": "tdas,mock,0,1"}
        assert server.bench.levels[0] == 0.123
        found = tdas(f"check {name} --move-outputs --conformance")
    assert (found["gain"], found["offset"]) == pytest.approx((0.5, 0.1), abs=1e-3)
    tick = 1 / found["max_rate"]  # under a millisecond, unless the computer is busy
    assert found["io_latency"] == pytest.approx(0.02, abs=0.005 + tick)
    assert 0.1 / found["max_frequency"] == pytest.approx(0.02, abs=0.005 + 2 * tick)
    assert len(found["passed"]) == len(CHECKS)


def test_a_spelt_out_dialect_holds_a_circuit_in_another_process():
    with serve_apart(circuit="focus", initial=[0.5, 0], noise=1e-4) as box:
        dialect = {
            "driver": "scpi",
            "resource": box["resource"],
            "read": "MEAS? {channel}",
            "write": "SOUR {channel},{value}",
        }
        assert_holds(experiment({"control.gain": 6}, dialect))
