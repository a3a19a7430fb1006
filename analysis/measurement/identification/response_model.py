"""The model of a circuit's response, as a system for the Kalman filter and as regressors.

It is in continuous time, so the readings may be uneven. With the force F held between writes and late by L,

    x_i' = p_i x_i + r_i F(t - L) + noise,    y = Re Σ x_i + d F(t - L) + disturbances + noise.

Each pole p_i is real or stands for a conjugate pair. The first mode is the oscillation z, and has `nonlinear_terms`
too. The disturbances are an offset that drifts, and steady lines. One more real mode, which no force drives, stands for
slow noise of the reading. `noise_model` lists the sources of noise.

For given poles, latency and noise, the model is linear in all its other coefficients. The filter's state holds the
real parts of the modes, and then the imaginary parts of those that turn.
"""

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np

from tdas.analysis.measurement.identification.kalman import System
from tdas.analysis.measurement.identification.noise_model import Noise, Source
from tdas.analysis.measurement.identification.nonlinear_terms import NonlinearTerms
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.identification.priors import COUPLING_WIDTH, NonlinearPrior
from tdas.analysis.measurement.identification.regressors import Block, Design, stack
from tdas.analysis.measurement.signals.spectral_lines import Line
from tdas.analysis.measurement.signals.trace import sines
from tdas.base.arrays import Array

NONLINEAR_BLOCKS = ("motion", "drive", "reading")
_WANDER_POLE = -0.1  # slow noise is flat below a tenth of the circuit's frequency; the drift takes what is slower
_STARTING_STATE = 2.0  # times the largest reading: the standard deviation of each state at the start of a piece
_DIFFERENCE = 1e-6  # the step for derivatives


@dataclass(frozen=True)
class ResponseModel:
    """All that is fixed while the linear coefficients are solved for."""

    poles: Array
    """With Im p > 0 for a pair, and Im p = 0 for a real pole."""
    latency: float
    noise: Noise
    has_direct: bool = False
    lines: tuple[Line, ...] = ()
    terms: NonlinearTerms | None = None
    prior: NonlinearPrior = field(default_factory=NonlinearPrior)

    @property
    def turning(self) -> Array:
        """Which poles stand for a pair."""
        return np.asarray(self.poles.imag != 0)

    @property
    def states(self) -> int:
        """The order of the plant."""
        return len(self.poles) + int(self.turning.sum())

    @property
    def theta(self) -> Array:
        """The nonlinear parameters: the poles' real parts, the pairs' imaginary parts, and the latency."""
        return np.concatenate((self.poles.real, self.poles.imag[self.turning], [self.latency]))

    def at(self, theta: Array) -> "ResponseModel":
        """With other nonlinear parameters."""
        return dataclasses.replace(self, poles=self.modes_of(theta), latency=float(theta[-1]))

    def modes_of(self, parts: Array) -> Array:
        """Complex numbers, one for each pole, from parts along the last axis that are ordered as the state is."""
        modes = parts[..., : len(self.poles)].astype(complex)
        modes[..., self.turning] += 1j * parts[..., len(self.poles) : self.states]
        return modes

    def places(self, mode: int) -> list[int]:
        """Where a mode's real part lies in the state, and its imaginary part if it has one."""
        if not self.turning[mode]:
            return [mode]
        return [mode, len(self.poles) + int(self.turning[:mode].sum())]


def system_of(model: ResponseModel, data: Observations) -> System:
    """The filter's matrices. The slow noise is the last state."""
    size, intervals, noise = model.states + 1, data.intervals, model.noise
    variances = noise.variances
    transition, state_noise = np.zeros((2, data.count, size, size))
    for mode, pole in enumerate(model.poles):
        factor, (real, *imaginary) = np.exp(pole * intervals), model.places(mode)
        sources = (Source.IN_PHASE, Source.QUADRATURE) if mode == 0 else (Source.OTHER_MODES,) * 2
        in_phase, quadrature = variances[list(sources)]
        transition[:, real, real] = factor.real
        if not imaginary:
            state_noise[:, real, real] = in_phase * _gathered(pole.real, intervals).real
            continue
        (imag,) = imaginary
        transition[:, imag, imag], transition[:, imag, real], transition[:, real, imag] = (
            factor.real,
            factor.imag,
            -factor.imag,
        )
        # For the noise w that gathers in an interval, these are the means of |w|² and of w².
        power = (in_phase + quadrature) * _gathered(pole.real, intervals).real
        square = (in_phase - quadrature) * _gathered(pole, intervals)
        if mode == 0:
            power = power + variances[Source.WRITE_TIME] * noise.steps * abs(noise.coupling) ** 2
            square = square + variances[Source.WRITE_TIME] * noise.steps * noise.coupling**2
        state_noise[:, real, real], state_noise[:, imag, imag] = (power + square.real) / 2, (power - square.real) / 2
        state_noise[:, real, imag] = state_noise[:, imag, real] = square.imag / 2
    transition[:, -1, -1] = np.exp(_WANDER_POLE * intervals)
    state_noise[:, -1, -1] = variances[Source.WANDER] * _gathered(_WANDER_POLE, intervals).real
    state_noise *= noise.outliers[:, None, None]

    starts = np.append(np.full(model.states, (_STARTING_STATE * data.swing) ** 2), 0.0)
    starts[-1] = variances[Source.WANDER] / (-2 * _WANDER_POLE)
    transition[data.is_first], state_noise[data.is_first] = 0.0, np.diag(starts)
    readout = np.zeros(size)
    readout[: len(model.poles)] = readout[-1] = 1.0
    reading_noise = (variances[Source.METER] + variances[Source.READING_TIME] * noise.slopes) / data.members
    # The mean of several readings follows a random walk more smoothly than a single one would (Working, Econometrica
    # 28, 916, 1960). That is the same as less noise in the reading. The filter holds even if the sum is below zero.
    smoothing = data.tick * (data.members - 1 / data.members) / 6
    reading_noise = reading_noise * noise.outliers - variances[Source.IN_PHASE] * smoothing
    return System(transition, state_noise, reading_noise, readout)


