import json
import math
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
from helpers import TDAS, posix_only, started, tdas, write
from references import CONTINUOUS, SAMPLED

FOCUS = f"--growth-rate 0.5 --frequency {math.pi}rad/s"
COMMANDS = ["demo", "init", "list", "check", "tune", "run", "sweep", "analyze", "replay", "convert", "watch"]


@pytest.mark.slow
def test_the_demo():
    printed = subprocess.run([*TDAS, "demo", "--out", "here", "--json"], capture_output=True, check=True).stdout
    off, on = json.loads(printed)["segments"]
    assert (off["trend"], on["trend"]) == ("growing", "decaying")
    with h5py.File("here/run.h5") as file:
        force, missed = abs(file["samples/output"][:, 0]), file["timing/missed"][:].sum()
    stalls = 3 * math.hypot(on["measured"]["rate_error"], on["predicted"]["rate_error"]) * (missed > 5)
    assert abs(on["measured"]["rate"] - on["predicted"]["rate"]) < -0.05 * on["predicted"]["rate"] + stalls
    assert force[-50:].max() < 0.01 * force.max()
    assert Path("here/report.html").stat().st_size > 10_000
    assert "never overwrites" in tdas("demo --out here", 2)["error"]


@pytest.mark.parametrize("command", [*COMMANDS, "spectrum", "domain", "design", "mock"])
def test_help(command, capsys):
    from tdas.cli.main import main

    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"tdas {command}" in capsys.readouterr().out


def test_help_imports_nothing_heavy():
    code = "import sys, tdas.cli.main; print(sorted({'numpy', 'scipy', 'h5py', 'pyvisa'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_spectrum_from_flags():
    single = tdas(f"spectrum {FOCUS} --coupling single --gain 1 --delay 800ms --latency 0.1 --cutoff 20rad/s")
    sampled = tdas(f"spectrum {FOCUS} --gain 0.3 --delay 1 --loop-rate 10 --io-latency 0.1")
    negative = tdas(f"spectrum {FOCUS} --gain -4e-1 --delay 1 --latency 1")
    leaders = [complex(found["roots"][0]["rate"], found["roots"][0]["omega"]) for found in (single, sampled, negative)]
    assert leaders == pytest.approx([CONTINUOUS[-1][-1][0], SAMPLED[3][-1], CONTINUOUS[7][-1][0]], abs=1e-8)


def test_a_file_and_flags_describe_the_same_model():
    flags = "--growth-rate 1.5 --frequency 5Hz --coupling single --loop-rate 200Hz"
    assert tdas(f"spectrum {write()} --gain 4") == tdas(f"spectrum {flags} --gain 4 --delay 0.1")


def test_domain_as_data_and_as_a_figure():
    for name in ("map.h5", "map.png", "map.csv"):
        tdas(f"domain {FOCUS} --gain -0.3:0.3:3 --delay 0:2:5 --out {name}")
    with h5py.File("map.h5") as file:
        assert (file["gain"][2], file["delay"][2], file["rate"].shape) == (0.3, 1, (3, 5))
        assert file["rate"][1:, 2] == pytest.approx([0.5, -0.147775936])
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    assert len(Path("map.csv").read_text().split()) == 16


def test_design_reports_both_settings_or_why_none_works():
    found = tdas(f"design {FOCUS}")
    assert (found["fastest"]["gain"], found["fastest"]["delay"]) == pytest.approx((0.405, 1.0), abs=1e-3)
    assert found["worst_rate"] < found["fastest"]["worst_rate"]
    assert tdas("design --set plant.a=[[1]] --set plant.b=[1] --set plant.c=[1]", 1)["reason"] == "odd number"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run missing.toml --out run.h5", "Cannot read"),
        ("run exp.toml --out run.csv", "End it in .h5"),
        ("run exp.toml --out nowhere/run.h5", "does not exist"),
        ("run exp.toml --out run.h5 --set gain", "table.key=value"),
        ("analyze exp.toml", "not a row of numbers"),
        ("analyze .", "Cannot read"),
        ("convert exp.toml out.xlsx", ".h5 or .csv"),
        ("spectrum --gain 1 --delay 1", "--growth-rate"),
        ("spectrum --growth-rate 1 --frequency 5 --gain 1 --delay 1", "needs a unit"),
        (f"spectrum {FOCUS}", "--gain"),
        (f"domain {FOCUS} --gain 1:2 --delay 1:2:3 --out map.h5", "LO:HI:N"),
        ("sweep exp.toml --gain 1 --delay 1us --out sweep.h5", "under one tick"),
        ("mock --profile keithly-2400 --port 0", "Did you mean"),
    ],
)
def test_mistakes_get_a_message(line, words):
    write()
    assert words in tdas(line, 2)["error"]


@posix_only
def test_mock_serves_what_it_prints():
    with started([*TDAS, "mock", "--port", "0", "--profile", "red-pitaya-slow", "--json"]) as child:
        box = json.loads(child.stdout.readline())["instruments"]["red-pitaya-slow"]
        wiring = {"inputs.channel": "AIN0", "outputs.channel": "AOUT0", "outputs.limits": [0, 1.8]}
        assert tdas(f"check {write(wiring, box)}")["instruments"]["box"].startswith("REDPITAYA")
        child.send_signal(signal.SIGINT)
        assert child.wait(10) == 0
