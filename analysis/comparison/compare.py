"""A recording's measured exponents beside the predicted ones."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdas.analysis.comparison.causes import Case, Cause, diagnose
from tdas.analysis.comparison.results import Analysis, Segment, time_span
from tdas.analysis.comparison.verdict import Assumptions, judge
from tdas.analysis.measurement.fitting import Fit, fit
from tdas.analysis.measurement.stretches import Reader, Samples, Stretch, find_stretches, outline
from tdas.analysis.measurement.window import Trace, envelope
from tdas.analysis.plant import Plant, StatedPlant
from tdas.base.arrays import Array
from tdas.base.errors import InputError
from tdas.base.units import show
from tdas.controller.settings import Control, Output
from tdas.records.formats import Progress
from tdas.records.recording import Recording
from tdas.records.timing import Timing, missed_share

_TOO_GAPPY = 0.2  # of the ticks missed; wider errors no longer cover what the gaps do


@dataclass(frozen=True)
class Conditions:
    """What is known about how a recording was made."""

    plant: StatedPlant | None
    loop_rate: float | None
    outputs: Sequence[Output] = ()
    control: Control | None = None
    """For a capture, which has no settings of its own."""


def compare(
    recording: Recording,
    conditions: Conditions,
    channels: Sequence[int],
    window: tuple[float | None, float | None],
    tolerance: float,
    progress: Progress,
) -> Analysis:
    """Fit every stretch and judge it. With either end of `window` given, all between them is fitted."""
    timing = Timing.of(recording) if "latency" in recording else None
    stated, notes = conditions.plant, list(recording.header.notes.get("remarks", []))
    latency = stated.io_latency if stated and stated.io_latency is not None else timing.io_latency if timing else 0.0
    if not len(recording):
        notes.append("The log holds no samples: the run ended before its first tick.")
    if recording.header.kind == "tune":
        notes += [event.detail["message"] for event in recording.events if event.kind == "note"]
    stretches = _within(recording, *window)
    reader, segments = Reader(recording, channels, conditions.outputs, conditions.loop_rate), []
    for stretch in stretches:
        segment = _measure(recording, reader, stretch, latency, by_hand=window != (None, None))
        segments.append(dataclasses.replace(segment, settings=stretch.control or conditions.control))
        progress(len(segments) / len(stretches))

    source, missed = None, missed_share(timing.ticks, timing.missed) if timing else 0.0
    if stated is not None:
        notes.append("The prediction uses the stated plant.")
    elif timing:
        source, stated = _plant_from(segments, len(recording.header.input_names))
        notes.append(
            f"The plant is from the stretch {source.title}, with an input gain of 1 assumed."
            if source
            else "There is no [plant], and no stretch with control off shows its rate. Add [plant], or run `tdas tune`."
        )
    assumed = None
    if stated is not None:
        if stated.io_latency is None and timing:  # nobody knows when within its exchange a reading is taken
            stated = dataclasses.replace(stated, io_latency=latency, io_latency_error=latency / 2)
            notes.append(f"The I/O latency, {show(latency, 's')}, is the one that the run measured.")
        if missed and conditions.loop_rate:
            stated = _with_stale_force(stated, missed, conditions.loop_rate)
        assumed = Assumptions(stated, conditions.loop_rate)
        loudest = float(np.fmax.reduce([s.envelope[1].max() for s in segments if s.envelope], initial=0.0))
        segments = [_judged(s, assumed, tolerance, s is source, loudest, missed) for s in segments]
        segments = _explained(segments, assumed, tolerance)
    if timing and missed > 0.02:
        notes.append(f"{timing.missed} ticks were missed, which widens the error of the prediction.")
    return Analysis(
        segments, notes, tolerance, assumed, recording.header, timing, outline(recording, 0, len(recording))
    )


def _with_stale_force(stated: StatedPlant, missed: float, loop_rate: float) -> StatedPlant:
    """A force that is held over a share of `missed` ticks acts like a weaker and later one. That widens the errors."""
    missed_per_tick = missed / (1 - missed)
    return dataclasses.replace(
        stated,
        input_gain_error=math.hypot(stated.input_gain_error, missed),
        io_latency_error=math.hypot(stated.io_latency_error, 2 * missed_per_tick / loop_rate),  # misses come in runs
    )


def _within(recording: Recording, start: float | None, stop: float | None) -> list[Stretch]:
    first = 0 if start is None else recording.find("time", start)
    last = len(recording) if stop is None else recording.find("time", math.nextafter(stop, math.inf))
    if first >= last and len(recording):
        span = time_span(*(float(recording.read("time", row, row + 1)[0]) for row in (0, len(recording) - 1)))
        raise InputError(f"The recording has no samples between --from and --to. It runs from {span}.")
    cut = [Stretch(max(s.start, first), min(s.stop, last), s.control) for s in find_stretches(recording)]
    return [stretch for stretch in cut if stretch.start < stretch.stop]


def _measure(recording: Recording, reader: Reader, stretch: Stretch, latency: float, by_hand: bool) -> Segment:
    samples, control = reader.read(stretch.start, stretch.stop), stretch.control
    start, stop = (float(recording.read("time", row, row + 1)[0]) for row in (stretch.start, stretch.stop - 1))
    if control and not control.active:  # a resting output may lie on its limit
        samples.saturated[:] = False
    used = samples
    if control and not by_hand:  # until the delay has passed, the force still depends on the settings before
        settling = latency + (control.delay + control.latency) * control.active
        used = Samples(
            *(column[samples.time.searchsorted(start + min(settling, (stop - start) / 2)) :] for column in samples)
        )
    is_point = recording.header.kind == "sweep"
    found = fit(
        used.time,
        used.values,
        whole=by_hand or is_point,
        saturated=used.saturated,
        loop=None if control is None else "closed" if control.active else "open",
        max_modes=3 if is_point else 5,
    )
    inside = used.saturated[slice(*used.time.searchsorted(found.window))] if found.window else used.saturated
    return Segment(
        start,
        stop,
        control,
        found,
        saturated=float(inside.mean()) if len(inside) else 0.0,
        envelope=_envelopes(samples, found),
    )


def _envelopes(samples: Samples, found: Fit) -> tuple[Array, Array, Array] | None:
    if not (found.measured and found.curve and found.window):
        return None
    good = np.isfinite(samples.values).all(axis=1) & (np.diff(samples.time, prepend=-np.inf) > 0)
    if good.sum() < 4:
        return None
    time, signal = Trace(samples.time, samples.values, good, good).part(good).even(found.channel)
    fitted = np.where((time >= found.window[0]) & (time <= found.window[1]), 0.0, np.nan)
    inside = np.isfinite(fitted)
    if found.measured.omega and inside.sum() > 3:
        period = math.tau / found.measured.omega / (time[1] - time[0])
        level, fitted[inside] = envelope(signal, period), envelope(found.curve(time[inside]), period)
    else:
        rest = float(found.curve(np.array([found.window[0] - 40 / (found.measured.rate or -1.0)]))[0])
        level, fitted[inside] = np.abs(signal - rest), np.abs(found.curve(time[inside]) - rest)
    keep = np.union1d(np.arange(0, len(time), len(time) // 600 + 1), np.flatnonzero(inside)[:: inside.sum() // 300 + 1])
    return time[keep], level[keep], fitted[keep]


def _plant_from(segments: Sequence[Segment], channels: int) -> tuple[Segment | None, StatedPlant | None]:
    free = [
        (s, s.fit.measured)
        for s in segments
        if not s.control and s.fit.trend != "steady" and s.fit.measured and s.fit.measured.omega
    ]
    if not free or channels > 2:
        return None, None
    source, mode = min(free, key=lambda pair: pair[1].rate_error)
    plant = Plant.focus(mode.rate, mode.omega, "single" if channels == 1 else "diagonal")
    return source, StatedPlant(plant, None, mode.rate_error, mode.omega_error)


def _judged(
    segment: Segment, assumed: Assumptions, tolerance: float, is_source: bool, loudest: float, missed: float
) -> Segment:
    if is_source:
        return dataclasses.replace(segment, reason="The plant was taken from this stretch, so it proves nothing.")
    mode = segment.fit.measured
    predicted = assumed.predict(segment.settings or Control(0.0, 1.0), mode.omega if mode else None)
    verdict, reason = judge(segment.fit, predicted, assumed.stated.plant.leader.real, tolerance)
    if verdict == "disagrees" and segment.fit.trend == "steady" and mode and mode.amplitude < 0.03 * loudest:
        verdict, reason = "inconclusive", "Only a faint oscillation is left, such as a converter's steps keep up."
    if verdict == "disagrees" and segment.control and missed > _TOO_GAPPY:
        verdict = "inconclusive"
        reason += (
            f" But over {_TOO_GAPPY:.0%} of the ticks were missed, which may be the cause: close other programs, "
            "or lower loop.rate."
        )
    return dataclasses.replace(segment, predicted=predicted, verdict=verdict, reason=reason)


def _explained(segments: list[Segment], assumed: Assumptions, tolerance: float) -> list[Segment]:
    def held_back(segment: Segment) -> bool:
        """Saturated, and not because the loop itself drove the signal up."""
        level = segment.envelope[1] if segment.envelope else np.ones(1)
        return segment.saturated > 0.1 and bool(level[-1] <= 1.03 * level[0])

    wrong = [s for s in segments if s.verdict == "disagrees" and not held_back(s)]
    cause = None
    if len(wrong) > 0.1 * len(segments):  # a few strays among the points of a sweep need no cause
        right = [s for s in segments if s.verdict == "agrees"]
        chosen = wrong[:: math.ceil(len(wrong) / 4)] + sorted(right, key=lambda s: s.control)[:2]
        cause = diagnose(assumed, [Case(s.settings or Control(0.0, 1.0), s.fit) for s in chosen], tolerance)

    def explained(segment: Segment) -> Segment:
        limited = f"An output was held back by its limits or its slew for {segment.saturated:.0%} of the window."
        if held_back(segment):
            return dataclasses.replace(
                segment, cause=Cause("saturation", None, f"The best single cause: saturation. {limited}")
            )
        if cause and segment.saturated > 0.1:
            return dataclasses.replace(
                segment, cause=dataclasses.replace(cause, text=f"{cause.text} {limited} Rule that out first.")
            )
        return dataclasses.replace(segment, cause=cause)

    return [explained(segment) if segment.verdict == "disagrees" else segment for segment in segments]
