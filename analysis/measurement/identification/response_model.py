"""The model of a circuit's response to a known force, as named blocks of regressors.

The model is in continuous time, so samples may be uneven. With the force F held between writes and late by L,

    x_i' = p_i x_i + F(t - L),    y = Re Σ r_i x_i + d F(t - L) + nonlinear terms + disturbances + noise.

- Each pole p_i is real or stands for a conjugate pair. The first is the oscillation.
- Each x_i starts every piece of the record from an unknown state, which adds a free motion exp(p_i t).
- The disturbances are an offset that drifts, and steady lines such as mains hum.

Once the poles and L are given, y is linear in everything else. So only they make up θ, the parameters that the
optimiser must search for: the poles' real parts, then the imaginary parts of the pairs, then L. All quantities are in
the scaled units of `Observations`.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdas.analysis.measurement.identification.nonlinear_terms import NonlinearTerms
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.identification.priors import DIRECT_WIDTH, NonlinearPrior
from tdas.analysis.measurement.identification.regressors import Block, Design, stack
from tdas.analysis.measurement.least_squares import as_complex, as_real
from tdas.analysis.measurement.signals.record import integrate
from tdas.analysis.measurement.signals.spectral_lines import Line
from tdas.base.arrays import Array

MOST_STATES = 6
"""The highest order of a model. A real pole is one state, and a pair is two."""
NONLINEAR_BLOCKS = ("nonlinear motion", "nonlinear drive", "nonlinear reading")

_FASTEST_GROWTH = 1.0  # over omega; no delayed feedback holds more
_LOWEST_FREQUENCY = 0.2  # of a pair, over omega
_HIGHEST_FREQUENCY = 0.9  # of a pair, over the Nyquist frequency, at which its two parts cannot be told apart
_FEWEST_E_FOLDS = 3.0  # of a real pole over the longest piece; a slower one cannot be told from a drift
_LONGEST_LATENCY = 3 * math.tau  # three periods
_ROUNDING = 1e-9  # a force that arrives at the moment of a reading, to within this, is not yet seen by it


@dataclass(frozen=True)
class Structure:
    """Which parts the model has. The default is one pair of poles."""

    is_pair: tuple[bool, ...] = (True,)
    """For each pole, whether it stands for a conjugate pair."""
    has_direct: bool = False
    lines: tuple[Line, ...] = ()
    nonlinear: NonlinearTerms | None = None

    @property
    def states(self) -> int:
        """The order of the model."""
        return len(self.is_pair) + sum(self.is_pair)

    def as_complex(self, parts: Array) -> Array:
        """One complex number for each pole, from the real parts and then the pairs' imaginary parts."""
        return as_complex(parts, np.array(self.is_pair))

    def poles(self, theta: Array) -> Array:
        """The poles in θ, or in each row of several θ."""
        return self.as_complex(theta[..., :-1])

    def theta(self, poles: Array, latency: float) -> Array:
        """θ for these poles and this latency."""
        return np.concatenate((poles.real, poles.imag[np.array(self.is_pair)], [latency]))

    def bounds(self, data: Observations) -> tuple[Array, Array]:
        """The lowest and the highest θ that these data can show."""
        nyquist = math.pi / data.step
        slowest_decay = _FEWEST_E_FOLDS / data.durations.max()
        lowest = np.full(len(self.is_pair), complex(-nyquist, _LOWEST_FREQUENCY))
        highest = np.where(self.is_pair, complex(_FASTEST_GROWTH, _HIGHEST_FREQUENCY * nyquist), -slowest_decay)
        return self.theta(lowest, 0.0), self.theta(highest, _LONGEST_LATENCY)


def latency_of(theta: Array) -> float:
    """L."""
    return float(theta[-1])


def with_latency(theta: Array, latency: float) -> Array:
    """The same poles with another L."""
    return np.append(theta[:-1], latency)


