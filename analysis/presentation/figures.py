"""Figures. Each function draws on the matplotlib axes that it is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdas.analysis.comparison.results import Analysis, Segment
from tdas.analysis.prediction.spectrum import Domain, domain, leading_exponent
from tdas.base.files import PathLike, new_file

MEASURED, PREDICTED, FITTED = "#1f6fb2", "#d1495b", "#222222"
GAIN = "gain K (force per unit of signal)"
LEGEND = {
    "fontsize": 8,
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "ncols": 4,
    "frameon": False,
    "borderaxespad": 0.1,
}


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no display and leaves pyplot alone."""
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def save_figure(figure: Any, path: PathLike, *, replace: bool = False) -> None:
    """Write a new file, in the format that its name implies."""
    with new_file(path, supersede=replace) as scratch:
        figure.savefig(scratch, dpi=130)


def labelled(name: str, unit: str) -> str:
    """An axis label."""
    return f"{name} ({plain(unit) or 'as recorded'})"


def plain(text: str) -> str:
    """A user's text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def plot_signal(ax: Any, analysis: Analysis, side: str = "input") -> None:
    """The readings, shaded where control is on. `side` may be "output", or "force": that less its offset."""
    header, side = analysis.header, side if side in analysis.outline else "output"
    names, units = (
        (header.input_names, header.input_units) if side == "input" else (header.output_names, header.output_units)
    )
    lines = ax.plot(analysis.outline["time"], analysis.outline[side], linewidth=0.7)
    labels = [plain(name) for name in names]
    closed = [segment for segment in analysis.segments if segment.control][:300]
    shades = [ax.axvspan(s.start, s.stop, color="#66a182", alpha=0.15, linewidth=0) for s in closed]
    ax.legend(lines + shades[:1], labels + ["control on"] * bool(shades), **LEGEND)
    unit = ", ".join(dict.fromkeys(filter(None, units)))
    ax.set(xlabel="time (s)", ylabel=labelled("signal" if side == "input" else side, unit))
    ax.margins(x=0)


def plot_envelope(ax: Any, segments: Sequence[Segment]) -> None:
    """The amplitude on a log axis, with the fitted windows and the predicted slopes."""
    drawn: dict[str, Any] = {}
    for segment in segments:
        if segment.envelope and segment.fit.window:
            time, level, fitted = segment.envelope
            (drawn["measured"],) = ax.semilogy(time, level, color=MEASURED, linewidth=1.8, alpha=0.6)
            if np.isfinite(fitted).any():
                (drawn["fit"],) = ax.semilogy(time, fitted, color=FITTED, linewidth=0.8)
            drawn["fitted window"] = ax.axvspan(*segment.fit.window, color="#edae49", alpha=0.15, linewidth=0)
    envelopes = [segment.envelope for segment in segments if segment.envelope]
    faintest = min((np.nanmin(fitted) for _, _, fitted in envelopes if np.isfinite(fitted).any()), default=0)
    quietest = min((np.percentile(level, 5) for _, level, _ in envelopes), default=0)
    loudest = max((level.max() for _, level, _ in envelopes), default=1)
    ax.set_ylim(max(ax.get_ylim()[0], faintest / 30, quietest / 30, 1e-12 * loudest), 3 * loudest)
    for segment in segments:
        if segment.envelope and segment.predicted and np.isfinite(segment.envelope[2]).any():
            time, _, fitted = (x[np.isfinite(segment.envelope[2])] for x in segment.envelope)
            middle = time.searchsorted((time[0] + time[-1]) / 2)
            line = 2 * fitted[middle] * np.exp(np.clip(segment.predicted.rate * (time - time[middle]), -50, 50))
            (drawn["predicted slope (raised)"],) = ax.semilogy(time, line, "--", color=PREDICTED, linewidth=1.2)
    ax.legend(drawn.values(), drawn.keys(), **LEGEND)
    ax.set(xlabel="time (s)", ylabel="amplitude")
    ax.margins(x=0)


def plot_exponents(ax: Any, segments: Sequence[Segment]) -> None:
    """Measured modes with two standard errors, and predicted roots, in the complex plane."""
    drawn: dict[str, Any] = {}
    for number, segment in enumerate(segments, 1):
        if segment.predicted:
            roots = np.array(segment.predicted.roots[:2])
            drawn["predicted"] = ax.scatter(roots.real, roots.imag, 90, facecolors="none", edgecolors=PREDICTED)
        if lead := segment.exponent:
            for mode in [
                lead,
                *(m for m in segment.fit.modes if not segment.floquet and m.share > 0.02 and m.share != lead.share),
            ]:
                errors = {"xerr": 2 * mode.rate_error, "yerr": 2 * mode.omega_error}
                bars = ax.errorbar(
                    mode.rate, mode.omega, **errors, fmt=".", color=MEASURED, alpha=1 if mode is lead else 0.4
                )
                drawn.setdefault("measured ± 2σ", bars)
            ax.annotate(str(number), (lead.rate, lead.omega), xytext=(7, 7), textcoords="offset points", fontsize=9)
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.legend(drawn.values(), drawn.keys(), **LEGEND)
    ax.set(xlabel="Re Λ (1/s)", ylabel="Im Λ (rad/s)")
    ax.ticklabel_format(useOffset=False)  # an offset would be printed over the legend
    ax.margins(0.15)


def plot_timing(ax: Any, analysis: Analysis) -> None:
    """The share of ticks that began later, or took longer from reading to writing, than a given time."""
    assert analysis.timing
    for label, histogram in (("late start", analysis.timing.lateness), ("read to write", analysis.timing.latency)):
        share = histogram.counts[::-1].cumsum()[::-1] / histogram.counts.sum()
        shown = (share > 0) & (histogram.edges[1:] > 1e-7)
        ax.loglog(histogram.edges[:-1][shown] * 1e6, share[shown], label=label)
    ax.legend(**LEGEND)
    ax.set(xlabel="time (µs)", ylabel="share of ticks above")


def plot_domain(ax: Any, found: Domain, colorbar: bool = True) -> Any:
    """The largest real part over delay and gain, with the boundary of the domain of control. Returns the mesh."""
    from matplotlib.colors import TwoSlopeNorm

    if len(found.delay) == 1 < len(found.gain):  # as for an orbit
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.set(xlabel=GAIN, ylabel="largest Re Λ (1/s)")
        return ax.plot(found.gain, found.rate[:, 0], color=PREDICTED)[0]
    size = float(np.abs(found.rate).max()) or 1.0
    norm = TwoSlopeNorm(0.0, min(found.rate.min(), -0.05 * size), max(found.rate.max(), 0.05 * size))
    mesh = ax.pcolormesh(found.delay, found.gain, found.rate, cmap="RdBu_r", norm=norm, rasterized=True)
    if min(found.rate.shape) > 1 and found.rate.min() < 0 < found.rate.max():
        ax.contour(found.delay, found.gain, found.rate, [0.0], colors="black", linewidths=1.0)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="largest Re Λ (1/s)").ax.set_yscale("linear")
    ax.set(xlabel="delay τ (s)", ylabel=GAIN)
    return mesh


def _points(analysis: Analysis) -> Any:
    """Rows of gain, delay, rate and its error."""
    rows = [(s.settings, s.fit.measured) for s in analysis.segments if s.settings]
    return np.array([(c.gain, c.delay, *((m.rate, m.rate_error) if m else (np.nan, np.nan))) for c, m in rows])


def _around(values: Any, count: int, lowest: float = -np.inf) -> Any:
    pad = 0.04 * np.ptp(values) or 0.1 * abs(values[0]) or 1.0
    return np.linspace(max(values.min() - pad, lowest), values.max() + pad, count)


def plot_sweep(ax: Any, analysis: Analysis) -> None:
    """A sweep's measured points, on the predicted domain and in its colours."""
    from matplotlib.collections import PathCollection
    from matplotlib.patheffects import withStroke

    gain, delay, rate, _ = _points(analysis).T
    control = analysis.segments[0].settings
    if analysis.assumed and control:
        model = analysis.assumed.model(control)
        mesh = plot_domain(ax, domain(model, _around(gain, 120), _around(delay, 120, model.tick)))
    else:
        size = float(np.fmax.reduce(np.abs(rate), initial=1e-12))
        mesh = ax.scatter([], [], c=[], cmap="RdBu_r", vmin=-size, vmax=size)
        ax.figure.colorbar(mesh, ax=ax, label="largest Re Λ (1/s)")
        ax.set(xlabel="delay τ (s)", ylabel=GAIN)
    for label, marker, rows in (("measured: decays", "o", rate < 0), ("grows", "^", rate >= 0)):
        ax.scatter(
            delay[rows],
            gain[rows],
            32,
            mesh.to_rgba(rate[rows]),
            marker,
            edgecolors="black",
            linewidths=0.6,
            label=label,
        )
    if (wrong := np.array([s.verdict == "disagrees" for s in analysis.segments if s.settings])).any():
        ax.scatter(delay[wrong], gain[wrong], 190, "none", "s", edgecolors="gold", linewidths=2, label="disagrees")
    for points in ax.collections:
        if isinstance(points, PathCollection):  # a white rim shows on the darkest colour too
            points.set_path_effects([withStroke(linewidth=3.2, foreground="white")])
    if np.isnan(rate).any():
        ax.scatter(delay[np.isnan(rate)], gain[np.isnan(rate)], 20, "0.3", "x", label="no measurement")
    ax.legend(**LEGEND)


