"""Dialects, slow and deaf instruments, and what `safe` may claim."""

import math
import sys
import time
from pathlib import Path

import pytest
import random_faults
import tomlkit
from awkward_instruments import FORCE, SAFE, Awkward, wired
from helpers import TDAS, posix_only, slow, started, tdas, write

from tdas.base import InstrumentError, LinkError
from tdas.drivers import Port
from tdas.drivers.conformance import Subject
from tdas.drivers.registry import make_driver
from tdas.experiment import Experiment, RunEnded, Session, run
from tdas.mock_instruments import Bench, MockServer
from tdas.records import open_recording

OUT = [Port("1", limits=(-2, 2), safe=SAFE)]
KINDS = ["scpi", pytest.param("serial", marks=posix_only)]
KINDS_WITH_SERIAL_SLOW = ["scpi", pytest.param("serial", marks=[posix_only, pytest.mark.slow])]


def ran(*tables, **loop):
    return run(Experiment.from_table(wired(*tables, **loop)), "run.h5")


def assert_clean(box, result):
    with open_recording("run.h5") as log:
        assert set(log.input[:, 0]) <= box.honest
    assert (result.bad, result.safe, box.level) == (0, True, SAFE)
    assert sum(abs(level - FORCE) < 0.1 for level in box.writes) == result.ticks > 0


@pytest.mark.parametrize("kind", KINDS_WITH_SERIAL_SLOW)
@pytest.mark.parametrize(
    ("manner", "keys"),
    [
        ({"echo": True}, {"echo": True}),
        ({"acknowledge": "0", "slow": 0.01}, {"acknowledge": "0"}),
        ({"prompt": "box> ", "echo": True, "acknowledge": "OK"}, {"prompt": "box>", "echo": True, "acknowledge": "ok"}),
        ({"prompt": ">"}, {"prompt": ">"}),
        ({"takes": "\r", "gives": "\r\n"}, {"termination": "\r", "read_termination": "\r\n"}),
        ({"takes": "\r\n", "gives": "\r"}, {"write_termination": "\r\n", "read_termination": "\r"}),
        ({"greeting": "Welcome!\r\n42\r\n", "padding": "\0 \x11", "gives": "\r\n\r\n"}, {}),
        ({"knows": ("GET?",), "greeting": "hello\n"}, {"timeout": 0.3}),
    ],
)
def test_dialects(kind, manner, keys):
    with Awkward(**manner) as box:
        assert_clean(box, ran({**box.serve(kind), **keys}, duration=0.25))


@pytest.mark.parametrize("kind", KINDS_WITH_SERIAL_SLOW)
@pytest.mark.parametrize(
    ("manner", "advice"),
    [
        ({"echo": True}, "echo = true"),
        ({"acknowledge": "0", "slow": 0.025}, "acknowledge = '0'"),
        ({"prompt": ">"}, "prompt"),
        ({"gives": "\r"}, 'read_termination = "\\r"'),
        ({"takes": "\r"}, "write_termination"),
    ],
)
def test_a_missing_key_is_suggested_and_no_wrong_force_is_written(kind, manner, advice):
    with Awkward(**manner) as box, pytest.raises((InstrumentError, RunEnded)) as failure:
        ran({**box.serve(kind), "timeout": 0.2})
    assert advice in str(failure.value)
    assert all(level in (0, SAFE) or abs(level - FORCE) < 0.01 for level in box.writes)


@pytest.mark.parametrize(
    "spelling", ["0", "+0, No error", *map(slow, ['"No Error"', "0 No error", "NO_ERROR", "+0.0E+00", "OK"])]
)
def test_spellings_of_no_error(spelling):
    with Awkward(no_error=spelling) as box:
        assert ran({**box.serve(), "errors": "ERR?"}, duration=0.05).safe


def test_an_error_is_still_an_error():
    with Awkward(no_error='-100,"No error handler"') as box, pytest.raises(InstrumentError, match="refused"):
        ran({**box.serve(), "errors": "ERR?"})


@posix_only
def test_a_streaming_board_gives_its_newest_line_and_paces_the_writes():
    with Awkward(streams=0.05, greeting="ready\n") as box:
        result = ran(box.serve("serial"), rate=100)
        assert_clean(box, result)
    with open_recording("run.h5") as log:
        assert len(set(log.input[:, 0])) == len(log) < 20
    assert result.confirmed == {"source": "sent again after a pause"}


def test_a_gap_is_kept():
    with (
        Awkward() as box,
        Subject(lambda: make_driver({**box.serve(), "gap": "30 ms"}, "box"), [], OUT).opened() as driver,
    ):
        began = time.perf_counter()
        for _ in range(5):
            driver.write([1.0])
        assert time.perf_counter() - began > 9 * 0.03  # each write has a query behind it