class Regressors:
    """The design matrix as a function of θ.

    The optimiser changes one parameter at a time to find its derivatives, so the columns of recent poles are cached.
    """

    def __init__(self, data: Observations, structure: Structure, prior: NonlinearPrior) -> None:
        self._data, self._structure = data, structure
        self._disturbances = Block(_disturbances(data, structure.lines))
        cached = functools.lru_cache(maxsize=2 * MOST_STATES)
        self._forced = cached(functools.partial(_forced_motion, data))
        self._free = cached(functools.partial(_free_motion, data))
        self._nonlinear = functools.lru_cache(maxsize=2)(functools.partial(_nonlinear_blocks, data, structure, prior))

    def at(self, theta: Array) -> Design:
        """The blocks for these poles and this latency."""
        data, structure = self._data, self._structure
        poles, latency = structure.poles(theta), latency_of(theta)
        forced = np.hstack([self._forced(pole, latency) for pole in poles])
        # In a model without d this column is zero, so that the prior holds d at zero.
        direct = data.force_before(data.t - latency - _ROUNDING) if structure.has_direct else np.zeros(data.count)
        blocks = {
            "residues": Block(as_real(forced, np.array(structure.is_pair))),
            "direct": Block(direct[:, None], DIRECT_WIDTH),
        }
        for number, (pole, is_pair) in enumerate(zip(poles, structure.is_pair, strict=True)):
            blocks[f"free motion {number}"] = Block(self._free(pole, is_pair))
        blocks["disturbances"] = self._disturbances
        return stack(blocks | self._nonlinear(poles[0]))


def _forced_motion(data: Observations, pole: complex, latency: float) -> Array:
    """x at each reading. An unstable pole is integrated backwards in time, where it is stable."""
    return integrate(pole, data.writes, data.force[:, None], data.t - latency)


def _free_motion(data: Observations, pole: complex, is_pair: bool) -> Array:
    """exp(pole t) within each piece, of size 1 at its louder end."""
    louder_ends = data.stops if pole.real > 0 else data.starts
    since = np.where(data.inside, data.t[:, None] - louder_ends, 0.0)
    return as_real(np.exp(pole * since) * data.inside, is_pair)


def _disturbances(data: Observations, lines: tuple[Line, ...]) -> Array:
    """An offset and a drift; and for each line a cosine, a sine, and their derivatives by the frequency."""
    ramp = data.t - data.t.mean()
    columns = [np.ones(data.count), ramp]
    for line in lines:
        phase = math.tau * (line.frequency * data.time)
        columns += [np.cos(phase), np.sin(phase), np.cos(phase) * ramp, np.sin(phase) * ramp]
    return np.column_stack(columns)


def _nonlinear_blocks(
    data: Observations, structure: Structure, prior: NonlinearPrior, first_pole: complex
) -> dict[str, Block]:
    """The terms of the motion and of the drive reach the reading through the first pole. The others add to it."""
    terms = structure.nonlinear
    if terms is None:
        return {}
    motion, drive = (integrate(first_pole, data.t, part.values, data.t) for part in (terms.motion, terms.drive))
    columns = (as_real(motion, True), as_real(drive, True), terms.reading.values)
    return {
        name: Block(block, prior.widths[groups])
        for name, block, groups in zip(NONLINEAR_BLOCKS, columns, column_groups(terms), strict=True)
    }


def column_groups(terms: NonlinearTerms) -> tuple[Array, Array, Array]:
    """The group of each column, for each of `NONLINEAR_BLOCKS`. A complex coefficient takes two columns."""
    return np.tile(terms.motion.groups, 2), np.tile(terms.drive.groups, 2), terms.reading.groups


class Decomposition(NamedTuple):
    """The signal taken apart by a fitted model."""

    residual: Array
    """What the model leaves of each reading."""
    z: Array
    """The complex amplitude of the oscillation at each reading: all that passes through the first pole."""
    residue: complex
    """Of the first pole."""
    distortion: float
    """The rms of the Taylor terms' part of the signal."""


def decompose(data: Observations, structure: Structure, design: Design, coefficients: Array) -> Decomposition:
    """Take the signal apart, given the coefficients of all the columns."""
    residue = complex(structure.as_complex(coefficients[design.slices["residues"]])[0])
    forced = structure.as_complex(design.columns("residues")).conj()[:, 0]
    z = residue * forced + _complex_contribution(design, "free motion 0", coefficients)
    distortion = 0.0
    if structure.nonlinear is not None:
        motion = _complex_contribution(design, "nonlinear motion", coefficients)
        z = z + motion + _complex_contribution(design, "nonlinear drive", coefficients)
        distortion = float((motion.real + design.contribution("nonlinear reading", coefficients)).std())
    return Decomposition(data.y - design.matrix @ coefficients, z, residue, distortion)


def _complex_contribution(design: Design, name: str, coefficients: Array) -> Array:
    """Σ c w, for a block that holds Re w and then -Im w, so that it adds Re Σ c w to the model."""
    real, minus_imaginary = np.hsplit(design.columns(name), 2)
    c_real, c_imaginary = np.split(coefficients[design.slices[name]], 2)
    return np.asarray((real - 1j * minus_imaginary) @ (c_real + 1j * c_imaginary))
