"""However a run ends, the output is safe and the log opens."""

import os
import random
import signal
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import TDAS, experiment, posix_only, started, tdas, wait_for, write

from tdas.base import InputError
from tdas.controller import Input, Output
from tdas.controller.clock import VirtualClock
from tdas.drivers import FunctionDriver
from tdas.experiment import Experiment, Loop, RunEnded, Session, replay, run
from tdas.experiment.running.session import SessionOptions
from tdas.mock_instruments import Bench, MockServer
from tdas.records import open_recording

SAFE = 0.25
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="finds the keeper through /proc")


@pytest.fixture
def server():
    with MockServer(Bench("oscillator", initial=[1, 0])) as served:
        write(
            {"loop.duration": 100, "loop.watchdog": 1.5, "outputs.safe": SAFE, "control.gain": 0.5},
            {**served.table, "timeout": 0.3},
        )
        yield served


def rows(path="run.h5"):
    try:
        with open_recording(path) as log:
            return len(log)
    except InputError:
        return 0


def ending():
    with open_recording("run.h5") as log:
        return log.events[-1].detail.get("ended") if log.events else None


def keeper_of(child):
    return int(Path(f"/proc/{child.pid}/task/{child.pid}/children").read_text().split()[0])


def running(command=(*TDAS, "run", "exp.toml", "--out", "run.h5"), **options):
    return started(command, **options)


@posix_only
@pytest.mark.parametrize(("name", "times"), [("SIGINT", 1), ("SIGINT", 2), ("SIGTERM", 1), ("SIGHUP", 1)])
def test_signals(server, name, times):
    with running() as child:
        wait_for(lambda: rows() > 40)
        assert server.bench.levels[0] != SAFE
        for _ in range(times):
            child.send_signal(getattr(signal, name))
            time.sleep(0.002)
        _, errors = child.communicate(timeout=30)
    assert (child.returncode, server.bench.levels[0], ending()) == (128 + getattr(signal, name), SAFE, "interrupted")
    assert "Traceback" not in errors
    h5py.File("run.h5").close()


@posix_only
def test_ctrl_c_twice_in_mid_exchange(server):
    with running(
        (
            *TDAS,
            "run",
            "exp.toml",
            "--out",
            "run.h5",
            "--set",
            "instruments.box.timeout=60",
            "--set",
            "loop.watchdog=100",
        )
    ) as child:
        server.inject("silence", after=50)
        wait_for(lambda: server.device.readings > 50)
        for _ in range(2):
            child.send_signal(signal.SIGINT)
            time.sleep(0.1)
        assert child.wait(20) == 130
    assert (server.bench.levels[0], ending(), rows()) == (SAFE, "interrupted", 50)


@posix_only
@pytest.mark.parametrize(("name", "ended"), [("SIGKILL", "killed"), ("SIGSTOP", "hung")])
def test_the_keeper_takes_over_from_a_script_with_no_main_guard(server, name, ended):
    Path("script.py").write_text("from tdas.experiment import *\nrun(load_experiment('exp.toml'), 'run.h5')\n")
    with running((sys.executable, "script.py")) as child:
        wait_for(lambda: rows() > 40)
        child.send_signal(getattr(signal, name))
        assert (wait_for(ending), server.bench.levels[0]) == (ended, SAFE)
        child.send_signal(signal.SIGCONT)
        child.communicate(timeout=30)  # the keeper shares its stderr, so this waits until the log is closed
    assert server.bench.levels[0] == SAFE
    h5py.File("run.h5").close()


@linux_only
def test_a_dead_writer_ends_the_run(server):
    with running() as child:
        wait_for(lambda: rows() > 40)
        os.kill(keeper_of(child), signal.SIGKILL)
        assert "writer died" in child.communicate(timeout=30)[1]
    assert (child.returncode, server.bench.levels[0]) == (1, SAFE)


