"""A stretch by its amplitude: the envelope against time, and the backbone, which is the exponent against amplitude.

These show a ring-down or a growth that no single exponential describes. For a linear oscillator the envelope would be
straight on a log axis, and both curves of the backbone would be level.
"""

import math
from typing import Any

import numpy as np

from tdas.analysis.comparison.results import Analysis, Segment
from tdas.analysis.measurement.free_modes.fitting import Fit
from tdas.analysis.presentation.figures import FITTED, LEGEND, MEASURED, labelled

Estimate = tuple[float, float]
"""A value and its standard error."""

_SHADE = "#edae49"
_DECADES = 6  # the most that a log axis spans
_WIDE_RANGE = 20  # amplitudes that span a larger ratio get a log axis, or the quiet ones would crowd together


def plot_enveloped_signal(ax: Any, analysis: Analysis, segment: Segment) -> None:
    """The main channel, with its envelope on either side of its mean."""
    assert segment.envelope
    inside = (analysis.outline["time"] >= segment.start) & (analysis.outline["time"] <= segment.stop)
    signal = analysis.outline["input"][inside, segment.analysed[segment.fit.channel].column]
    finite = np.isfinite(signal)
    ax.plot(analysis.outline["time"][inside][finite], signal[finite], color=MEASURED, linewidth=0.5, label="measured")
    time, level, _ = segment.envelope
    rest = signal[finite].mean() if finite.any() else 0.0
    ax.plot(time, rest + level, color=FITTED, linewidth=0.8, label="envelope")
    ax.plot(time, rest - level, color=FITTED, linewidth=0.8)
    ax.legend(**LEGEND)
    ax.set(xlabel="time (s)", ylabel=labelled("signal", segment.unit))


def plot_amplitude(ax: Any, segment: Segment) -> None:
    """The envelope on a log axis, shaded where the reported exponent holds."""
    assert segment.envelope and segment.fit.window
    time, level, _ = segment.envelope
    ax.semilogy(time, level, color=FITTED, linewidth=0.8, label="envelope")
    shade = {"color": _SHADE, "alpha": 0.25, "linewidth": 0}
    if segment.fit.amplitude_range:
        ax.axhspan(*segment.fit.amplitude_range, **shade, label="where the reported rate holds")
    else:
        ax.axvspan(*segment.fit.window, **shade, label="fitted window")
    if level.min() < level.max() / 10**_DECADES:
        ax.set_ylim(level.max() / 10**_DECADES, 3 * level.max())
    ax.legend(**LEGEND)
    ax.set(xlabel="time (s)", ylabel=labelled("amplitude", segment.unit))


def plot_backbone_rate(ax: Any, found: Fit, unit: str) -> None:
    """The rate against the amplitude."""
    assert found.backbone
    reported = (found.measured.rate, found.measured.rate_error) if found.measured else None
    _plot_against_amplitude(ax, found, [(point.rate, point.rate_error) for point in found.backbone], reported)
    ax.set(xlabel=labelled("amplitude", unit), ylabel="rate (1/s)")


def plot_backbone_frequency(ax: Any, found: Fit, unit: str) -> None:
    """The frequency against the amplitude."""
    assert found.backbone
    reported = (found.measured.frequency, found.measured.frequency_error) if found.measured else None
    values = [(point.omega / math.tau, point.omega_error / math.tau) for point in found.backbone]
    _plot_against_amplitude(ax, found, values, reported)
    ax.set(xlabel=labelled("amplitude", unit), ylabel="frequency (Hz)")


def _plot_against_amplitude(ax: Any, found: Fit, values: list[Estimate], reported: Estimate | None) -> None:
    """`values` has one entry for each point of the backbone."""
    assert found.backbone
    amplitudes = [point.amplitude for point in found.backbone]
    heights, errors = np.transpose(values)
    ax.errorbar(amplitudes, heights, 2 * errors, fmt="o-", color=MEASURED, lw=0.8, ms=3.5, label="backbone ± 2σ")
    if reported and found.amplitude_range:
        value, error = reported
        low, high = value - 2 * error, value + 2 * error
        ax.fill_between(found.amplitude_range, low, high, color=_SHADE, alpha=0.25, linewidth=0, label="reported ± 2σ")
        ax.plot(found.amplitude_range, [value, value], color=FITTED, linewidth=0.8)
    if max(amplitudes) > _WIDE_RANGE * min(amplitudes):
        ax.set_xscale("log")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(**LEGEND)