@pytest.mark.parametrize("kind", KINDS)
def test_a_deaf_instrument_gets_its_safe_value(kind):
    with Awkward(deaf=0.05) as box:
        table = {**box.serve(kind), "timeout": 0.2}
        with Subject(lambda: make_driver(table, "box"), [Port("1")], OUT).opened() as driver:
            driver.write([FORCE])
        assert (FORCE in box.writes, box.level) == (True, SAFE)


def test_a_slow_source_builds_no_backlog_and_shows_in_the_latency():
    with Awkward(slow=0.06) as source, Awkward() as meter:
        result, count = ran(source.serve(), meter.serve(), rate=100), len(source.writes)
        time.sleep(0.3)
        assert (result.safe, source.level, len(source.writes)) == (True, SAFE, count)
    assert result.io_latency > 0.06


def test_what_never_answers_is_not_called_safe():
    with Awkward(knows=()) as source, Awkward() as meter:
        result = ran({**source.serve(), "timeout": 0.1}, meter.serve(), duration=0.1)
    assert (result.ended, result.safe, result.confirmed) == ("completed", False, {"source": "not confirmed"})


def test_the_safe_value_is_read_back_where_that_is_possible():
    with Awkward(knows=("*IDN?", "GET?", "SET?")) as box:
        assert ran({**box.serve(), "read_back": "SET?"}, duration=0.1).confirmed == {"source": "read back"}


@pytest.mark.parametrize("fault", ["garbage", "disconnect"])
def test_an_instrument_that_is_slow_to_take_a_new_connection(fault):
    with Awkward(refuses=0.4) as box:
        box.faults[3] = fault
        result = ran(box.serve(), duration=1)
    assert (result.ended, result.safe, box.level) == ("completed", True, SAFE)
    assert 1 <= result.bad < 4 < result.ticks


def test_a_large_share_of_bad_ticks_ends_the_run():
    with Awkward() as box:
        box.faults.update(dict.fromkeys(range(3, 999, 3), "overload"))
        with pytest.raises(RunEnded, match=r"max_bad_share.*overload"):
            ran(box.serve(), rate=200, duration=20)


def test_a_second_run_is_refused_before_it_writes():
    with Awkward() as box:
        table = box.serve()
        Path("exp.toml").write_text(tomlkit.dumps(wired(table)))
        with Session(Experiment.from_table(wired(table))):
            count = len(box.writes)
            with started([*TDAS, "run", "exp.toml", "--out", "second.h5"]) as second:
                assert "another tdas run" in second.communicate(timeout=60)[1]
            assert len(box.writes) == count
        assert ran(table, duration=0.05).safe


@posix_only
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_faults(seed):
    with started([sys.executable, random_faults.__file__, "1", str(seed)]) as child:
        assert "wrong: none" in child.communicate(timeout=100)[0]


@pytest.mark.parametrize("name", ["keithley-2400", "keithley-2450"])
@pytest.mark.parametrize(("settings", "amps"), [({}, 0.011), ({"volts": 2}, 0.003)])
def test_compliance_is_detected(name, settings, amps):
    with MockServer(Bench("wire"), name) as server:  # 1 V for each mA
        table = {**server.table, "settings": settings}
        with Subject(
            lambda: make_driver(table, name), [Port("VOLT")], [Port("CURR", "A", (-0.02, 0.02))]
        ).opened() as smu:
            smu.write([0.7 * amps / 1.1])
            assert smu.read() == pytest.approx([700 * amps / 1.1])
            smu.write([amps])
            with pytest.raises(LinkError, match="compliance"):
                smu.write([amps * math.isfinite(smu.read()[0])])


@posix_only
def test_firmata_recovers_without_a_glitch_and_minds_no_periodic_report():
    with MockServer(Bench("wire"), "firmata") as server:
        wiring = [Port("A0")], [Port("D9", limits=(0, 5), safe=2.5)]
        with Subject(lambda: make_driver({**server.table, "timeout": 0.3}, "uno"), *wiring).opened() as driver:
            levels, write_through = [], server.bench.write
            server.bench.write = lambda pin, value: (levels.append(value), write_through(pin, value))
            server.inject("extra")
            server.inject("silence", after=2)
            assert [driver.read() for _ in range(3)] == [pytest.approx([2.5], abs=0.02)] * 3
            with pytest.raises(LinkError):
                driver.read()
            assert driver.read() == pytest.approx([2.5], abs=0.02)
            assert driver.make_safe() == "read back"
            assert min(levels) > 2.4


@posix_only
def test_firmata_says_which_supply_it_assumes():
    with MockServer(Bench("wire"), "firmata") as server:
        channels = {"inputs.channel": "A0", "outputs.channel": "D9", "outputs.limits": [0, 3]}
        assert "taken to run on 5 V" in tdas(f"check {write(channels, server.table)}")["instruments"]["box"]
        assert "no PWM on D8" in tdas("check exp.toml --set outputs.channel=D8", 1)["error"]
