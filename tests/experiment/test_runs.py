"""The whole chain on the virtual clock: run, log, replay, analyse."""

import json
import math
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import experiment, table, tdas, write
from references import SAMPLED, stepped_roots

from tdas.base import InputError
from tdas.experiment import Experiment, RunEnded, Session, analyze, replay, run
from tdas.records import open_recording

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


@pytest.mark.parametrize(("gain", "rate"), [(0, 0.5), (0.2, 0.123178904), (0.25, 0.0), (0.3, -0.147775936)])
def test_figure_1_of_the_paper(gain, rate):
    assert focus_run(1000, 0, gain=gain).rate == pytest.approx(rate, abs=1e-4)


@pytest.mark.parametrize(("rate", "io_latency", "gain", "memory", "expected"), SAMPLED)
def test_sampled_reference_values(rate, io_latency, gain, memory, expected):
    assert focus_run(rate, io_latency, gain=gain, memory=memory).exponent == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("channels", "control"),
    [
        ("x", {"gain": 1.0}),
        ("x", {"gain": 1.0, "delay": 0.83, "latency": 0.07, "cutoff": "20 rad/s", "memory": 0.2}),
        ("xy", {"gain": 0.4, "delay": 0.91, "phase": 0.3}),
        ("xy", {"gain": 0.5}),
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


def test_replay_is_exact_through_retuning_and_pauses():
    changes = {"control.start": 0.5, "outputs.slew": 3.0, "changes": [{"at": 1.2, "cutoff": "30 Hz", "memory": 0.3}]}
    with Session(experiment(changes, noise=0.01, bits=10, initial=[1, 0]), "run.h5") as session:
        session.advance(1.5)
        session.retune(gain=4.0, delay="93 ms")
        session.retune(at=2.5, enabled=False)
        session.advance(1.5)
    with open_recording("run.h5") as log:
        assert [event.time for event in log.events if event.kind == "control"] == [0, 0.5, 1.2, 1.5, 2.5]
        assert np.ptp(log.output) > 0.1
    assert tdas("replay run.h5")["max_difference"] == 0


def test_replay_with_other_settings_is_open_loop():
    run(experiment({"control.start": 1}), "run.h5")
    assert tdas("replay run.h5 --set control.gain=1.5 --out half.h5")["max_difference"] > 0
    with open_recording("run.h5") as first, open_recording("half.h5") as second:
        assert (second.input == first.input).all()
        assert second.output == pytest.approx(first.output / 2)
    assert "open-loop" in tdas("analyze half.h5", 2)["error"]


def test_replay_notices_an_altered_log():
    run(experiment(), "run.h5")
    with h5py.File("run.h5", "r+") as file:
        file["samples/output"][700] += 1e-6
    assert tdas("replay run.h5", 1)["max_difference"] == pytest.approx(1e-6)


def test_a_capture_replays_with_given_settings():
    Path("scope.csv").write_text("time (ms),CH1 (V)\n" + "".join(f"{n},{n * n}\n" for n in range(9)))
    tdas("replay scope.csv --set control.gain=2 --set control.delay=1ms --out force.h5")
    with open_recording("force.h5") as log:
        assert log.output[1:, 0] == pytest.approx([-2 * (2 * n - 1) for n in range(1, 9)])
    assert "--set control.gain" in tdas("replay scope.csv", 2)["error"]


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
    ("changes", "words"),
    [
        ({"control.gian": 1}, "Did you mean 'gain'"),
        ({"instruments.box.nosie": 1}, "Did you mean 'noise'"),
        ({"control.delay": "5 V"}, "wrong unit"),
        ({"control.delay": "1 ms"}, "under one tick"),
        ({"control.cutoff": 80}, "needs a unit"),
        ({"plant.frequency": 5}, "needs a unit"),
        ({"control.memory": 1}, "between -1 and 1"),
        ({"control.phase": 0.2}, "two inputs"),
        ({"control.gain": math.nan}, "finite"),
        ({"outputs.safe": 9}, "outside its limits"),
        ({"outputs.limits": [1, -1]}, "low below high"),
        ({"inputs.channel": "q"}, "Unknown input channel"),
        ({"inputs.instrument": "bax"}, "Did you mean 'box'"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(changes, words):
    assert words in tdas(f"run {write(changes)} --out run.h5", 2)["error"]
    assert not Path("run.h5").exists()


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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_experiment_file_survives_a_windows_editor(encoding):
    text = Path(write({"control.delay": "100000 µs"})).read_text(encoding="utf-8")
    Path("windows.toml").write_bytes(f"# Größe\n{text}".replace("\n", "\r\n").encode(encoding))
    assert tdas("spectrum windows.toml") == tdas(f"spectrum {write()}")


def test_a_real_instrument_cannot_run_on_the_virtual_clock():
    box = {"driver": "scpi", "resource": "TCPIP::127.0.0.1::9::SOCKET", "profile": "generic"}
    with pytest.raises(InputError, match="real time"):
        Session(Experiment.from_table(table({"loop.clock": "virtual"}, box)))
