import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import TDAS, experiment, posix_only, started, wait_for, write
from references import stepped_roots

from tdas.base import InputError
from tdas.drivers import Port
from tdas.drivers.conformance import CHECKS, Subject
from tdas.experiment import Session
from tdas.mock_instruments import Bench, MockServer

LIMITS = (-1.0, 1.0)


@pytest.fixture
def supply():
    instruments = pytest.importorskip("pymeasure.instruments")
    from pymeasure.adapters import FakeAdapter
    from pymeasure.instruments.validators import truncated_range

    class Supply(instruments.Instrument):
        level = instruments.Instrument.control("?", "%g", "", validator=truncated_range, values=LIMITS)
        probe = instruments.Instrument.measurement("?", "")
        held = "0"

        def write(self, command):
            self.held = self.held if command == "?" else command

        def read(self):
            return self.held

    return Supply(FakeAdapter(), "supply", includeSCPI=False)


def test_pymeasure_properties_conform(supply):
    from tdas.plugins.pymeasure import PyMeasureDriver

    for check in CHECKS:
        check(
            Subject(
                lambda: PyMeasureDriver(supply),
                [Port("probe")],
                [Port("level", limits=LIMITS)],
                lambda: [float(supply.held)],
            )
        )


@pytest.mark.parametrize(
    ("port", "words"),
    [
        (Port("levle"), "Did you mean 'level'"),
        (Port("probe"), "cannot be set"),
        (Port("level", limits=(-2, 2)), "refuse or change"),
    ],
)
def test_pymeasure_mistakes_are_caught_before_the_run(supply, port, words):
    from tdas.plugins.pymeasure import PyMeasureDriver

    with pytest.raises(InputError, match=words):
        PyMeasureDriver(supply).configure([], [port])


def test_the_limits_of_a_dynamic_property_are_those_of_the_model(supply):
    from pymeasure.instruments.validators import strict_range

    from tdas.plugins.pymeasure import PyMeasureDriver

    class Family(type(supply)):
        level = type(supply).control("?", "%g", "", validator=strict_range, values=(-10, 10), dynamic=True)

    class Small(Family):
        level_values = LIMITS

    wide = [Port("level", limits=(-5, 5))]
    PyMeasureDriver(Family(supply.adapter, "large", includeSCPI=False)).configure([], wide)
    with pytest.raises(InputError, match="refuse or change"):
        PyMeasureDriver(Small(supply.adapter, "small", includeSCPI=False)).configure([], wide)


def test_qcodes_parameters_conform_and_may_not_sleep():
    parameters = pytest.importorskip("qcodes.parameters")
    from tdas.plugins.qcodes import QcodesDriver

    level = parameters.ManualParameter("level", initial_value=0.0)
    for check in CHECKS:
        check(Subject(lambda: QcodesDriver(level), [Port("level")], [Port("level", limits=LIMITS)], lambda: [level()]))
    for name in ("step", "inter_delay"):
        slow = parameters.DelegateParameter("level", source=parameters.ManualParameter("source", **{name: 0.1}))
        with pytest.raises(InputError, match=f"source.{name}"):
            QcodesDriver(slow).configure([], [Port("level", limits=LIMITS)])


def test_qcodes_sweeps_the_gain_and_reads_the_decay_rate():
    dataset = pytest.importorskip("qcodes.dataset")
    from tdas.plugins.qcodes import FeedbackInstrument

    dataset.initialise_or_create_database_at("qcodes.db")
    dataset.load_or_create_experiment("test", "mock")
    feedback = FeedbackInstrument("feedback", experiment(noise=1e-4))
    try:
        data = dataset.do1d(feedback.gain, 0, 3, 2, 0, feedback.decay_rate, do_plot=False, show_progress=False)[0]
    finally:
        feedback.close()

    plant = experiment().stated_plant().plant
    expected = [1.5, stepped_roots(plant.a, plant.b, plant.c, 3, 0.1, 200)[0].real]
    assert data.get_parameter_data()["feedback_decay_rate"]["feedback_decay_rate"] == pytest.approx(expected, rel=0.05)


HOSTS = {
    "pymeasure": """
from pymeasure.experiment import Results, Worker
from tdas.plugins.pymeasure import FeedbackProcedure
worker = Worker(Results(FeedbackProcedure(experiment_file="exp.toml", gain=0.5, duration=100), "out.csv"))
worker.start()
worker.join(timeout=100)
""",
    "qcodes": """
from tdas.experiment import load_experiment
from tdas.plugins.qcodes import FeedbackInstrument
FeedbackInstrument("feedback", load_experiment("exp.toml")).decay_rate()
""",
}


@posix_only
@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.slow
def test_sigterm_is_safe_inside_a_host(host):
    pytest.importorskip(host)
    with MockServer(Bench("oscillator", initial=[1, 0])) as server:
        write({"outputs.safe": 0.25}, server.table)
        with started([sys.executable, "-c", HOSTS[host]]) as child:
            wait_for(lambda: server.device.readings > 30, 60)
            assert server.bench.levels[0] != 0.25
            child.send_signal(signal.SIGTERM)
            assert "process died" not in child.communicate(timeout=30)[1]  # the keeper had no need to step in
        assert server.bench.levels[0] == 0.25


@pytest.mark.slow
def test_another_package_adds_a_driver_and_a_profile():
    for folder in ("lab_box", "lab_box-1.dist-info"):  # laid out as pip would install it
        Path("site", folder).mkdir(parents=True)
    Path("site/lab_box-1.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: lab-box\nVersion: 1\n")
    Path("site/lab_box-1.dist-info/entry_points.txt").write_text(
        "[tdas.drivers]\nconstant = lab_box:Constant\n[tdas.profiles]\nlab-meter = lab_box:METER\n"
    )
    Path("site/lab_box/meter.toml").write_text('description = "The meter on the shelf"\n[[inputs]]\nread = "V?"\n')
    Path("site/lab_box/__init__.py").write_text("""
from pathlib import Path
from tdas.drivers import Driver
METER = Path(__file__).with_name("meter.toml")
class Constant(Driver):
    def __init__(self, level): self.level = level
    def open(self): return f"constant {self.level}"
    def read(self): return [self.level]
    def write(self, values): pass
""")

    def ask(*words):
        return json.loads(subprocess.check_output([*TDAS, *words, "--json"], env={**os.environ, "PYTHONPATH": "site"}))

    assert ask("list")["profiles"]["lab-meter"] == "The meter on the shelf"
    assert ask("check", write({}, {"driver": "constant", "level": 0.5}))["instruments"] == {"box": "constant 0.5"}


def test_the_fixture(tdas_rig):
    with Session(tdas_rig(initial=[0.5, 0]).experiment) as session:
        assert abs(session.acquire(4).input[-40:]).max() < 0.005
    served = tdas_rig(served=True)
    served.server.inject("nan", after=3)
    with Session(served.experiment) as session:
        session.advance(0.2)
    assert (session.result.bad, served.bench.levels[0]) == (1, 0)
