import csv
import math
from pathlib import Path

import pytest
from helpers import experiment, slow, tdas

from tdas.experiment import analyze, run


def segments(changes=None, **circuit):
    run(experiment({"control.start": 2, **(changes or {})}, noise=1e-4, **circuit), "run.h5")
    return analyze("run.h5").segments


def test_a_true_plant_agrees():
    off, on = segments()
    assert (off.control, off.fit.trend, off.verdict) == (False, "growing", "agrees")
    assert (on.control, on.fit.trend, on.verdict) == (True, "decaying", "agrees")


@pytest.mark.parametrize(
    ("changes", "circuit", "cause", "value"),
    [
        ({"plant.growth_rate": 1.95}, {}, "growth rate", 1.5),
        slow({"plant.growth_rate": 1.05, "control.gain": 7}, {}, "growth rate", 1.5),
        slow({"plant.growth_rate": 1.95, "control.start": 0}, {"initial": [0.3, 0]}, "growth rate", 1.5),
        ({}, {"io_latency": 0.02}, "latency", 0.02),
        slow({"control.start": 0}, {"io_latency": 0.02, "initial": [0.3, 0]}, "latency", 0.02),
        slow({}, {"input_gain": 1.4}, "input gain", 1.4),
        slow({"control.start": 0}, {"input_gain": -1}, "input sign", -1),
        slow({"plant.frequency": "5.3 Hz"}, {}, "frequency", 31.416),
        ({"outputs.limits": [-0.05, 0.05]}, {"initial": [5, 0]}, "saturation", None),
    ],
)
def test_a_wrong_assumption_disagrees_and_is_named(changes, circuit, cause, value):
    on = segments(changes, **circuit)[-1]
    assert (on.verdict, on.cause.name) == ("disagrees", cause)
    assert on.cause.value == (value and pytest.approx(value, rel=0.05))


def test_without_a_plant_it_comes_from_the_free_stretch():
    off, on = segments({"plant": None})
    assert (off.verdict, off.predicted, on.verdict) == ("inconclusive", None, "agrees")


def test_a_limit_cycle_proves_nothing_and_the_decay_from_it_agrees():
    off, on = segments(
        {"loop.duration": 9, "outputs.limits": [-2, 2]}, amplitude=1.0, initial=[1, 0], bits=14, offset=0.3
    )
    assert (off.fit.trend, off.verdict, on.verdict) == ("steady", "inconclusive", "agrees")
    assert on.fit.window[0] > 2.5


def test_the_window_can_be_set_and_the_results_exported():
    segments()
    (segment,) = tdas("analyze run.h5 --from 3 --to 4500ms --csv out.csv")["segments"]
    assert segment["window"] == pytest.approx([3, 4.5], abs=0.02)
    with open("out.csv") as file:
        assert float(next(csv.DictReader(file))["measured_rate"]) == segment["measured"]["rate"]
    assert "runs from 0" in tdas("analyze run.h5 --from 50", 2)["error"]


def test_the_report_is_offline_and_keeps_text_as_text():
    Path("a.csv").write_text(
        "t (s),<script>$x^$</script>\n" + "".join(f"{n / 10},{(-0.9) ** (n // 4)}\n" for n in range(200))
    )
    run(experiment({"control.start": 2, "inputs.unit": "<b>$"}), "run.h5")
    for source in ("a.csv", "run.h5"):
        tdas(f"analyze {source} --report {source}.html")
        page = Path(f"{source}.html").read_text(encoding="utf-8")
        assert "data:image/svg" in page
        assert not any(text in page for text in ("<script", "<b>", "http://", "https://"))


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_a_decay_too_quick_to_resolve_is_no_disagreement(seed):
    changes = {"control.gain": 7, "control.start": 3, "outputs.limits": [-2, 2]}
    run(experiment(changes, amplitude=1.0, bits=8, noise=0.01, seed=seed), "run.h5")
    on = analyze("run.h5").segments[-1]
    assert on.verdict != "disagrees"
    assert abs(on.fit.measured.rate - on.predicted.rate) < 3 * on.fit.measured.rate_error


def test_a_circuit_held_at_the_converters_resolution_gives_no_measurement():
    (held,) = segments({"control.start": 0}, bits=8)
    assert (held.fit.measured, held.verdict) == (None, "inconclusive")


def test_growth_from_a_large_start_is_not_taken_for_a_beat():
    (off,) = segments({"control": None}, amplitude=1.0, initial=[0.17, 0], bits=10)
    mode = off.fit.measured
    assert abs(mode.exponent - (1.5 + 31.416j)) < 2.5 * math.hypot(mode.rate_error, mode.omega_error) < 0.6


def test_a_tolerance_is_a_share():
    segments({"plant.growth_rate": 1.6})
    assert [tdas(f"analyze run.h5 --tolerance {t}")["segments"][0]["verdict"] for t in ("10%", 0.03)] == [
        "agrees",
        "disagrees",
    ]
    assert "5%" in tdas("analyze run.h5 --tolerance 5", 2)["error"]


@pytest.mark.parametrize(("start", "noise"), [(0.3, 1e-4), slow(0.3, 1e-3), slow(0.5, 1e-3)])
def test_a_growth_that_starts_near_its_limit_cycle_is_extrapolated(start, noise):
    run(
        experiment({"loop.duration": 8, "control.start": 100}, amplitude=1.0, initial=[start, 0], noise=noise), "run.h5"
    )
    (free,) = analyze("run.h5").segments
    assert (free.verdict, free.fit.measured.rate) == ("agrees", pytest.approx(1.5, rel=0.05))
    assert any("extrapolated" in note for note in free.fit.notes)


def test_the_tail_of_a_slow_decay_is_not_blamed_on_a_nonlinearity():
    changes = {"control.gain": 1.55, "loop.duration": 6, "control.start": 0}
    run(experiment(changes, initial=[0.05, 0], noise=8e-3), "run.h5")
    (held,) = analyze("run.h5").segments
    assert (held.fit.motion, held.verdict, held.cause) == ("periodic", "agrees", None)
