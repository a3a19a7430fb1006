"""The whole chain on the virtual clock: run, log, replay, analyse."""

import json
import math
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import experiment, slow, table, tdas, write
from references import SAMPLED, stepped_roots

from tdas.base import InputError
from tdas.experiment import Experiment, RunEnded, Session, analyze, replay, run

A = np.array([[0.5, math.pi], [-math.pi, 0.5]])


def focus_run(rate, io_latency, channels="xy", **control):
    plant = {"growth_rate": 0.5, "frequency": f"{math.pi} rad/s", "io_latency": io_latency}
    settings = {
        "loop": {"rate": rate, "duration": 30, "clock": "virtual"},
        "control": {"delay": 1, **control},
        "plant": plant,
        "instruments": {"focus": {"driver": "mock", "circuit": "focus", **plant}},
        "inputs": [{"instrument": "focus", "channel": name} for name in channels],
        "outputs": [{"instrument": "focus", "channel": name, "limits": [-1e9, 1e9]} for name in channels],
    }
    run(Experiment.from_table(settings), "run.h5")
    assert replay("run.h5").max_difference == 0
    (segment,) = analyze("run.h5").segments
    assert segment.verdict == "agrees"
    return segment.fit.measured


@pytest.mark.parametrize(("gain", "rate"), [slow(0, 0.5), slow(0.2, 0.123178904), slow(0.25, 0.0), (0.3, -0.147775936)])
def test_figure_1_of_the_paper(gain, rate):
    assert focus_run(1000, 0, gain=gain).rate == pytest.approx(rate, abs=1e-4)


@pytest.mark.parametrize(("rate", "io_latency", "gain", "memory", "expected"), SAMPLED)
@pytest.mark.slow
def test_sampled_reference_values(rate, io_latency, gain, memory, expected):
    assert focus_run(rate, io_latency, gain=gain, memory=memory).exponent == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("channels", "control"),
    [
        slow("x", {"gain": 1.0}),
        ("x", {"gain": 1.0, "delay": 0.83, "latency": 0.07, "cutoff": "20 rad/s", "memory": 0.2}),
        ("xy", {"gain": 0.4, "delay": 0.91, "phase": 0.3}),
        slow("xy", {"gain": 0.5}),
    ],
)
def test_other_couplings_and_settings(channels, control):
    b = np.eye(2)[:, : len(channels)]
    values = {"delay": 1, **control, **({"cutoff": 20.0} if "cutoff" in control else {})}
    expected = stepped_roots(A, b, b.T, rate=20, io_latency=0.02, **values)[0]
    assert focus_run(20, 0.02, channels, **control).rate == pytest.approx(expected.real, abs=1e-4)


def test_the_log_reads_with_plain_h5py():
    tdas(f"run {write({'outputs.offset': 0.5}, output_offset=0.5)} --out run.h5")
    with h5py.File("run.h5") as file:
        time, signal, output = (file["samples"][name] for name in ("time", "input", "output"))
        assert file.attrs["format_version"] == 1
        assert time[()] == pytest.approx(np.arange(1200) / 200)
        assert (time.attrs["units"], signal.attrs["units"], list(output.attrs["channels"])) == ("s", "V", ["x"])
        assert output[20:, 0] == pytest.approx(0.5 - 3 * (signal[20:, 0] - signal[:-20, 0]))
        entry = file[file.attrs["default"]]
        plotted = entry[entry.attrs["default"]]
        assert (plotted.attrs["NX_class"], plotted[plotted.attrs["signal"]].shape) == ("NXdata", (1200,))
        assert file["experiment_text"][()].decode() == Path("exp.toml").read_text()
        assert json.loads(file["instruments"][()]) == {"box": "tdas mock oscillator"}


def test_a_seed_makes_a_run_reproducible():
    def readings(seed):
        with Session(experiment(noise=0.01, circuit_noise=0.01, seed=seed)) as session:
            return session.acquire(1).input

    assert (readings(1) == readings(1)).all()
    assert (readings(1) != readings(2)).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"inputs.trip": [-0.5, 0.5]}, "trip range"),
        ({"outputs.limits": [-0.01, 0.01], "outputs.max_saturation": "50 ms"}, "sat at its limit"),
    ],
)
def test_trips_end_the_run(changes, words):
    with pytest.raises(RunEnded, match=words) as ending:
        run(experiment({"control.gain": -3, **changes}), "run.h5")
    assert (ending.value.result.ended, ending.value.result.safe) == ("tripped", True)


@pytest.mark.parametrize(
    "line",
    [
        "run exp.toml --out {}",
        "init {}",
        "convert exp.toml {}",
        "tune exp.toml --out {}",
        "sweep exp.toml --gain 1 --delay 0.1 --out {}",
    ],
)
def test_nothing_is_overwritten(line):
    write()
    Path("precious.h5").write_text("data")
    assert "never overwrites" in tdas(line.format("precious.h5"), 2)["error"]
    assert Path("precious.h5").read_text() == "data"


def test_a_real_instrument_cannot_run_on_the_virtual_clock():
    box = {"driver": "scpi", "resource": "TCPIP::127.0.0.1::9::SOCKET", "profile": "generic"}
    with pytest.raises(InputError, match="real time"):
        Session(Experiment.from_table(table({"loop.clock": "virtual"}, box)))
