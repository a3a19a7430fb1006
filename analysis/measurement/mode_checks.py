"""Judging fitted modes: which one leads, whether they are signal at all, and whether they are truly linear.

The thresholds were set on the simulated runs of benchmarks/fit_coverage.py and on real captures.
"""

import dataclasses
import math

from tdas.analysis.measurement.modes import Mode, ModeFit

_BEND = 1.7  # a cubic term adds a mode with three times the rate; anything over this ratio may be that one


def leader(found: ModeFit) -> Mode:
    """The rightmost mode that is neither a trifle, nor hum, nor the trace of a saturating growth."""
    strongest = max(found.modes, key=lambda mode: mode.share)

    def counts(mode: Mode) -> bool:
        hum = abs(mode.rate) < 0.1 * abs(strongest.rate)
        vague = mode.rate - strongest.rate < 2 * mode.rate_error and mode.rate_error > 3 * strongest.rate_error
        harmonic = mode.omega > 1.9 * strongest.omega > 0
        bend = mode.rate > _BEND * strongest.rate > 0 and abs(mode.omega - strongest.omega) < 1.5 * mode.rate
        return not bend and mode.share > (0.2 if hum or vague or harmonic else 0.02)

    return next(mode for mode in found.modes if mode is strongest or counts(mode))


def is_signal(found: ModeFit) -> bool:
    """Whether the modes stand clear of the meter's noise, and of the motion that the circuit's noise drives."""
    return found.evidence > 60 and max(mode.amplitude for mode in found.modes) > 5 * found.wander


def has_harmonics(found: ModeFit) -> bool:
    """Whether the leader has a second or third harmonic."""
    omega = leader(found).omega
    return any(abs(mode.omega - order * omega) < 0.02 * omega for mode in found.modes for order in (2, 3))


def _near(found: ModeFit) -> list[Mode]:
    """The other modes whose frequency hardly differs from the leader's within their lifetime."""
    lead = leader(found)
    return [m for m in found.modes if m is not lead and m.omega and abs(m.omega - lead.omega) < abs(m.rate)]


def is_tangled(found: ModeFit) -> bool:
    """Whether a cluster of modes around the leader is mimicking a nonlinearity."""
    return len(_near(found)) > 1 or is_split(found)


def is_split(found: ModeFit) -> bool:
    """Whether a saturating growth, or a slow wander, has been fitted as the first half of a beat."""
    lead = leader(found)
    gaps = [m.omega - lead.omega if m.share > 0.02 else m.exponent - lead.exponent for m in found.modes]
    return sum(abs(gap) * found.span < math.tau for gap in gaps) > 1 and (
        lead.rate > 0 or abs(lead.rate) * found.span < 2
    )


def is_blend(found: ModeFit) -> bool:
    """Whether a lone mode of a closed loop may be two that the noise hides.

    A delay loop that decays within a period or two always has a second mode near the lead.
    """
    lead = leader(found)
    alone = sum(mode.share > 0.02 and mode.omega > 0 for mode in found.modes) < 2
    return alone and -lead.rate > 0.15 * lead.omega and lead.rate_error > 0.02 * -lead.rate


def is_bent(found: ModeFit) -> bool:
    """Whether allowing for a cubic term moves the leader's rate by more than chance would."""
    lead = leader(found)
    allowed = found.unbent(lead, 1)
    return (allowed.rate - lead.rate) ** 2 > 11 * abs(allowed.rate_error**2 - lead.rate_error**2)


def slowing(found: ModeFit) -> float:
    """By what share a cubic loss has slowed a growing mode; zero if none shows."""
    lead = leader(found)
    return max(1 - lead.rate / found.unbent(lead, 1).rate, 0.0) if lead.rate > 0 and is_bent(found) else 0.0


def is_bent_twice(found: ModeFit) -> bool:
    """Whether the order after the cubic one moves the leader's rate too."""
    first, second = (found.unbent(leader(found), orders) for orders in (1, 2))
    return (second.rate - first.rate) ** 2 > 2 * abs(second.rate_error**2 - first.rate_error**2)


def straightened(found: ModeFit, suspect: bool) -> Mode:
    """The leader. Where there are signs of nonlinearity, one order more of it is allowed for than can be seen.

    A bias that is just too small to be detected is still larger than the error.
    """
    lead, near = leader(found), _near(found)
    if abs(lead.rate) * found.span < (0.3 if suspect else 1) or any(mode.rate / lead.rate < _BEND for mode in near):
        return lead
    if not (suspect or near or is_bent(found)):
        return lead
    wanted = (found.unbent(lead, orders) for orders in ((2, 1) if near or is_bent_twice(found) else (1,)))
    rough = dataclasses.replace(lead, rate_error=math.hypot(lead.rate_error, 0.1 * lead.rate))
    return next((mode for mode in wanted if mode.rate_error < 0.2 * abs(lead.rate)), rough)


def outdoes(narrow: ModeFit, wide: ModeFit, bar: float) -> bool:
    """Whether the fit to part of a window is sharper than that to all of it, or contradicts it by `bar` errors."""
    lead = leader(wide)
    other = min(narrow.modes, key=lambda mode: abs(mode.exponent - lead.exponent))
    gaps = (
        (lead.rate - other.rate, lead.rate_error, other.rate_error),
        (lead.omega - other.omega, lead.omega_error, other.omega_error),
    )
    # The fits share data, so the variance of their difference is the difference of their variances.
    moved = any(abs(gap) > bar * math.sqrt(max(abs(b**2 - a**2), 0.5 * b**2)) for gap, a, b in gaps)
    return moved or (lead.rate_error > 1.3 * leader(narrow).rate_error and wide.scatter > 1.1 * narrow.scatter)


def flaws(found: ModeFit, trimmed_off: ModeFit | None) -> list[str]:
    """Each way in which damped modes are a poor model of the signal. `trimmed_off` is a fit to its loud end."""
    notes, lead = [], leader(found)
    if found.correlation > 0.5 and (found.misfit > 0.3 or (found.misfit > 0.03 and found.unevenness > 3)):
        notes.append(f"Damped modes describe this poorly: {found.misfit:.0%} of it is left, and that is not white.")
    if trimmed_off is not None and lead.omega:
        loud = leader(trimmed_off).omega
        lasting = [mode.omega for mode in found.modes if mode.share > 0.02 and abs(mode.rate) <= _BEND * abs(lead.rate)]
        slack = 0.03 * lead.omega + 3 * lead.omega_error
        if not min(lasting, default=loud) - slack < loud < max(lasting, default=loud) + slack:
            notes.append(
                f"The frequency depends on the amplitude ({loud:.4g} rad/s where loud). "
                "The values are for small signals."
            )
    return notes
