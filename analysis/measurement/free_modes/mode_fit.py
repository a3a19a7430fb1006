"""The fit of damped modes to one window: its modes in physical units, which of them leads, and how good it is.

The errors come from the covariance of the least-squares fit. They are widened if the residual has more power near the
strongest mode's frequency than elsewhere. The thresholds here were chosen on the simulated benches.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tdas.analysis.measurement.free_modes.model import Model, Parameters
from tdas.analysis.measurement.free_modes.modes import WEAK, Mode, describe
from tdas.analysis.measurement.free_modes.noise import correlation, excess_near
from tdas.analysis.measurement.free_modes.order_selection import select_model, spectral_guess
from tdas.analysis.measurement.free_modes.regression import FASTEST_RATE, Regression, Samples, mode_energies, regress
from tdas.analysis.measurement.least_squares import as_complex
from tdas.analysis.measurement.signals.trace import Trace
from tdas.base.arrays import Array

POOR_MISFIT = 0.3
"""A fit that leaves this share of the signal's rms describes something else."""
_POOR_MISFIT_IF_UNEVEN = 0.03  # the same, if the residual is concentrated at the loud end
_UNEVEN = 3.0  # the residual's rms in the loudest quarter of the window, over that in the quietest
_SMOOTH = 0.5  # a residual whose neighbouring samples correlate more is not measurement noise

_LEAST_EVIDENCE = 60.0  # χ² of the modes; a search through pure noise reaches about 35
_ABOVE_WANDER = 5.0  # an amplitude of so many times the rms that process noise drives is no chance excursion
_AT_BOUND = 0.99  # of the fastest rate that may be fitted

_DOUBTFUL_SHARE = 0.2  # of the energy: a mode needs so much to lead if it is nearly steady or vague
_NEARLY_STEADY = 0.1  # of the strongest mode's rate
_VAGUE = 3.0  # times the strongest mode's error


@dataclass(frozen=True, eq=False)
class ModeFit:
    """The result for one window."""

    modes: Sequence[Mode]
    """The highest rate first."""
    misfit: float
    """The residual's rms over the signal's."""
    is_poor: bool
    """Whether the residual is smooth, and either large or far larger at the loud end."""
    evidence: float
    """χ² of the modes against none."""
    wander: float
    """The rms of the motion that process noise drives, in the first channel's unit."""
    samples: Samples = field(repr=False)
    regression: Regression = field(repr=False)

    @property
    def start(self) -> float:
        """The window's first time, in s."""
        return self.samples.start

    @property
    def span(self) -> float:
        """The window's length, in s."""
        return self.samples.span

    @property
    def model(self) -> Model:
        """The chosen terms and their parameters, per window length."""
        return self.regression.model

    @property
    def scatter(self) -> float:
        """The residual's rms in the first channel."""
        return float(self.regression.residual[0].std())

    @property
    def strongest(self) -> Mode:
        """The mode with the most energy."""
        return max(self.modes, key=lambda mode: mode.share)

    @property
    def leader(self) -> Mode:
        """The mode with the highest rate, among those that are strong enough to be believed."""
        strongest = self.strongest
        return next(mode for mode in self.modes if mode is strongest or _may_lead(mode, strongest))

    @property
    def is_signal(self) -> bool:
        """Whether the modes stand clear of measurement and process noise, and the sampling resolves the leader."""
        loudest = max(mode.amplitude for mode in self.modes)
        is_too_quick = abs(self.leader.rate) * self.span * self.samples.step > _AT_BOUND * FASTEST_RATE
        return self.evidence > _LEAST_EVIDENCE and loudest > _ABOVE_WANDER * self.wander and not is_too_quick

    def nearest(self, other: Mode) -> Mode:
        """The mode whose exponent is closest to that of a mode from another fit."""
        return min(self.modes, key=lambda mode: abs(mode.exponent - other.exponent))

    def curve(self, time: Array) -> Array:
        """The fitted signal of the first channel, at times in s."""
        columns = self.samples.columns(self.model, (time - self.start) / self.span)
        return np.asarray(columns @ self.regression.estimate.linear[0] + self.samples.mean[0])

    def refitted_to(self, part: Trace) -> "ModeFit | None":
        """The same terms, fitted to a quieter part of the window. None if a channel is silent there."""
        samples = Samples.of(part, self.samples.lines)
        if samples is None:
            return None
        old, ratio = self.model.parameters, samples.span / self.span
        # The part is quieter, so its nonlinear correction is smaller. A half will do as a starting value.
        start = Parameters(old.exponents * ratio, old.nonlinearity / 2, old.chirp * ratio**2)
        return _fit_terms(samples, Model(self.model.terms, self.model.terms.pack(start)))

    def with_next_nonlinear_order(self) -> "ModeFit":
        """The same window, fitted with one more order of the nonlinear correction."""
        terms = self.model.terms
        return _fit_terms(
            self.samples, self.model.with_terms(terms._replace(nonlinear_order=terms.nonlinear_order + 1))
        )


