"""Starting values for the exponents of a sum of damped modes, by the matrix pencil method (Hua and Sarkar 1990).

Each run of consecutive samples is a combination of the vectors (1, z, z², ...), with z = exp(Λ step) for each mode. So
the leading singular vectors of the matrix of all runs (the Hankel matrix) span those vectors. A shift by one sample
multiplies each by its z, so the z are the eigenvalues of the matrix that carries out that shift.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tdas.base.arrays import Array, on_even_grid

_LONGEST_RUN = 80  # samples: five periods at the usual 16 samples each
_SHORTEST_RUN = 3  # samples: one more than the order of an oscillating mode
_MOST_SAMPLES = 4000  # it bounds the cost
_GAP_SHARE, _GAP_STEPS = 0.05, 3  # a pause of this share of the window plus so many steps is not interpolated across
_SMALLEST_POLE = 1e-9  # a lone spike has z = 0, whose exponent would be infinite


def singular_vectors(t: Array, signals: Array, step: float) -> Array:
    """Of the Hankel matrix, as columns, the strongest first. Offsets are removed.

    `signals` is [channel, sample], at times `t` from 0 to 1. They are interpolated to an even `step`. If they have a
    gap, and enough samples before it, only those are used.
    """
    gaps = np.flatnonzero(np.diff(t) > _GAP_SHARE + _GAP_STEPS * step)
    rows = slice(gaps[0] + 1) if len(gaps) and gaps[0] > _LONGEST_RUN else slice(None)
    channels = [on_even_grid(t[rows], signal[rows], step)[1] for signal in signals]
    run = min(max(len(channels[0]) // 3, _SHORTEST_RUN), _LONGEST_RUN)  # a third is the least sensitive to noise
    blocks = [sliding_window_view(channel[:_MOST_SAMPLES], run) for channel in channels]
    hankel = np.vstack([block - block.mean(axis=0) for block in blocks])
    return np.asarray(np.linalg.eigh(hankel.T @ hankel).eigenvectors[:, ::-1])


def pencil_exponents(vectors: Array, order: int, step: float) -> Array:
    """The exponents of a system of that order, from its `singular_vectors`.

    Of a conjugate pair only the upper one is given. A negative z counts as a mode that does not oscillate.
    """
    shift = np.linalg.lstsq(vectors[:-1, :order], vectors[1:, :order])[0]
    z = np.linalg.eigvals(shift).astype(complex)
    z = z[z.imag >= 0]
    angles = np.where(z.imag > 0, np.angle(z), 0.0)
    return np.asarray((np.log(np.abs(z) + _SMALLEST_POLE) + 1j * angles) / step)