@linux_only
def test_a_full_disk_ends_the_run(server):
    import resource

    with running() as child:
        wait_for(lambda: rows() > 40)
        resource.prlimit(keeper_of(child), resource.RLIMIT_FSIZE, (1000, 1000))
        assert "Cannot write" in child.communicate(timeout=30)[1]
    assert (child.returncode, server.bench.levels[0]) == (1, SAFE)
    assert rows() > 40


@linux_only
@pytest.mark.parametrize("seed", range(4))
def test_a_kill_of_everything_loses_at_most_half_a_second(server, seed):
    with running() as child:
        wait_for(lambda: server.device.readings)
        keeper = keeper_of(child)
        time.sleep(random.Random(seed).uniform(0, 1.2))
        os.kill(keeper, signal.SIGKILL)
        child.kill()
        done = server.device.readings
    tdas("convert run.h5 whole.h5")
    with h5py.File("whole.h5") as file:
        assert done - 100 <= len(file["samples/time"]) <= done + 1
    assert tdas("replay run.h5")["max_difference"] == 0


def test_a_running_log_can_be_analysed_and_is_not_overwritten(server):
    with running():
        wait_for(lambda: rows() > 100)
        assert tdas("analyze run.h5")["segments"][0]["control"]
        tdas("run exp.toml --out run.h5", 2)
        before = rows()
        wait_for(lambda: rows() > before > 100)


class Jumpy(VirtualClock):
    """A clock that loses 17 ticks every second."""

    def wait(self, due):
        return super().wait(due + 0.085 * (round(due * 200) % 200 == 150))


def test_missed_ticks_are_skipped_counted_and_replayed():
    with Session(
        experiment({"control.start": 0.8}, initial=[1, 0]), "run.h5", options=SessionOptions(clock=Jumpy())
    ) as session:
        session.advance(3)
    with open_recording("run.h5") as log:
        assert session.result.missed == log.read("missed").sum() == 600 - len(log) == 51
        assert np.diff(log.time).min() == pytest.approx(0.005)  # no burst to catch up
    assert replay("run.h5").max_difference == 0


def functions(read, written, **loop):
    driver = FunctionDriver(read, written.append)
    return Experiment(
        Loop(**{"rate": 200, **loop}), {"f": driver}, [Input("f", "x")], [Output("f", "x", (-1, 1), safe=SAFE)]
    )


def test_an_exception_in_a_driver_or_in_the_users_code():
    written, values = [], iter(range(5))
    with pytest.raises(StopIteration), Session(functions(lambda: next(values), written), "run.h5") as session:
        session.advance(1)
    assert (written[-2:], ending()) == ([0, SAFE], "fault")
    with pytest.raises(KeyError), Session(functions(float, written)) as session, session.continuous():
        session.advance(0.02)
        assert written[-1] == 0
        raise KeyError
    assert written[-1] == SAFE


@posix_only
def test_a_stalled_writer_never_stalls_the_loop_and_losses_are_counted():
    with Session(functions(float, [], rate=1e6), "run.h5") as session:
        keeper = session.recorder.keeper._child
        keeper.send_signal(signal.SIGSTOP)
        while session.recorder.samples.written < session.recorder.samples.capacity + 1000:
            session.advance(0.2)
        keeper.send_signal(signal.SIGCONT)
    assert session.result.lost >= 1000
    assert rows() + session.result.lost == session.result.ticks


def test_a_slow_loop_sleeps():
    with Session(functions(float, [], rate=20)) as session:
        before = time.thread_time()
        session.advance(1)
        assert time.thread_time() - before < 0.3


def test_pinning_that_is_not_allowed_is_said_plainly():
    with pytest.warns(UserWarning, match="running"):
        assert run(functions(float, [], duration=0.05, cpu=4000), "run.h5").ended == "completed"


def test_stop_from_a_driver_ends_the_leg():
    with Session(functions(lambda: session.stop() or 0.0, [])) as session, pytest.raises(RunEnded):
        session.advance()
    assert session.result.ended == "stopped"