def plot_cut(ax: Any, analysis: Analysis) -> None:
    """A sweep's rates along the delay, at up to three gains around the best, with the predicted curves."""
    gain, delay, rate, error = _points(analysis).T
    gains, control = np.unique(gain), analysis.segments[0].settings
    best = int(gains.searchsorted(gain[np.nan_to_num(rate, nan=np.inf).argmin()]))
    for value in gains[np.unique(np.clip(best + len(gains) // 4 * np.arange(-1, 2), 0, len(gains) - 1))]:
        rows = gain == value
        bars = ax.errorbar(delay[rows], rate[rows], 2 * error[rows], fmt="o", markersize=4, label=f"K = {value:.3g}")
        if analysis.assumed and control:
            model = analysis.assumed.model(control)
            delays = _around(delay, 300, model.tick)
            ax.plot(delays, leading_exponent(model, value, delays).real, color=bars[0].get_color(), linewidth=1)
    sure = rate[error <= 3 * np.nanmedian(error) + 0.1 * np.abs(rate)]  # one vague point must not flatten the rest
    if len(sure):
        low, high = min(sure.min(), 0), max(sure.max(), 0)
        ax.set_ylim(low - 0.35 * (high - low), high + 0.35 * (high - low) + 1e-12)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.legend(**LEGEND)
    ax.set(xlabel="delay τ (s)", ylabel="largest Re Λ (1/s)")


def plot_orbit_sweep(ax: Any, analysis: Analysis) -> None:
    """A sweep's Floquet exponents along the gain."""
    points = [(s.settings.gain, s) for s in analysis.segments if s.settings]
    measured = [(gain, s.floquet.rate, 2 * s.floquet.rate_error) for gain, s in points if s.floquet]
    ax.errorbar(*zip(*measured, strict=True), fmt="o", color=MEASURED, label="measured")
    if predicted := sorted((gain, s.predicted.rate) for gain, s in points if s.predicted):
        ax.plot(*zip(*predicted, strict=True), color=PREDICTED, label="predicted")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.legend(**LEGEND)
    ax.set(xlabel=GAIN, ylabel="Floquet exponent Re Λ (1/s)")


def plot_overlay(ax: Any, analyses: Mapping[str, Analysis], what: str) -> None:
    """The "signal" or the "amplitude" of several recordings, each timed from its first stretch under control."""
    for place, (name, analysis) in enumerate(analyses.items()):
        zero, colour = next((s.start for s in analysis.segments if s.control), 0.0), f"C{place}"
        if what == "signal":
            ax.plot(analysis.outline["time"] - zero, analysis.outline["input"][:, 0], colour, lw=0.6, label=plain(name))
            ax.legend(**LEGEND)
        for time, level, _ in (s.envelope for s in analysis.segments if s.envelope and what == "amplitude"):
            ax.semilogy(time - zero, level, colour, linewidth=1)
        ax.set(xlabel="time (s)", ylabel=labelled(what, analysis.header.input_units[0]))
