import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.process_noise import ProcessNoise, Whitener, estimate_noise


@pytest.mark.parametrize("exponent", [-2 + 15j, 2 + 15j])
def test_the_banded_likelihood_agrees_with_the_dense_covariance(exponent):
    rng, count, strength = np.random.default_rng(0), 30, 0.7
    t, residual = np.sort(rng.uniform(0, 1, count)), rng.normal(size=count)
    # z is a sum of independent kicks, each carried on by the mode: forwards for a decay, backwards for a growth.
    steps, lags = np.diff(t) / np.median(np.diff(t)), np.subtract.outer(t, t)
    if exponent.real < 0:
        carried, variances = np.tril(np.exp(exponent * lags)), np.append(1, steps)
    else:
        carried, variances = np.triu(np.exp(exponent * lags)), np.append(steps, 1)
    covariance = np.eye(count) + strength * (carried * variances @ carried.conj().T).real

    weights = np.ones((1, count))
    process = ProcessNoise(t, np.array([exponent]), shapes=np.array([[0.6 + 0.8j]]), weights=weights)
    whitened = Whitener(weights, process, strength)(residual[None, :, None])
    assert (whitened**2).sum() == pytest.approx(residual @ np.linalg.solve(covariance, residual))
    log_determinant = process.log_determinant(process.cholesky(strength), strength)
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_a_random_walk_is_told_from_the_measurement_noise_on_it():
    rng, count = np.random.default_rng(1), 2000
    residual = (np.cumsum(rng.normal(0, 0.1, count)) + rng.normal(0, 0.5, count))[None]
    weights = np.ones((1, count))
    process = ProcessNoise(np.linspace(0, 1, count), np.array([0j]), shapes=np.ones((1, 1), complex), weights=weights)
    noise = estimate_noise(residual, np.ones((1, count, 1)), weights=weights, process=process, least_variance=0.0)
    assert noise.variance == pytest.approx(0.5**2, rel=0.15)
