"""The search for the variances of the noise, on noise of a known kind."""

import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.identification.noise_model import Noise, Source, deviance, likelier_variances
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.signals.record import Record

COUNT = 3000
WHITE, OTHER = np.random.default_rng(0).normal(size=(2, COUNT))
BOTH = [Source.METER, Source.IN_PHASE]


def first_order(readings):
    """The innovations of x[k] = 0.8 x[k-1] + noise, read with noise. The filter has its steady gain throughout."""

    def innovations_for(variances):
        meter, circuit = variances[BOTH]
        half = (circuit - (1 - 0.8**2) * meter) / 2
        spread = half + np.sqrt(half**2 + circuit * meter)  # the root of Riccati's equation
        errors = scipy.signal.lfilter([1, -0.8], [1, -0.8 * meter / (spread + meter)], readings)
        return errors / np.sqrt(spread + meter), np.full(COUNT, spread + meter)

    return innovations_for


def searched(innovations_for, start, sources=BOTH):
    variances = np.full(len(Source), start)
    for _ in range(10):
        variances = likelier_variances(innovations_for, variances, sources, swing=1.0)
    return variances


def test_the_deviance_is_that_of_independent_gaussians():
    sigma = np.exp(OTHER)
    expected = -2 * scipy.stats.norm.logpdf(sigma * WHITE, scale=sigma).sum() - COUNT * np.log(2 * np.pi)
    assert deviance(WHITE, sigma**2) == pytest.approx(expected)


@pytest.mark.parametrize("start", [1e-6, 10.0])
def test_the_search_ends_where_a_general_minimiser_does(start):
    innovations_for = first_order(scipy.signal.lfilter([0.1], [1, -0.8], WHITE) + 0.2 * OTHER)
    best = scipy.optimize.minimize(
        lambda logs: deviance(*innovations_for(np.exp(logs))), [-4, -4], method="Nelder-Mead"
    )
    found = searched(innovations_for, start)
    assert found[BOTH] == pytest.approx(np.exp(best.x), rel=0.01)
    assert np.sqrt(found[BOTH]) == pytest.approx([0.2, 0.1], rel=0.1)
    assert found[Source.WANDER] == start


def test_first_order_noise_is_put_in_the_state_and_whitened():
    innovations_for = first_order(scipy.signal.lfilter([0.1], [1, -0.8], WHITE))
    found = searched(innovations_for, 1.0)
    assert np.sqrt(found[Source.IN_PHASE]) == pytest.approx(0.1, rel=0.04)
    assert found[Source.METER] < 0.05 * found[Source.IN_PHASE]
    assert innovations_for(found)[0] == pytest.approx(WHITE, abs=0.2)


@pytest.mark.filterwarnings("error")
def test_silence_leaves_small_but_positive_variances():
    found = searched(first_order(np.zeros(COUNT)), 1e-3)[BOTH]
    assert ((found > 0) & (found < 1e-10)).all()


def test_the_first_guess_sees_the_meter_behind_a_loud_sine():
    time = np.arange(COUNT) * 2 * np.pi / 48
    record = Record(time, np.sin(time) + 0.01 * WHITE, np.zeros(COUNT), np.zeros(COUNT))
    noise = Noise.first_guess(Observations.of(record, [(0, time[-1])], omega=1.0, full=1.0))
    assert np.sqrt(noise.variances[Source.METER]) == pytest.approx(0.01, rel=0.08)
