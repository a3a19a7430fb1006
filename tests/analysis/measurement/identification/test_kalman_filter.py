"""The filter and the smoother, against the joint Gaussian of all states and readings, and against a plain loop."""

import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.identification.kalman import KalmanFilter, System

READOUT = np.array([1.0, 0.0, 1.0])


def made_up(count, growth, restarts=(), circuit_noise=0.1, meter_noise=0.2):
    """A pair and a real pole on uneven steps, a known drive, and readings."""
    random = np.random.default_rng(count)
    steps = random.uniform(0.05, 0.6, count)
    transition = scipy.linalg.expm(steps[:, None, None] * np.array([[growth, -1, 0], [1, growth, 0], [0, 0, -0.5]]))
    roots = circuit_noise * random.normal(size=(count, 3, 3))
    state_noise = roots @ roots.mT
    transition[[0, *restarts]], state_noise[[0, *restarts]] = 0, 4 * np.eye(3)
    system = System(transition, state_noise, meter_noise**2 * random.uniform(0.5, 2, count), READOUT)
    return system, random.normal(size=(count, 3)), random.normal(size=count)


def joint(system):
    """The matrices from all drives to all states and from those to the readings, and the covariances of both."""
    count = len(system.transition)
    steps = np.roll(scipy.linalg.block_diag(*system.transition), -3, axis=1)  # the first is zero, so none wraps round
    carry, read = np.linalg.inv(np.eye(3 * count) - steps), np.kron(np.eye(count), READOUT)
    states = carry @ scipy.linalg.block_diag(*system.state_noise) @ carry.T
    return carry, read, states, read @ states @ read.T + np.diag(system.reading_noise)


CASES = [(1, 0.1, ()), (2, 0.1, ()), (36, -0.2, ()), (37, 0.0, (1, 8)), (50, 0.3, (7, 8, 30, 49))]


@pytest.mark.parametrize(("count", "growth", "restarts"), CASES)
def test_the_likelihood_is_that_of_the_joint_gaussian(count, growth, restarts):
    system, drive, readings = made_up(count, growth, restarts)
    carry, read, _, covariance = joint(system)
    kalman = KalmanFilter(system)
    white = kalman.whiten(np.column_stack((-drive, readings))[None])[:, 0]
    expected = scipy.stats.multivariate_normal.logpdf(readings, read @ carry @ drive.ravel(), covariance)
    assert -(white @ white + np.log(2 * np.pi * kalman.variance).sum()) / 2 == pytest.approx(expected)


@pytest.mark.parametrize(("count", "growth", "restarts"), CASES)
def test_whitening_divides_by_the_cholesky_factor(count, growth, restarts):
    system = made_up(count, growth, restarts)[0]
    carry, read, _, covariance = joint(system)
    signals = np.random.default_rng(0).normal(size=(4, count, 4))
    caused = read @ carry @ signals[:, :, :3].reshape(4, -1).T + signals[:, :, 3].T
    expected = np.linalg.solve(np.linalg.cholesky(covariance), caused)
    assert KalmanFilter(system).whiten(signals) == pytest.approx(expected)


@pytest.mark.parametrize(("count", "growth", "restarts"), CASES)
def test_the_states_are_conditional_means(count, growth, restarts):
    system, drive, readings = made_up(count, growth, restarts)
    carry, read, states, covariance = joint(system)
    mean = carry @ drive.ravel()

    def given_the_first(n):
        weights = np.linalg.solve(covariance[:n, :n], (readings - read @ mean)[:n])
        return (mean + states @ read[:n].T @ weights).reshape(count, 3)

    found = KalmanFilter(system).states(np.column_stack((-drive, readings)))
    assert found.predicted == pytest.approx(np.array([given_the_first(k)[k] for k in range(count)]))
    assert found.filtered == pytest.approx(np.array([given_the_first(k + 1)[k] for k in range(count)]))
    assert found.smoothed == pytest.approx(given_the_first(count))


@pytest.mark.parametrize(
    ("growth", "circuit_noise", "meter_noise"),
    [(0.3, 0.1, 0.2), (1.0, 0.1, 1e-5), (0.3, 1e-4, 1e-3), (0.05, 1e-8, 1e-5)],
)
def test_a_long_unstable_record_gives_what_a_plain_loop_does(growth, circuit_noise, meter_noise):
    """The joint covariance would overflow here. The loop takes Joseph's form, which rounding harms least."""
    system, drive, readings = made_up(1500, growth, (700,), circuit_noise, meter_noise)
    x, p, innovations, variances = np.zeros(3), np.zeros((3, 3)), [], []
    for a, q, r, g, y in zip(*system[:3], drive, readings, strict=True):
        x, p = a @ x + g, a @ p @ a.T + q
        innovations.append(y - READOUT @ x)
        variances.append(READOUT @ p @ READOUT + r)
        gain = p @ READOUT / variances[-1]
        kept = np.eye(3) - np.outer(gain, READOUT)
        x, p = x + gain * innovations[-1], kept @ p @ kept.T + r * np.outer(gain, gain)
    kalman = KalmanFilter(system)
    white = kalman.whiten(np.column_stack((-drive, readings))[None])[:, 0]
    assert kalman.variance == pytest.approx(variances, rel=1e-3, abs=0)
    assert white * np.sqrt(kalman.variance) == pytest.approx(innovations, abs=1e-3 * np.std(innovations))
