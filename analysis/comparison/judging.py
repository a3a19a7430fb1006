"""The verdicts of a whole recording, with what its stretches say about each other."""

import dataclasses
import math
from collections.abc import Sequence

from tdas.analysis.comparison.causes import Case, Cause, diagnose
from tdas.analysis.comparison.results import Segment
from tdas.analysis.comparison.verdict import Assumptions, judge
from tdas.analysis.measurement.least_squares import SIGNIFICANT
from tdas.base.errors import InputError
from tdas.controller.settings import Control

_TOO_GAPPY = 0.2  # of the ticks missed; wider errors no longer cover what the gaps do
_SATURATED = 0.1  # of the window; a limit that is touched more rarely hardly weakens the force
_LOUDER = 1.1  # a rise in amplitude that no drift of a limit cycle explains
_LEFT = 1.5  # times what a decay should leave; the envelope's ends are no surer than that
_OFF = Control(0.0, 1.0)


def judge_all(
    segments: Sequence[Segment], assumed: Assumptions, tolerance: float, source: Segment | None, missed: float
) -> list[Segment]:
    """Give each segment its prediction, verdict and cause. `source` is the one that the plant was taken from."""
    judged = []
    for place, segment in enumerate(segments):
        if segment is source:
            judged.append(
                dataclasses.replace(segment, reason="The plant was taken from this stretch, so it proves nothing.")
            )
            continue
        try:
            judged.append(_judged(segment, segments[:place], assumed, tolerance, missed))
        except InputError as error:
            judged.append(dataclasses.replace(segment, reason=f"This stretch cannot be predicted. {error}"))
    return _explained(judged, assumed, tolerance)


def _is_regulated(free: Segment | None) -> bool:
    """Whether a free circuit overshot its final amplitude. That takes a slow gain control, such as a lamp or a JFET."""
    if free is None or free.control or free.fit.trend != "growing" or free.fit.motion == "chaotic":
        return False
    return free.fit.amplitudes[1] > _LOUDER**2 * free.fit.amplitudes[2]


def _unrecovered(segment: Segment, earlier: Sequence[Segment], recovery_time: float) -> float:
    """What share of a slow gain control's effect is left under control, from the last free motion."""
    if not segment.control:
        return 0.0
    if earlier and _is_regulated(earlier[-1]):
        return 1.0
    if not recovery_time:
        return 0.0
    # Before the recording began, the circuit ran free.
    freed = max((other.stop for other in earlier if not other.control), default=0.0)
    start, _ = segment.fit.window or (segment.start, segment.stop)
    return math.exp(-max(start - freed, 0.0) / recovery_time)


def _judged(
    segment: Segment, earlier: Sequence[Segment], assumed: Assumptions, tolerance: float, missed: float
) -> Segment:
    found, stated, remark = segment.fit, assumed.stated, ""
    # On a regulated cycle a circuit has no growth left, and it is not known how much has come back.
    doubt = _unrecovered(segment, earlier, stated.recovery_time) * max(stated.plant.leader.real, 0.0) / 2
    if doubt > tolerance * abs(stated.plant.leader.real):
        lowered = dataclasses.replace(
            stated,
            plant=stated.plant.varied(growth=-doubt),
            growth_rate_error=math.hypot(stated.growth_rate_error, doubt),
        )
        assumed = dataclasses.replace(assumed, stated=lowered)
        remark = (
            "So soon after the free motion, a slow gain control leaves the growth rate lower and uncertain. "
            "Kicks at rest measure better."
        )
    predicted = assumed.predict(segment.settings or _OFF, found.measured)
    verdict, reason = judge(found, predicted, stated.plant.leader.real, tolerance)
    cause = None
    should_rest = predicted.rate + SIGNIFICANT * predicted.rate_error < -tolerance * abs(stated.plant.leader.real)
    if (
        should_rest
        and not _is_too_soon(segment, predicted.rate)
        and found.motion in ("periodic", "chaotic")
        and found.trend != "growing"
        and not _is_held_back(segment)
    ):
        start, _, end = found.amplitudes
        if found.motion == "chaotic" or not (segment.control and end > _LOUDER * start):  # or the loop drove it up
            verdict, reason = ("agrees", "") if verdict == "agrees" else ("inconclusive", "")
            cause = Cause("nonlinearity", None, _remaining_motion(segment))
    if verdict != "agrees" and segment.control and missed > _TOO_GAPPY:
        verdict, cause = "inconclusive", None
        reason += (
            f" Over {_TOO_GAPPY:.0%} of the ticks were missed, which may be the cause: close other programs, "
            "or lower loop.rate."
        )
    reason = f"{reason} {remark}".strip()
    return dataclasses.replace(segment, predicted=predicted, verdict=verdict, reason=reason, cause=cause)


def _is_too_soon(segment: Segment, predicted: float) -> bool:
    """Whether the predicted decay would leave about as much as is left."""
    start, _, end = segment.fit.amplitudes
    return end < _LEFT * start * math.exp(predicted * (segment.stop - segment.start))


def _remaining_motion(segment: Segment) -> str:
    what = "A cycle" if segment.fit.motion == "periodic" else "Chaos"
    start, _, end = segment.fit.amplitudes
    if end < start / 3:
        return (
            f"{what} remains where rest is predicted. That is a nonlinearity at small signals, such as a dead zone or "
            "a converter's steps."
        )
    return (
        f"{what} remains where rest is predicted. It is nonlinear, so it does not test the prediction: the circuit may "
        "be bistable, or the plant wrong. A start from small amplitudes tells which."
    )


def _is_held_back(segment: Segment) -> bool:
    """Saturated, and not because the loop itself drove the signal up. A fit to the logged force allows for limits."""
    start, _, end = segment.fit.amplitudes
    return segment.saturated > _SATURATED and end <= _LOUDER * start and not segment.fit.states


def _explained(segments: list[Segment], assumed: Assumptions, tolerance: float) -> list[Segment]:
    wrong = [s for s in segments if s.verdict == "disagrees" and not _is_held_back(s)]
    cause = None
    if len(wrong) > 0.1 * len(segments):  # a few strays among the points of a sweep need no cause
        right = [s for s in segments if s.verdict == "agrees"]
        chosen = wrong[:: math.ceil(len(wrong) / 4)] + sorted(right, key=lambda s: s.control)[:2]
        try:
            cause = diagnose(assumed, [Case(s.settings or _OFF, s.fit) for s in chosen], tolerance)
        except InputError as error:
            cause = Cause("unknown", None, f"No cause could be tried. {error}")

    def explained(segment: Segment) -> Segment:
        limited = f"An output was held back by its limits or its slew for {segment.saturated:.0%} of the window."
        if _is_held_back(segment):
            return dataclasses.replace(
                segment, cause=Cause("saturation", None, f"The best single cause: saturation. {limited}")
            )
        if cause and segment.saturated > _SATURATED and not segment.fit.states:
            return dataclasses.replace(
                segment, cause=dataclasses.replace(cause, text=f"{cause.text} {limited} Rule that out first.")
            )
        return dataclasses.replace(segment, cause=cause)

    return [explained(segment) if segment.verdict == "disagrees" else segment for segment in segments]
