"""First guesses of the shape of a periodic orbit, whose period is roughly known, from a chaotic signal.

Where two successive periods of the signal are most alike, it is probably near the orbit. The two are blended into one
closed loop. But a slow spiral out of a fixed point nearly repeats too, and may do so better than the motion near the
orbit. So the pairs of periods are sorted by their rms into a few bands, and each band gives a guess.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tdas.analysis.measurement.orbits.cell_means import CellMeans
from tdas.base.arrays import Array

# These were chosen on the simulated benches.
_BAND_EDGES = np.array([0.35, 0.65, 0.85])  # as quantiles of the rms
_QUIET = 1 / 3  # of the median rms: a quieter period is near a fixed point, where any period seems to repeat
_DISTINCT = 0.15  # of a period's rms: if its parts differ by less, it belongs to a shorter orbit


def orbit_guesses(sources: Sequence[CellMeans], *, period: float, cells: int, order: int) -> list[Array]:
    """Guesses of the orbit that closes after `order` oscillations, the best first.

    Each holds the signal's means over the `cells` equal parts of a period. `cells` is a multiple of `order`.
    """
    cell = period / cells
    signals = [source.signal(np.arange(source.start, source.stop - cell, cell), cell) for source in sources]
    pairs = np.vstack([sliding_window_view(signal, 2 * cells) for signal in signals])
    first, second = pairs[:, :cells], pairs[:, cells:]

    sizes = second.std(axis=1)
    allowed = sizes > _QUIET * np.median(sizes)
    for parts in range(2, order + 1):
        if order % parts == 0:
            shifted = np.roll(second, cells // parts, axis=1)
            allowed &= (second - shifted).std(axis=1) > _DISTINCT * sizes
    distances = np.linalg.norm(second - first, axis=1)
    mismatch = np.divide(distances, sizes, out=np.full(len(sizes), np.inf), where=allowed)

    bands = np.split(np.argsort(sizes), (_BAND_EDGES * len(sizes)).astype(int))
    best_pairs = [band[mismatch[band].argmin()] for band in bands if len(band)]
    best_pairs.sort(key=lambda pair: mismatch[pair])
    # A loop begins like the second period and ends like the first, which leads into the second. So it has no jump.
    fade = np.arange(cells) / cells
    return [fade * first[pair] + (1 - fade) * second[pair] for pair in best_pairs]