def fit_modes(trace: Trace, lines: Sequence[float], *, max_modes: int, modes_only: bool = False) -> ModeFit | None:
    """Fit all channels of a trace together. None if one of them is silent.

    `lines` are the frequencies of steady lines, in Hz. With `modes_only`, no other kind of term is tried.
    """
    samples = Samples.of(trace, lines)
    if samples is None:
        return None
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        best = select_model(samples, spectral_guess(trace), max_modes=max_modes, modes_only=modes_only)
        return _summarise(samples, best)


def _fit_terms(samples: Samples, start: Model) -> ModeFit:
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        return _summarise(samples, regress(samples, start))


def _may_lead(mode: Mode, strongest: Mode) -> bool:
    """A nearly steady mode may be hum or drift, and a vague one may be ahead only by chance."""
    is_nearly_steady = abs(mode.rate) < _NEARLY_STEADY * abs(strongest.rate)
    is_clearly_ahead = mode.rate - strongest.rate >= 2 * mode.rate_error
    is_vague = not is_clearly_ahead and mode.rate_error > _VAGUE * strongest.rate_error
    return mode.share > (_DOUBTFUL_SHARE if is_nearly_steady or is_vague else WEAK)


def _summarise(samples: Samples, found: Regression) -> ModeFit:
    relative_residual = found.residual / samples.swing
    misfit = float(np.linalg.norm(relative_residual) / np.linalg.norm(samples.y / samples.swing))
    largest_misfit = _POOR_MISFIT_IF_UNEVEN if _is_uneven(found) else POOR_MISFIT
    whitener = found.noise.whitener
    process_part = found.residual - whitener.measurement_noise(found.residual) / whitener.weights
    return ModeFit(
        modes=sorted(_modes(samples, found), key=lambda mode: -mode.rate),
        misfit=misfit,
        is_poor=correlation(relative_residual) > _SMOOTH and misfit > largest_misfit,
        evidence=_evidence(samples, found),
        wander=float(process_part[0].std()),
        samples=samples,
        regression=found,
    )


def _is_uneven(found: Regression) -> bool:
    """Whether the first channel's residual is far larger at the loud end than at the quiet one."""
    grows = found.model.parameters.exponents[0].real > 0
    from_loud_end = found.residual[0, ::-1] if grows else found.residual[0]
    quarters = np.array_split(from_loud_end, 4)
    return bool((quarters[0] ** 2).mean() > _UNEVEN**2 * (quarters[-1] ** 2).mean())


def _evidence(samples: Samples, found: Regression) -> float:
    terms, theta = found.model
    modes = terms.columns(theta, samples.t)[:, : terms.order] @ found.estimate.linear[:, : terms.order].T
    whitened = found.noise.whitener((modes - modes.mean(axis=0)).T[..., None])
    return float((whitened**2).sum() / found.noise.variance)


def _modes(samples: Samples, found: Regression) -> list[Mode]:
    terms, theta = found.model
    exponents = found.model.parameters.exponents
    energy = mode_energies(samples, found.estimate)
    shares = energy / energy.sum() if energy.any() else energy

    cycles = exponents[energy.argmax()].imag * samples.step * len(samples.t) / math.tau
    excess = excess_near(found.noise.whitener.measurement_noise(found.residual), cycles)
    covariance = found.noise.covariance[: terms.order, : terms.order] * excess
    # The principal axes of the covariance are independent sources of error.
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance))
    moves = as_complex((axes * np.sqrt(np.abs(variances))).T, np.array(terms.oscillates))

    in_loudest_channel = np.abs(terms.amplitudes(found.estimate.linear)).max(axis=0)
    amplitudes = in_loudest_channel * np.abs(terms.waves(theta, samples.t)).max(axis=0)
    return describe(exponents / samples.span, moves / samples.span, amplitudes, shares)