def _gathered(pole: complex, intervals: Array) -> Array:
    """The integral of exp(2 p t) over each interval."""
    return np.asarray(np.expm1(2 * pole * intervals) / (2 * pole) if pole else intervals)


def in_reading(model: ResponseModel, columns: Array) -> Array:
    """Real columns [reading, regressor] as signals that add to the reading."""
    signals = np.zeros((columns.shape[1], len(columns), model.states + 2))
    signals[:, :, -1] = columns.T
    return signals


def in_mode(model: ResponseModel, mode: int, pushes: Array) -> Array:
    """Complex columns [reading, regressor] as signals that drive one mode.

    The coefficients of a pair are complex. So its signals are the columns, and then i times the columns.
    """
    places = model.places(mode)
    pushes = np.hstack((pushes, 1j * pushes)) if len(places) == 2 else pushes
    signals = np.zeros((pushes.shape[1], len(pushes), model.states + 2))
    for place, part in zip(places, (pushes.real, pushes.imag), strict=False):
        signals[:, :, place] = part.T
    return signals


def design_of(model: ResponseModel, data: Observations) -> Design:
    """The regressors. The block "residues" is ordered as the state is."""
    residues = np.zeros((model.states, data.count, model.states + 2))
    for mode, pole in enumerate(model.poles):
        residues[model.places(mode)] = in_mode(model, mode, data.pushes(pole, model.latency))
    direct = data.held_force(model.latency)[:, None][:, : int(model.has_direct)]
    blocks = {
        "residues": Block(residues, COUPLING_WIDTH * data.swing),
        "direct": Block(in_reading(model, direct), COUPLING_WIDTH * data.swing),
        "disturbances": Block(in_reading(model, _disturbances(model, data))),
    }
    if terms := model.terms:
        widths, pole = model.prior.widths, model.poles[0]
        # Over an interval a term is held at its value in the middle, and then turns with the mode to the end.
        motion = terms.motion.values * (data.intervals * np.exp(pole * data.intervals / 2))[:, None]
        drive = data.pushes(pole, model.latency, terms.drive.values)
        blocks |= {
            "motion": Block(in_mode(model, 0, motion), np.tile(widths[terms.motion.groups], 2)),
            "drive": Block(in_mode(model, 0, drive), np.tile(widths[terms.drive.groups], 2)),
            "reading": Block(in_reading(model, terms.reading.values), widths[terms.reading.groups]),
        }
    return stack(blocks)


def _disturbances(model: ResponseModel, data: Observations) -> Array:
    ramp = (data.t - data.t.mean()) / math.tau
    columns = [np.ones(data.count), ramp]
    for line in model.lines:  # the ramp allows for an error in its frequency
        waves = sines(line.frequency * data.time)[:, :2].T
        columns += [*waves, *(waves * ramp)]
    return np.column_stack(columns)


def slopes_of(model: ResponseModel, data: Observations, residues: Array, modes: Array) -> Array:
    """The model's derivative by each entry of `theta`, as signals. `modes` estimates each x_i at each reading."""
    slopes = np.zeros((model.states + 1, data.count, model.states + 2))
    for mode, (pole, residue) in enumerate(zip(model.poles, residues, strict=True)):
        pushes = data.pushes(pole, model.latency)
        carried = (data.intervals * np.exp(pole * data.intervals) * np.roll(modes[:, mode], 1))[:, None]
        by_pole = carried + residue * (data.pushes(pole + _DIFFERENCE, model.latency) - pushes) / _DIFFERENCE
        by_latency = residue * (data.pushes(pole, model.latency + _DIFFERENCE) - pushes) / _DIFFERENCE
        slopes[model.places(mode)] = in_mode(model, mode, by_pole)
        slopes[-1] += in_mode(model, mode, by_latency)[0]
    return slopes
