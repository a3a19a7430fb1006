"""Catching an orbit: probe the circuit and try the settings that its model recommends, in turns."""

import math
from collections.abc import Callable

from tdas.analysis.prediction.periodic_design import Candidate, candidates
from tdas.base.errors import NoSolutionError
from tdas.base.units import show
from tdas.controller.settings import Control
from tdas.experiment.fixed_point.quenching import max_gain
from tdas.experiment.orbit.handling import OrbitHandler
from tdas.experiment.orbit.learning import Learner

_ROUND = 100  # turns of probing
_WORTH_A_TRY = 0.15  # predicted e-folds a period; each round raises it by as much
_FAILURE = 0.15  # e-folds a period that a setting is marked down for each time that it failed
_TRIES = 3  # in a round
_PATIENCE = 12  # periods without progress
_REST = 2  # periods after a setting that failed
_ROUNDS = 7


def catch(learner: Learner, say: Callable[[str], object]) -> tuple[OrbitHandler, Control]:
    """Return the held orbit, and the setting that caught it, with its delay matched."""
    failed: list[Control] = []

    def prospect(one: Candidate) -> float:
        return one.merit + _FAILURE * sum(alike(one.control, other) for other in failed)

    learner.find_answer(say)
    for rounds in range(1, _ROUNDS + 1):
        learner.probe(_ROUND)
        learner.fit()
        settings = best_settings(learner)
        orbit = OrbitHandler(learner.circuit, learner.period, learner.order, learner.plants[0].signal, learner.seen)
        for _ in range(_TRIES):
            if (setting := min(settings, key=prospect)).e_folds > rounds * _WORTH_A_TRY:
                break
            say(f"Trying {describe(setting.control)}.")
            orbit.period = learner.period
            with orbit.running():
                caught = orbit.attempt(setting.control, _PATIENCE, follow=True)
                if caught and (matched := orbit.match_delay(caught)):
                    return orbit, matched
                orbit.release(_REST)
            failed.append(setting.control)
        learner.strengthen_probe()
    raise NoSolutionError(
        f"The orbit of {show(learner.period, 's', 4)} was not caught, with {len(failed)} settings tried. By the answer "
        f"to the probe, the best is {describe(settings[0].control)}, which multiplies a deviation by about "
        f"{math.exp(settings[0].e_folds):.2g} in a period. Try another probe or drive, less latency, or a circuit that "
        "is less chaotic.",
        "not caught",
    )


def best_settings(learner: Learner) -> list[Candidate]:
    """The most promising first."""
    if settings := candidates(learner.plants, learner.order, max_gain(learner.circuit)):
        return settings
    raise NoSolutionError(
        "The drive is too weak: any gain that could matter would fill the output's range with noise. Widen the limits, "
        "or couple the drive more strongly.",
        "not caught",
    )


def describe(control: Control) -> str:
    """The gain, and the memory and the added latency if there are any."""
    extras = f", memory {control.memory:g}" * bool(control.memory)
    return f"gain {control.gain:.4g}{extras}" + f", latency {show(control.latency, 's')}" * bool(control.latency)


def alike(one: Control, other: Control) -> bool:
    """Whether two settings would do much the same."""
    same_kind = one.memory == other.memory and math.isclose(one.latency, other.latency, rel_tol=0.1)
    return same_kind and math.isclose(one.gain, other.gain, rel_tol=0.2)
