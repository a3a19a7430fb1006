"""The first stage: watching the free motion for a close return after the number of turns that was asked for.

A turn is one swing of the signal. At a close return the signal nearly repeats itself, because the circuit is passing
near an unstable periodic orbit. The return's order is the number of turns after which it repeats.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tdas.analysis.measurement.orbits.close_returns import Return, close_returns
from tdas.analysis.measurement.orbits.local_maps import has_orbit
from tdas.analysis.measurement.signals.period_and_noise import reading_noise
from tdas.analysis.measurement.signals.record import Record
from tdas.base.errors import NoSolutionError
from tdas.base.units import show
from tdas.experiment.steps.circuit import Circuit
from tdas.experiment.steps.narration import Narrator
from tdas.experiment.steps.players import Player
from tdas.experiment.steps.steps import Release
from tdas.experiment.steps.watching import watch_chaos

_WATCHES = (60, 100, 100)  # turns of free motion, until there is a close return
_FEWEST_TICKS, _ADVISED_TICKS = 12, 30  # in a turn


class Sighting(NamedTuple):
    """What this stage has learnt."""

    circuit: Circuit
    """Its period is one turn of the orbit."""
    free: Record
    """The motion without control."""
    period: float
    """Of the whole orbit, in s."""


def find_orbit(player: Player, turns: int, narrator: Narrator) -> Sighting:
    """Raises `NoSolutionError` if the circuit shows no such orbit, or is too fast for the loop."""
    narrator.say("Watching the free circuit for close returns.")
    with player.session.continuous():
        circuit, record = watch_chaos(player)
    if circuit.free.is_stable:
        raise NoSolutionError("The circuit comes to rest by itself, so it has no orbit to hold.", "no orbit")
    for watched in _WATCHES:
        with circuit.running():
            more = circuit.run(Release(watched)).record
        record = Record.joined([record, more]).cleaned().with_readings()
        returns = _returns(record)
        if turns == 1 or any(one.order == turns for one in returns):
            break
    period = period_for(turns, returns, circuit.free.period)
    turn = period / turns
    if turn * circuit.rate < _FEWEST_TICKS:
        raise NoSolutionError(
            f"There are too few readings in a turn to hold an orbit. Set loop.rate to "
            f"{show(_ADVISED_TICKS / turn, 'Hz')} or more if the loop can keep that, or slow the circuit.",
            "too few readings",
        )
    if any(one.order == turns for one in returns):
        narrator.say(f"It nearly repeats after {show(period, 's', 4)}.")
    else:
        narrator.say(f"The orbit should take about {show(period, 's', 4)}.")
    noise = min(circuit.free.noise, reading_noise(record, turn))
    return Sighting(circuit.knowing(period=turn, noise=noise), record, period)


def period_for(turns: int, returns: Sequence[Return], mean_turn: float) -> float:
    """The likely period of the orbit of so many turns, in s."""
    # A circuit on a doubled cycle never comes near the orbit that it has doubled from, so a multiple will do.
    if multiples := [one for one in returns if one.order % turns == 0]:
        shortest = min(multiples, key=lambda one: one.order)
        return shortest.period * turns / shortest.order
    if turns == 1:
        return mean_turn
    seen = ", ".join(f"period {one.order} of {show(one.period, 's')}" for one in returns) or "none"
    raise NoSolutionError(
        f"In {sum(_WATCHES)} turns the free signal never nearly repeated after {turns}. Its close "
        f"returns: {seen}. Ask for one of those, or try another probe.",
        "no orbit",
    )


def _returns(record: Record) -> list[Return]:
    """The close returns. Where a harmonic has passed for the turn, their orders are counted in true turns."""
    returns = close_returns(record.time, record.signal)
    if not returns:
        return returns
    shortest = returns[0]
    swings = shortest.order
    # If no orbit has the period of one swing, then the shortest return is the true turn.
    if swings == 1 or has_orbit(record, shortest.period / swings):
        return returns
    return [one._replace(order=one.order // swings) for one in returns if one.order % swings == 0]
