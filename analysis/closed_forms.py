"""The closed forms of Hövel and Schöll, for the focus with diagonal coupling and unit input gain.

Two of them are called minimal gains in the paper but are only points on the boundary of the domain of
control. `tdas.analysis.minimal_gain` finds the true minimum.
"""

import math

from tdas.base.errors import NoSolutionError

__all__ = ["boundary_gain_with_filter", "boundary_gain_with_latency", "ideal_lobe", "ideal_minimal_gain"]


def ideal_minimal_gain(growth_rate: float) -> float:
    """λ/2: the least gain that works with no latency and no filter."""
    return growth_rate / 2


def ideal_lobe(growth_rate: float, omega: float, gain: float, n: int = 0) -> tuple[float, float]:
    """The range of delays of the n-th stable lobe at this gain, with no latency and no filter.

    >>> [round(delay, 6) for delay in ideal_lobe(0.5, math.pi, 0.3)]
    [0.788394, 1.183484]
    """
    if 0 < growth_rate / 2 <= gain:
        shift, angle = math.sqrt((2 * gain - growth_rate) * growth_rate), math.acos(1 - growth_rate / gain)
        if shift < omega:
            low, high = ((math.tau * n + angle) / (omega - shift), (math.tau * (n + 1) - angle) / (omega + shift))
            if low <= high * (1 + 1e-12):
                return low, high
    raise NoSolutionError(f"Lobe {n} does not reach the gain {gain:g} at the growth rate {growth_rate:g}/s.")


def boundary_gain_with_latency(growth_rate: float, relative_latency: float, n: int = 0) -> float:
    """λ / (2 cos[(2n + 1) π δ/τ]): the gain where the boundary has Im Λ τ = (2n + 1) π. Negative gains occur."""
    return growth_rate / (2 * math.cos((2 * n + 1) * math.pi * relative_latency))


def boundary_gain_with_filter(growth_rate: float, omega: float, cutoff: float) -> float:
    """λ/2 × (1 + ω²/(α - λ)²): the gain where the boundary has Im Λ τ = π. α is in rad/s."""
    if cutoff <= growth_rate:
        raise NoSolutionError("No gain works with a cut-off below the growth rate.")
    return growth_rate / 2 * (1 + (omega / (cutoff - growth_rate)) ** 2)
