"""The spectrum of a plant whose drive reaches the probe directly, against a simulated bench."""

import pytest
import simulated_benches as benches

from tdas.analysis import Model, Plant, spectrum
from tdas.base import InputError


def test_a_direct_term_enters_the_spectrum():
    bench = benches.make("feed-through", 1)
    model = Model(Plant(bench.a, bench.b, bench.c, bench.through), loop_rate=bench.rate, io_latency=bench.latency)
    for gain, delay in ((0.3, 0.093), (2.5, 0.04), (-0.4, 0.21)):
        assert spectrum(model, gain, delay).rate == pytest.approx(bench.decay_rate(gain, delay), abs=1e-6)
    with pytest.raises(InputError, match="loop's rate"):
        Model(model.plant)
