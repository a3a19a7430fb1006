"""One stretch from near by: its transient with the fit and the predicted slope, or its orbit."""

from typing import Any

import numpy as np

from tdas.analysis.comparison.results import Segment
from tdas.analysis.presentation.figures import FITTED, LEGEND, MEASURED, PREDICTED, labelled

_DECADES = 6  # the most that a log axis spans


def plot_fit(ax: Any, segment: Segment, unit: str) -> None:
    """The samples in the fitted window, and the fit."""
    assert segment.close_up
    time, signal, fitted = segment.close_up
    ax.plot(time, signal, ".", color=MEASURED, markersize=2.5, label="measured")
    ax.plot(time, fitted, color=FITTED, linewidth=0.8, label="fit")
    ax.legend(**LEGEND)
    ax.set(xlabel="time (s)", ylabel=labelled("signal", unit))


def plot_residual(ax: Any, segment: Segment, unit: str) -> None:
    """What the fit leaves."""
    assert segment.close_up
    time, signal, fitted = segment.close_up
    ax.plot(time, signal - fitted, ".", color=MEASURED, markersize=2.5)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="time (s)", ylabel=labelled("residual", unit))


def plot_slope(ax: Any, segment: Segment, unit: str) -> None:
    """The signal's distance from rest on a log axis, with the predicted slope laid on its peaks."""
    assert segment.close_up and segment.fit.measured
    time, signal, fitted = segment.close_up
    rate, quiet = segment.fit.measured.rate, max(len(time) // 4, 1)
    rest = np.median(fitted[-quiet:] if rate < 0 else fitted[:quiet])
    size, noise = np.abs(signal - rest), float(np.std(signal - fitted))
    ax.semilogy(time, size, color=MEASURED, linewidth=0.8, label="measured")
    _lay_slope(ax, time, np.abs(fitted - rest), noise, segment.predicted.rate if segment.predicted else None)
    ax.set_ylim(max(noise / 3, size.max() / 10**_DECADES, 1e-300), 3 * size.max() + 2e-300)
    ax.legend(**LEGEND)
    ax.set(xlabel="time (s)", ylabel=labelled("|signal − rest|", unit))


def _lay_slope(ax: Any, time: Any, size: Any, noise: float, rate: float | None) -> None:
    """Through the highest points of the part that is clear of the noise, and not yet loud."""
    clear = np.flatnonzero(size > min(max(8 * noise, size.max() / 300), size.max() / 2))
    if rate is None or not len(clear):
        return
    middle = time[clear].mean()
    shape = np.exp(np.clip(rate * (time - middle), -50, 50))
    quiet = clear[len(clear) // 3 :] if rate < 0 else clear[: len(clear) * 2 // 3 + 1]
    ax.semilogy(time, shape * np.percentile((size / shape)[quiet], 95), "--", color=PREDICTED, label="predicted slope")


def plot_portrait(ax: Any, segment: Segment, unit: str) -> None:
    """The motion in a delay portrait, and on it the orbit that is held."""
    if segment.portrait is not None:
        ax.plot(*segment.portrait, color="0.7", linewidth=0.4, label="before" if segment.orbit else "chaos")
    if segment.orbit and segment.orbit.approach.period:
        ax.plot(*segment.orbit.portrait, color=MEASURED, linewidth=1.8, label="the orbit")
    ax.legend(**LEGEND)
    ax.set(xlabel=labelled("y(t)", unit), ylabel=labelled("y(t − T/4)", unit))


def plot_approach(ax: Any, segment: Segment) -> None:
    """How the difference between successive periods, and with it the force, dies away."""
    assert segment.orbit
    (time, mismatch), (start, stop) = segment.orbit.approach.mismatch, segment.orbit.approach.window
    ax.semilogy(time, mismatch, ".-", color=MEASURED, linewidth=0.6, markersize=3, label="measured")
    limits, near = ax.get_ylim(), (time >= start) & (time <= stop)
    rate = segment.predicted.rate if segment.predicted else None
    _lay_slope(ax, time[near], mismatch[near], float(mismatch.min()), rate)
    ax.set_ylim(limits)
    ax.legend(**LEGEND)
    ax.set(xlabel="time (s)", ylabel="rms of y(t) − y(t − T), over that of y")
