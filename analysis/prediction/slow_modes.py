"""The rate of the loop without the slow stable modes that it can hardly move.

To first order the loop shifts a pole p of residue r by -K r (1 - exp(-pτ)). That is small if the mode is weakly
coupled, or if it changes little during a delay, as a transistor's bias does. Such a mode is the rightmost root under
every good setting, so the rightmost root cannot tell those settings apart. The next one can.
"""

import functools
import math

import numpy as np

from tdas.analysis.model import Model
from tdas.analysis.plant import Plant
from tdas.analysis.prediction.characteristic import Characteristic
from tdas.analysis.prediction.root_finding import is_among, leaders, polish
from tdas.base.arrays import Array

_HARDLY = 0.1  # a pole is hardly moved if its shift is under this share of the leading pole's
_STILL_DECAYS = 0.25  # a mode counts again once the loop has slowed its decay to this share, long before it grows
_BATCH = 2048  # small enough for the working arrays to stay in the processor's cache


@functools.lru_cache(maxsize=16)
def immovable_poles(plant: Plant) -> Array:
    """The stable poles, other than the leading pair, that are slow enough to matter and that the loop hardly moves."""
    poles, modes = np.linalg.eig(plant.a)
    residues = np.linalg.norm(plant.c @ modes, axis=0) * np.linalg.norm(np.linalg.pinv(modes) @ plant.b, axis=1)
    lead = poles.real.argmax()
    speed = abs(poles[lead])
    slow = (-speed < poles.real) & (poles.real < min(poles[lead].real, 0.0))
    if not slow.any():
        return np.empty(0, complex)
    # Over delays up to half a period, |1 - exp(-pτ)| reaches about |p|τ, or 2 for a mode that turns that far.
    swing = np.minimum(np.abs(poles) * math.pi / speed, 2.0)
    shifts = residues * swing
    return np.asarray(poles[slow & (shifts < _HARDLY * shifts[lead])], complex)


def oscillation_rates(
    model: Model, gain: Array | float, delay: Array | float, ceiling: Array | float = math.inf
) -> Array:
    """The largest real part among the roots that are not those of `immovable_poles`. The arguments broadcast.

    It is negative exactly where the loop is stable. A value above `ceiling` is only a lower bound, which saves time.
    """
    gains, delays, ceilings = np.broadcast_arrays(gain, delay, ceiling)
    rates = np.full(gains.size, model.plant.leader.real)
    closed = np.flatnonzero((gains != 0) & (delays != 0))
    for start in range(0, len(closed), _BATCH):
        some = closed[start : start + _BATCH]
        with np.errstate(all="ignore"):
            f = Characteristic(model, gains.flat[some], delays.flat[some])
            rates[some] = leaders(f, ceilings.flat[some], _immovable_roots(f)).real
    return rates.reshape(gains.shape)


def _immovable_roots(f: Characteristic) -> Array:
    """Where each immovable pole (rows) lies under each setting (columns); NaN where it has moved after all."""
    plant, points = f.model.plant, np.arange(len(f.gain))
    poles = immovable_poles(plant)
    roots = np.full((len(poles), len(points)), np.nan, complex)
    for row, pole in enumerate(poles):
        found = polish(f, np.full(len(points), pole), points)
        stayed = (np.abs(found - pole) < _HARDLY * abs(plant.leader)) & (found.real < _STILL_DECAYS * pole.real)
        roots[row] = np.where(stayed & ~is_among(f, found, points, roots), found, np.nan)
    return roots
