"""A linear plant with one input and one output, as poles and residues, together with its errors.

With the force F late by L, the plant is

    x_i' = p_i x_i + F(t - L),    y = Re Σ r_i x_i + d F(t - L).

Each pole p_i is real or stands for a conjugate pair. The first is the circuit's oscillation.

The errors travel as further models. Each of them differs from the best model by a small step along one independent
error. To find the error of any quantity, compute it for all the models and call `standard_error`. That is the usual
linear propagation of errors, with finite differences for the derivatives.
"""

from typing import NamedTuple

import numpy as np

from tdas.base.arrays import Array

NUDGE = 1e-3
"""The step from the best model, in standard errors. It is small so that every quantity follows it linearly."""


class Transfer(NamedTuple):
    """Several models in SI units. Model 0 is the best, and each other one is off by `NUDGE` times one error."""

    poles: Array
    """p, as [model, pole]."""
    residues: Array
    """r, as [model, pole]."""
    direct: Array
    """d, for each model."""
    latency: Array
    """L, for each model."""

    def select(self, models: slice) -> "Transfer":
        """Some of the models."""
        return Transfer(*(field[models] for field in self))

    def at(self, s: complex) -> Array:
        """The transfer function G(s) of each model, the latency included."""
        modes = self.residues / (s - self.poles) + self.residues.conj() / (s - self.poles.conj())
        return np.asarray((modes.sum(axis=1) / 2 + self.direct) * np.exp(-s * self.latency))


def standard_error(values: Array) -> float:
    """The error of a real quantity, from its value in each model of a `Transfer`."""
    return float(np.linalg.norm(values[1:] - values[0]) / NUDGE)
