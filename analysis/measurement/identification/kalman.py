"""The Kalman filter of a linear system with one reading, whose matrices may change from step to step.

    x[k] = A[k] x[k-1] + g[k] + w[k],    y[k] = c·x[k] + v[k],    with cov w[k] = Q[k] and var v[k] = R[k].

The filter turns the readings into innovations: what the readings before could not foretell of each. These are
independent, so they give the exact Gaussian likelihood (Durbin and Koopman, Time Series Analysis by State Space
Methods, chapters 4 and 7). A[k] = 0 starts afresh, from a state of covariance Q[k]. The system may be unstable.

A loop in Python over every reading would be slow, so both recursions are arranged for numpy:

- The covariances do not depend on the readings. The record is cut into blocks, which are stepped through side by side
  (Särkkä and García-Fernández, IEEE Trans. Autom. Control 66, 299, 2021).
- The means then follow a linear recursion, which is a banded triangular system for LAPACK.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from tdas.base.arrays import Array


class System(NamedTuple):
    """The matrices, each with the step as its first axis."""

    transition: Array
    """A."""
    state_noise: Array
    """Q."""
    reading_noise: Array
    """R."""
    readout: Array
    """c, which is the same for every step."""


class States(NamedTuple):
    """Estimates of x, as [step, state]."""

    predicted: Array
    """From the readings before."""
    filtered: Array
    """From those and the step's own."""
    smoothed: Array
    """From all the readings."""


class KalmanFilter:
    """The gains for one system. They serve any number of signals.

    A signal is an array [step, state + 1]. It holds a drive of the state, and in its last column a term of the reading.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._covariance = predicted_covariances(system)
        spread = self._covariance @ system.readout
        self.variance = np.maximum(spread @ system.readout, 0) + system.reading_noise
        """Of each innovation."""
        self._gain = spread / self.variance[:, None]
        self._next_gain = np.einsum("kij,kj->ki", system.transition[1:], self._gain[:-1])
        self._bands = _as_bands(system.transition[1:] - self._next_gain[:, :, None] * system.readout)

    def whiten(self, signals: Array) -> Array:
        """The innovations of the readings that each signal would cause, over their standard deviation.

        `signals` is [signal, step, state + 1], and the result is [step, signal]. For the data, put the readings in the
        last column and minus the known drive g in the others.
        """
        innovations = signals[:, :, -1] - self._predict(signals) @ self._system.readout
        return np.asarray((innovations / np.sqrt(self.variance)).T)

    def states(self, data: Array) -> States:
        """From one signal that holds the data, as for `whiten`."""
        readout = self._system.readout
        predicted = self._predict(data[None])[0]
        innovations = data[:, -1] - predicted @ readout
        # The smoother runs the same recursion backwards, with its matrices transposed.
        pulls = np.outer(innovations / self.variance, readout)
        later = scipy.linalg.lapack.dtbtrs(self._bands, pulls.reshape(-1, 1), uplo="L", trans="T", diag="U")[0]
        smoothed = predicted + np.einsum("kij,kj->ki", self._covariance, later.reshape(predicted.shape))
        return States(predicted, predicted + self._gain * innovations[:, None], smoothed)

    def _predict(self, signals: Array) -> Array:
        """x[k] from the readings before, as [signal, step, state]."""
        inputs = -signals[:, :, :-1]
        inputs[:, 1:] += self._next_gain * signals[:, :-1, -1:]
        columns = inputs.reshape(len(signals), -1).T
        solved = scipy.linalg.lapack.dtbtrs(self._bands, columns, uplo="L", diag="U", overwrite_b=True)[0]
        return np.asarray(solved.T.reshape(inputs.shape))


def _as_bands(matrices: Array) -> Array:
    """The system x[k+1] - matrices[k] x[k] = input, in LAPACK's storage for a lower triangular band matrix."""
    count, size = len(matrices) + 1, matrices.shape[1]
    bands = np.zeros((count, size, 2 * size))
    for column in range(size):
        bands[:-1, column, size - column : 2 * size - column] = -matrices[:, :, column]
    return bands.reshape(count * size, 2 * size).T


def predicted_covariances(system: System) -> Array:
    """The covariance of each x[k], given the readings before it."""
    count, size = system.transition.shape[:2]
    length = math.ceil(math.sqrt(count) / 2)  # it balances the steps within a block against those between blocks
    blocks = math.ceil(count / length)

    def in_blocks(values: Array) -> Array:
        """As [step within a block, block, ...]. The last block is filled up with copies of the last step."""
        rows = np.minimum(np.arange(blocks * length), count - 1)
        return np.asarray(values[rows.reshape(blocks, length).T])

    steps = System(
        in_blocks(system.transition), in_blocks(system.state_noise), in_blocks(system.reading_noise), system.readout
    )
    covariance, predicted = _at_block_starts(steps), np.empty((length, blocks, size, size))
    for k in range(length):
        predicted[k] = covariance = steps.transition[k] @ covariance @ steps.transition[k].mT + steps.state_noise[k]
        spread, variance = _spread(covariance, steps.readout, steps.reading_noise[k])
        covariance = covariance - spread * (spread.mT / variance)
    return np.asarray(predicted.swapaxes(0, 1).reshape(-1, size, size)[:count])


def _spread(covariance: Array, readout: Array, reading_noise: Array) -> tuple[Array, Array]:
    """The covariance of the state with the reading, as columns; and the reading's variance, as 1 × 1 matrices."""
    spread = covariance @ readout
    return spread[:, :, None], (np.maximum(spread @ readout, 0) + reading_noise)[:, None, None]


def _at_block_starts(steps: System) -> Array:
    """The filtered covariance with which each block begins.

    A block is first filtered as if its starting state were known exactly. That gives the covariance C at its end, the
    matrix Φ that carries the starting state there, and the information J that its readings hold on the starting state.
    For a starting covariance P, the block then ends with C + Φ (1 + P J)⁻¹ P Φᵀ.
    """
    length, blocks, size = steps.transition.shape[:3]
    identity = np.eye(size)
    carried, covariance, information = np.tile(identity, (blocks, 1, 1)), *np.zeros((2, blocks, size, size))
    for k in range(length):
        transition = steps.transition[k]
        carried = transition @ carried
        covariance = transition @ covariance @ transition.mT + steps.state_noise[k]
        spread, variance = _spread(covariance, steps.readout, steps.reading_noise[k])
        seen = (steps.readout @ carried)[:, None, :]
        information = information + seen.mT * (seen / variance)
        carried = carried - spread * (seen / variance)
        covariance = covariance - spread * (spread.mT / variance)

    starts = np.zeros((blocks, size, size))
    for block in range(blocks - 1):
        start = starts[block]
        updated = scipy.linalg.lapack.dgesv(identity + start @ information[block], start)[2]
        starts[block + 1] = covariance[block] + carried[block] @ ((updated + updated.T) / 2) @ carried[block].T
    return starts
