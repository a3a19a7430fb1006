"""Whether a fitted rate counts as a growth or a decay. It must be both significant and large enough to matter."""

from typing import Literal

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.least_squares import SIGNIFICANT

Trend = Literal["decaying", "growing", "steady"]
LEAST_CHANGE = 0.03
"""The share by which the amplitude must change over a window. Real limit cycles drift by a percent or two."""


def trend_of(mode: Mode, span: float) -> Trend:
    """The trend of a mode that was seen for `span` seconds."""
    if abs(mode.rate) < SIGNIFICANT * mode.rate_error or abs(mode.rate) * span < LEAST_CHANGE:
        return "steady"
    return "growing" if mode.rate > 0 else "decaying"
