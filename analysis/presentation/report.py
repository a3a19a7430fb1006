"""The report: one HTML file that needs no network."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

from tdas.analysis.comparison.results import Analysis, Segment
from tdas.analysis.presentation import figures
from tdas.base.files import PathLike, new_file, require_new
from tdas.base.units import show, with_error

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
table { border-collapse: collapse; width: 100% } img { max-width: 100% } pre { overflow: auto }
th, td { text-align: left; padding: .3rem .6rem; vertical-align: top } tr { border-top: 1px solid #ddd }
tr.note { border: none; color: #555; font-size: 13px } figure { margin: 1.5rem 0 } figcaption { color: #555 }
.agrees { color: #1a7f37; font-weight: 600 } .disagrees { color: #c62828; font-weight: 600 }
"""


def write_report(analysis: Analysis, path: PathLike, title: str = "Decay rates") -> None:
    """Write the verdicts, the figures and the settings to a new HTML file."""
    require_new(path, ".html")
    header, timing = analysis.header, analysis.timing
    facts = [*analysis.notes, f"The tolerance on the rate is {analysis.tolerance:.1%}; errors are one standard error."]
    if timing:
        late = ", ".join(f"{name} {show(value, 's')}" for name, value in timing.jitter.items())
        facts.append(f"{timing.ticks} ticks, {timing.missed} missed. Lateness: {late}.")
    facts += [f"Instrument {name}: {identity}" for name, identity in header.instruments.items()]
    facts += [f"Recorded {header.created} with {header.software}."] if header.created else []
    table = _table(analysis.segments)
    if header.kind == "sweep":
        table = (
            f"<p>{escape(str(analysis).splitlines()[0])}</p><details><summary>Every point</summary>{table}</details>"
        )
    settings = header.experiment_text or json.dumps(header.experiment, indent=1)
    page = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>',
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>{table}",
        *_figures(analysis),
        f"<ul>{''.join(f'<li>{escape(fact)}</li>' for fact in facts)}</ul>",
        f"<details><summary>Experiment</summary><pre>{escape(settings)}</pre></details>" if header.experiment else "",
    ]
    with new_file(path) as scratch:
        scratch.write_text("\n".join(page) + "</html>\n", encoding="utf-8", errors="replace")


def _table(segments: Iterable[Segment]) -> str:
    heads = ("", "Stretch", "Trend", "Measured rate (1/s)", "Predicted", "Measured ω (rad/s)", "Predicted", "Verdict")
    rows = ["".join(f"<th>{head}</th>" for head in heads).join(("<tr>", "</tr>"))]
    for number, segment in enumerate(segments, 1):
        mode, predicted = segment.fit.measured, segment.predicted
        cells = [str(number), segment.title, segment.fit.trend]
        for key in ("rate", "omega"):
            cells.append(with_error(getattr(mode, key), getattr(mode, f"{key}_error")) if mode else "none")
            cells.append(f"{getattr(predicted, key):.5g}" if predicted else "none")
        row = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        rows.append(f'<tr>{row}<td class="{segment.verdict}">{segment.verdict}</td></tr>')
        if segment.notes:
            rows.append(f'<tr class="note"><td></td><td colspan="7">{escape(" ".join(segment.notes))}</td></tr>')
    return f"<table>{''.join(rows)}</table>"


def _figures(analysis: Analysis) -> list[str]:
    segments, made = analysis.segments, []

    def add(caption: str, height: float, *panels: Callable[[Any], None], stacked: bool = True) -> None:
        figure, picture = figures.new_figure(9, height), io.BytesIO()
        grid = figure.subplots(*((len(panels), 1) if stacked else (1, len(panels))), sharex=stacked, squeeze=False)
        for ax, draw in zip(grid.flat, panels, strict=True):
            draw(ax)
            if stacked:
                ax.label_outer()
        with warnings.catch_warnings(action="ignore"):  # of letters in channel names that the font lacks
            figure.savefig(picture, format="png", dpi=110)
        data = base64.b64encode(picture.getvalue()).decode()
        made.append(
            f'<figure><img alt="{caption}" src="data:image/png;base64,{data}">'
            f"<figcaption>{caption}</figcaption></figure>"
        )

    is_sweep = analysis.header.kind == "sweep" and bool(segments)
    if is_sweep:
        add("The measured points on the predicted domain of control.", 5.5, lambda ax: figures.plot_sweep(ax, analysis))
        add(
            "Cuts along the delay: measured with two standard errors, and predicted.",
            3.8,
            lambda ax: figures.plot_cut(ax, analysis),
        )
    traces: list[Callable[[Any], None]] = [lambda ax: figures.plot_signal(ax, analysis)]
    if "output" in analysis.outline:
        traces.append(lambda ax: figures.plot_signal(ax, analysis, "output"))
    if not is_sweep and any(segment.envelope for segment in segments):
        traces.append(lambda ax: figures.plot_envelope(ax, segments))
    add("The record in time.", 0.6 + 2.1 * len(traces), *traces)
    panels: dict[str, Callable[[Any], None]] = {}
    if not is_sweep and any(segment.fit.measured or segment.predicted for segment in segments):
        panels["Exponents, numbered by stretch."] = lambda ax: figures.plot_exponents(ax, segments)
    if analysis.timing and analysis.timing.latency.largest:
        panels["Loop timing."] = lambda ax: figures.plot_timing(ax, analysis)
    if panels:
        add(" ".join(panels), 3.6, *panels.values(), stacked=False)
    return made
