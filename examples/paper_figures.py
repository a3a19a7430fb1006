"""Redraw the nine figures of Hövel and Schöll's paper on the control of unstable steady states, into a folder."""

import math
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tdas.analysis import Model, Plant, closed_forms, domain, minimal_gain, spectrum
from tdas.analysis.figures import plot_domain
from tdas.controller import Control, Input, Output
from tdas.experiment import Experiment, Loop, Session

FOCUS = Plant.focus(0.5, math.pi)
DELAYS = np.linspace(0.02, 6, 300)
STYLES = ("-", "--", ":", "-.")
RATE = "largest Re Λ"


def trajectory(gain, seconds=20):
    """The real loop on the mock focus. At 100 Hz it is close to the continuous one."""
    circuit = {"driver": "mock", "circuit": "focus", "growth_rate": 0.5, "frequency": "0.5 Hz"}
    inputs = [Input("focus", name) for name in "xy"]
    outputs = [Output("focus", name, (-1e9, 1e9)) for name in "xy"]
    with Session(
        Experiment(Loop(100, clock="virtual"), {"focus": circuit}, inputs, outputs, Control(gain, 1.0))
    ) as session:
        return session.acquire(seconds)


def cuts(ax, cases):
    for (label, model, gain), style in zip(cases, STYLES, strict=False):
        ax.plot(DELAYS, domain(model, [gain], DELAYS).rate[0], style, label=label)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="delay τ", ylabel=RATE)
    ax.legend(loc="lower right", fontsize=8)


def domains(axes, cases):
    for ax, (growth, label, options) in zip(axes.flat, cases, strict=True):
        model = Model(Plant.focus(growth, math.pi), **options)
        plot_domain(ax, domain(model, np.linspace(0, 2, 100), DELAYS[::2]))
        ax.set_title(f"λ = {growth}{label}")


def figure_1(figure):
    for ax, gain in zip(figure.subplots(2, 2).flat, (0, 0.2, 0.25, 0.3), strict=True):
        ax.plot(*trajectory(gain).input.T, linewidth=0.8)
        ax.set(title=f"K = {gain}", xlabel="x", ylabel="y")


def figure_2(figure):
    above, below = figure.subplots(2)
    for delay in DELAYS[15::5]:
        lower = [root.real for root in spectrum(Model(FOCUS), 0.3, delay, 3).roots[1:]]
        above.plot([delay] * len(lower), lower, ".", color="C2", markersize=2)
    cuts(above, [(f"K = {gain}", Model(FOCUS), gain) for gain in (0.2, 0.25, 0.3)])
    above.set_ylim(-1, 0.6)
    run = trajectory(0.3)
    below.plot(run.time, run.input[:, 0], label="x(t)")
    below.plot(run.time[100:], run.input[:-100, 0], "--", label="x(t − τ)")
    below.set(xlabel="t", ylabel="x")
    below.legend()


def figure_3(figure):
    domains(figure.subplots(2), [(0.5, "", {}), (0.1, "", {})])


def figure_4(figure):
    cuts(figure.subplots(), [(f"δ = {latency}", Model(FOCUS, latency), 0.3) for latency in (0, 0.1, 0.2, 0.3)])


def figure_5(figure):
    ax, ratios = figure.subplots(), np.linspace(0, 2, 801)
    gains = np.array([closed_forms.boundary_gain_with_latency(0.5, ratio) for ratio in ratios])
    ax.plot(ratios, np.where(np.abs(gains) < 3, gains, np.nan), label="the paper's formula")
    ax.fill_between(ratios, np.clip(gains, -2, 2), 2 * np.sign(gains), alpha=0.15, linewidth=0)
    latencies = (0.1, 0.2, 0.3)
    minima = [minimal_gain(Model(FOCUS, latency)) for latency in latencies]
    ax.plot(
        [latency / delay for latency, (_, delay) in zip(latencies, minima, strict=True)],
        [gain for gain, _ in minima],
        "o",
        label="true minimum, δ = 0.1, 0.2, 0.3",
    )
    ax.set(xlabel="δ / τ", ylabel="gain K", ylim=(-2, 2))
    ax.legend()


def figure_6(figure):
    domains(figure.subplots(2, 2), [(g, f", δ = {d}", {"latency": d}) for g in (0.5, 0.1) for d in (0.1, 0.3)])


def figure_7(figure):
    ax, cutoffs, some = figure.subplots(), np.linspace(2.5, 20, 200), (4, 7, 10, 18)
    gains = [closed_forms.boundary_gain_with_filter(0.5, math.pi, cutoff) for cutoff in cutoffs]
    ax.plot(cutoffs, gains, label="the paper's formula")
    ax.fill_between(cutoffs, gains, 0.9, alpha=0.15, linewidth=0)
    ax.plot(some, [minimal_gain(Model(FOCUS, cutoff=cutoff))[0] for cutoff in some], "o", label="true minimum")
    ax.set(xlabel="cut-off α", ylabel="gain K", ylim=(0.2, 0.9))
    ax.legend()


def figure_8(figure):
    cuts(figure.subplots(), [(f"α = {cutoff}", Model(FOCUS, cutoff=cutoff), 0.3) for cutoff in (1000, 10, 7, 4)])


def figure_9(figure):
    domains(figure.subplots(2, 2), [(g, f", α = {a}", {"cutoff": a}) for g in (0.5, 0.1) for a in (1000, 7)])


folder = Path(sys.argv[1] if sys.argv[1:] else "paper-figures")
folder.mkdir()
for draw in (figure_1, figure_2, figure_3, figure_4, figure_5, figure_6, figure_7, figure_8, figure_9):
    picture = Figure((7.5, 5.2), layout="constrained")
    draw(picture)
    picture.savefig(folder / f"{draw.__name__}.png", dpi=90)
    print(folder / f"{draw.__name__}.png")
