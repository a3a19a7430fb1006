"""What is said and drawn beside a measured rate."""

import csv
import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest

from tdas.analysis.comparison import compare
from tdas.analysis.comparison.results import Segment
from tdas.analysis.comparison.verdict import Prediction, judge
from tdas.analysis.measurement.free_modes.backbone import BackbonePoint
from tdas.analysis.measurement.free_modes.fitting import Fit
from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.presentation.figures import new_figure
from tdas.analysis.presentation.sheets import sheets
from tdas.controller.settings import Control
from tdas.experiment import analyze

TIME = np.arange(1500) / 100
RING = np.exp(-0.25 * TIME) * np.cos(4 * math.pi * TIME) + np.random.default_rng(1).normal(0, 1e-3, len(TIME))
MODE = Mode(rate=-0.25, rate_error=0.01, omega=4 * math.pi, omega_error=0.02, amplitude=1.0, share=1.0)
BACKBONE = (BackbonePoint(0.9, -0.3, 12.0), BackbonePoint(0.5, -0.25, 12.5), BackbonePoint(0.1, -0.2, 13.0))


def capture(**columns):
    rows = np.column_stack([TIME, *columns.values()])
    lines = [",".join("" if math.isnan(cell) else f"{cell:.7g}" for cell in row) for row in rows]
    Path("a.csv").write_text("\n".join([",".join(["t (s)", *columns]), *lines]), encoding="utf-8")
    return "a.csv"


def test_a_mode_gives_back_the_oscillator_that_has_it():
    natural, ratio = 10.0, 0.3
    root = np.roots([1, 2 * ratio * natural, natural**2])[0]
    mode = dataclasses.replace(MODE, rate=root.real, omega=abs(root.imag))
    assert (mode.damping_ratio, mode.quality_factor) == pytest.approx((ratio, 1 / 0.6))
    assert (mode.time_constant, mode.frequency) == pytest.approx((1 / 3, math.sqrt(91) / math.tau))


@pytest.mark.parametrize("name", ["frequency", "quality_factor", "damping_ratio", "time_constant"])
def test_the_errors_match_the_scatter_of_drawn_exponents(name):
    mode = dataclasses.replace(MODE, rate=-3.0, rate_error=0.03, omega=4.0, omega_error=0.06)
    drawn = np.random.default_rng(2).normal([-3, 4], [0.03, 0.06], (2000, 2))
    values = [getattr(dataclasses.replace(mode, rate=rate, omega=omega), name) for rate, omega in drawn]
    assert getattr(mode, f"{name}_error") == pytest.approx(np.std(values), rel=0.05)


@pytest.mark.parametrize(("change", "time_constant"), [({"rate": 0.5}, 2), ({"omega": 0}, 4), ({"rate": -0.01}, None)])
def test_only_a_clear_ring_down_has_a_quality_factor(change, time_constant):
    mode = dataclasses.replace(MODE, **change)
    assert (mode.quality_factor, mode.quality_factor_error, mode.damping_ratio) == (None, None, None)
    assert mode.time_constant == time_constant


def test_the_text_gives_q_only_for_a_free_decay():
    free = Segment(0, 1, None, Fit("decaying", MODE))
    assert "frequency 2.0000 ± 0.0032 Hz, Q 25.1 ± 1.0" in str(free)
    assert "Hz" not in str(dataclasses.replace(free, settings=Control(1.0, 0.1)))
    assert dataclasses.replace(free, fit=Fit("steady", MODE)).derived_text == "frequency 2.0000 ± 0.0032 Hz"


def test_only_a_small_signal_exponent_is_judged():
    for rate, verdict in ((-0.25, "agrees"), (-1.0, "disagrees")):
        predicted = Prediction(rate, 0.0, MODE.omega, 0.0, ())
        assert judge(Fit("decaying", MODE), predicted, rate, 0.03)[0] == verdict
        assert judge(Fit("decaying", MODE, is_small_signal=False), predicted, rate, 0.03)[0] == "inconclusive"


def test_a_sparse_channel_costs_the_other_no_rows():
    slow = np.where(np.arange(len(TIME)) % 100 == 0, 20 + TIME, np.nan)
    analysis = analyze(capture(slow=slow, swing=RING))
    (row,) = analysis.summary()["segments"]
    assert (row["channels"], row["backbone"]) == (["swing"], None)
    assert (row["time_constant"], row["frequency"]) == pytest.approx((4, 2), rel=0.01)
    assert "channel swing" in str(analysis) and "Channel slow was left out" in str(analysis)
    analysis.write_csv("out.csv")
    with open("out.csv") as file:
        assert float(next(csv.DictReader(file))["quality_factor"]) == pytest.approx(8 * math.pi, rel=0.01)


def test_a_sparse_channel_is_fitted_if_no_other_moves():
    path = capture(level=np.ones(len(TIME)), swing=np.where(np.arange(len(TIME)) % 4 == 0, RING, np.nan))
    for channels in (None, "swing"):
        (segment,) = analyze(path, channels=channels).segments
        assert segment.fit.measured.rate == pytest.approx(-0.25, rel=0.01)


def test_a_backbone_is_exported_and_drawn_with_the_signal(monkeypatch):
    found = Fit(
        "decaying",
        MODE,
        window=(0.0, 14.0),
        channels=(0,),
        backbone=BACKBONE,
        amplitude_range=(0.1, 0.9),
        is_small_signal=False,
        others=((1, dataclasses.replace(MODE, rate=-0.5)),),
    )
    monkeypatch.setattr(compare, "fit", lambda *_, **__: found)
    analysis = analyze(capture(unused=TIME**2, height=RING**2, swing=RING), channels=["swing", "height"])
    (row,) = analysis.summary()["segments"]
    assert (row["channels"], row["amplitude_range"]) == (["swing"], (0.1, 0.9))
    assert row["backbone"][0] == {"amplitude": 0.9, "rate": -0.3, "omega": 12.0}
    assert any("height has rate -0.500" in note and "--channel" in note for note in row["notes"])

    panels = {sheet.name: sheet.panels for sheet in sheets(analysis)}
    axes = new_figure(8, 4).subplots(1, 4)
    for ax, panel in zip(axes, [*panels["stretch-1"], *panels["backbone-1"]], strict=True):
        panel(ax)
    signal, (time, level), rates, frequencies = (ax.lines[0].get_xydata().T for ax in axes)
    assert signal[1] == pytest.approx(RING, abs=1e-6)
    assert level == pytest.approx(np.exp(-0.25 * time), rel=0.08)
    assert rates.tolist() == [[0.9, 0.5, 0.1], [-0.3, -0.25, -0.2]]
    assert frequencies[1] == pytest.approx(np.array([12, 12.5, 13]) / math.tau)
