"""The modes of a fitted response under a law, and which of them leads.

The exponents and their errors are those of the loop's roots. The amplitudes come from a linear fit of these modes to
the decay that follows the loudest moment.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tdas.analysis.measurement.free_modes.modes import WEAK, Mode, describe, energies
from tdas.analysis.measurement.identification.loop_roots import SampledLoop
from tdas.analysis.measurement.identification.response import Response
from tdas.base.arrays import Array
from tdas.controller.settings import Control

_MOST_MODES = 3  # so many can share the lead in a well-tuned loop
_E_FOLDS = 3.0  # of the rightmost mode, over which the amplitudes are fitted
_DISTINCT_WAVES = 1e-3  # of the largest singular value; below it, nearly equal modes would get huge opposite amplitudes
_STRONG = 5 * WEAK  # of the energy: a mode with more may lead without further evidence
_CLEARLY = 2.0  # standard errors


def loop_modes(response: Response, control: Control, rate: float) -> list[Mode]:
    """The rightmost modes in a loop of `rate` Hz, the rightmost first. There are none if no root is found."""
    loop = SampledLoop(response.transfer, control, rate)
    roots = loop.rightmost_roots(_MOST_MODES)
    if not len(roots):
        return []
    amplitudes, shares = _amplitudes_and_shares(response, roots)
    return describe(roots, loop.root_errors(roots), amplitudes, shares)


def _amplitudes_and_shares(response: Response, roots: Array) -> tuple[Array, Array]:
    """The size of each mode at the loudest moment, and its share of the energy. In silence all shares are zero."""
    start = response.time[response.amplitude.argmax()]
    rows = (response.time >= start) & (response.time <= start + _E_FOLDS / abs(roots[0].real))
    time = response.time[rows, None]
    waves = np.exp(np.minimum(roots.real, 0) * (time - start) + 1j * roots.imag * time)
    design = np.column_stack((waves.real, -waves.imag, np.ones(len(waves))))
    coefficients = np.linalg.lstsq(design, response.fitted[rows], rcond=_DISTINCT_WAVES)[0]
    real, imaginary = np.split(coefficients[:-1], 2)
    amplitudes = real + 1j * imaginary
    energy = energies(waves, amplitudes[:, None])
    return np.abs(amplitudes), energy / energy.sum() if energy.any() else energy


def leading_mode(modes: Sequence[Mode]) -> Mode:
    """The rightmost mode, unless that is faint in the signal and not clearly ahead of the strongest."""
    strongest = max(modes, key=lambda mode: mode.share)
    contenders = [
        mode
        for mode in modes
        if mode is strongest or mode.share > _STRONG or mode.rate - _CLEARLY * mode.rate_error > strongest.rate
    ]
    leader = contenders[0]
    # A vaguer mode just behind may be the true leader, so the error reaches as far as any of theirs.
    reach = max(mode.rate + _CLEARLY * mode.rate_error for mode in contenders)
    return dataclasses.replace(leader, rate_error=(reach - leader.rate) / _CLEARLY)
