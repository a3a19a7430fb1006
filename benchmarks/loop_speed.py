"""The cost of a tick and the keeping of time, each beside its yardstick in the same run."""

import math
import socket
import statistics
import tempfile
import time
import types
import uuid
from pathlib import Path

import pyvisa
from pymeasure.adapters import FakeAdapter
from pymeasure.experiment import Procedure, Results, Worker
from pymeasure.instruments import Instrument
from simple_pid import PID

from tdas.controller import Control, Input, Output
from tdas.controller.clock import WallClock
from tdas.drivers import Driver
from tdas.experiment import Experiment, Loop, Session
from tdas.experiment.running.session import SessionOptions
from tdas.mock_instruments import serve_apart

ROUNDS = 7


class Null(Driver):
    simulated = True

    def open(self):
        return "null"

    def read(self):
        return (0.1,)

    def write(self, values):
        pass


class Hasty(WallClock):
    """Takes every time stamp as the wall clock does, but never waits and is never late."""

    def wait(self, due):
        self.now()
        return due


def session(instrument, rate, clock=None, channels=("x", "x"), limits=(-1, 1)):
    control = Control(1.0, 50.3 / rate, cutoff=rate / 5)
    experiment = Experiment(
        Loop(rate), {"it": instrument}, [Input("it", channels[0])], [Output("it", channels[1], limits)], control
    )
    return Session(experiment, Path(folder, f"{uuid.uuid4()}.h5"), options=SessionOptions(clock=clock))


def our_tick(instrument, ticks):
    with session(instrument, 1e7, Hasty()) as running:  # a rate that it never gets ahead of
        running.advance(100 / 1e7)
        start = time.perf_counter()
        with running.continuous():
            running.engine.origin -= 1e3
            running.advance(ticks / 1e7)
            seconds = time.perf_counter() - start
    assert running.result.ticks >= ticks and not running.result.lost
    return seconds / ticks


def pid_call(calls=200_000):
    pid = PID(1, 0.1, 0.05, setpoint=1, sample_time=None, output_limits=(-1, 1))
    start = time.perf_counter()
    for _ in range(calls):
        pid(0.1)
    return (time.perf_counter() - start) / calls


class NullInstrument(Instrument):
    """PyMeasure's way to read and write, with no I/O behind it."""

    level = Instrument.control("MEAS?", "SOUR %g", "A level.")

    def write(self, command):
        pass

    def read(self):
        return "0.1"


class Plain(Procedure):
    DATA_COLUMNS = ["time", "input", "output"]  # noqa: RUF012

    def execute(self):
        start = time.perf_counter()
        for _ in range(5000):
            reading = self.instrument.level
            self.instrument.level = -reading
            self.emit("results", {"time": time.perf_counter(), "input": reading, "output": -reading})
        self.seconds = (time.perf_counter() - start) / 5000


def pymeasure_tick(instrument):
    procedure = Plain()
    procedure.instrument = instrument
    worker = Worker(Results(procedure, str(Path(folder, f"{uuid.uuid4()}.csv"))))
    worker.start()
    worker.join(timeout=60)
    return procedure.seconds


def our_misses(rate=50e3, seconds=2.0, instrument=None, **wiring):
    with session(instrument or {"driver": "mock", "circuit": "focus", "growth_rate": -1}, rate, **wiring) as running:
        running.advance(seconds)
    return running.result.missed / (rate * seconds)


def bare_misses(rate=50e3, seconds=2.0):
    """A spin loop that does nothing, with the same rule for a miss."""
    now, tick, missed = time.perf_counter, 0, 0
    origin = now()
    while tick < rate * seconds:
        due = origin + tick / rate
        while (moment := now()) < due:
            pass
        late = round((moment - due) * rate) if moment - due >= 1 / rate else 0
        tick, missed = tick + (late or 1), missed + late
    return missed / (rate * seconds)


def bare_exchange(resource, count=4000):
    box = pyvisa.ResourceManager("@py").open_resource(resource, read_termination="\n", write_termination="\n")
    box.visalib.sessions[box.session].interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    start = time.perf_counter()
    for _ in range(count):
        box.write(f"SOUR x,{math.tanh(float(box.query('MEAS? x'))):.9g}")
    seconds = time.perf_counter() - start
    box.close()
    return seconds / count


def medians(*measurements):
    """Taken in turns, so that a busy spell of the machine hits all alike."""
    return map(statistics.median, zip(*([measure() for measure in measurements] for _ in range(ROUNDS)), strict=True))


with tempfile.TemporaryDirectory() as folder:
    ours, pid, step, emit = medians(
        lambda: our_tick(Null(), 200_000),
        pid_call,
        lambda: pymeasure_tick(NullInstrument(FakeAdapter(), "null", includeSCPI=False)),
        lambda: pymeasure_tick(types.SimpleNamespace(level=0.1)),
    )
    print(f"tick {ours * 1e6:.2f} µs = {ours / pid:.2f} calls of simple-pid")
    print(f"  = 1/{step / ours:.1f} of PyMeasure's read, write and emit = 1/{emit / ours:.1f} of its emit alone")
    ours, bare = medians(our_misses, bare_misses)
    print(f"missed at 50 kHz: {ours:.3%}; a bare spin loop {bare:.3%}; allowed {2 * bare + 0.002:.3%}")
    with serve_apart(circuit="focus", growth_rate=-1) as box:
        ours, bare = medians(lambda: our_tick(box, 4000), lambda: bare_exchange(box["resource"]))
    print(f"SCPI tick {ours * 1e6:.0f} µs = {ours / bare:.2f} of bare pyvisa")
    with serve_apart("red-pitaya-slow", circuit="focus", growth_rate=-1) as box:
        missed = our_misses(500, 10, box, channels=("AIN0", "AOUT0"), limits=(0, 1.8))
    print(f"Red Pitaya mock at 500 Hz: {missed:.2%} missed")
