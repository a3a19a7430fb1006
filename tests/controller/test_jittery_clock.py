"""The virtual clock that imitates the wall clock."""

import math

import numpy as np
import pytest
from helpers import experiment

from tdas.base import InputError
from tdas.controller.clock import JitteryClock
from tdas.experiment import Session, replay, run

JITTER = 2e-4


def recorded(seconds, **circuit):
    with Session(experiment({"loop.jitter": JITTER, "control": None}, **circuit)) as session:
        return session.acquire(seconds)


def test_looks_take_exponential_times_with_rare_stalls():
    clock = JitteryClock(1.0, seed=0)
    times = np.diff([clock.now() for _ in range(400_000)])
    assert np.median(times) == pytest.approx(math.log(2), rel=0.02)
    assert (times > 15).sum() == pytest.approx(400_000 / 2000 * math.exp(-15 / 50), rel=0.3)


def test_a_reading_is_taken_at_an_unknown_moment_of_its_exchange():
    log = recorded(5, growth_rate=0, initial=[1, 0])
    omega = 10 * math.pi
    waves = np.column_stack([np.cos(omega * log.time), np.sin(omega * log.time)])
    residual = log.input[:, 0] - waves @ np.linalg.lstsq(waves, log.input[:, 0])[0]
    # The moment is off the middle by half the difference of two exponential times, which is JITTER / 2 in the mean.
    # The slope's mean magnitude is 2 ω / π.
    assert np.abs(residual).mean() == pytest.approx(JITTER * omega / math.pi, rel=0.3)
    assert np.median(log.read("lateness")) == pytest.approx(JITTER * math.log(2), rel=0.2)


def test_the_times_repeat_until_the_seed_changes():
    first, again, other = (recorded(0.2, seed=seed).time.tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_a_log_with_jitter_replays_exactly():
    run(experiment({"loop.jitter": "1 ms", "loop.duration": 2}, circuit_noise=0.01), "run.h5")
    assert replay("run.h5").max_difference == 0


def test_without_jitter_the_key_is_not_written():
    assert "jitter" not in experiment().to_table()["loop"]
    assert experiment({"loop.jitter": 0, "loop.clock": "wall"}) == experiment({"loop.clock": "wall"})


@pytest.mark.parametrize(
    ("loop", "words"),
    [
        ({"jitter": "1 ms", "clock": "wall"}, "for the virtual clock"),
        ({"jitter": 1}, "shorter than a tick"),
        ({"jitter": "-1 ms"}, "zero or more"),
    ],
)
def test_a_wrong_jitter_is_refused(loop, words):
    with pytest.raises(InputError, match=words):
        experiment({f"loop.{key}": value for key, value in loop.items()})
