"""From an unknown chaotic circuit to a held periodic orbit. docs/orbits.md describes the steps."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdas.analysis.measurement.floquet import allow_for_memory, exponent_of
from tdas.analysis.measurement.glance import noise_of
from tdas.analysis.measurement.modes import Mode
from tdas.analysis.measurement.strobe import Return, close_returns
from tdas.analysis.prediction.orbits import ApproximateOrbit
from tdas.base.display import Rows, Shown, flat
from tdas.base.errors import NoSolutionError
from tdas.base.files import PathLike
from tdas.base.units import show
from tdas.controller.settings import Control
from tdas.experiment.board_handling import handler_for
from tdas.experiment.model import Experiment
from tdas.experiment.orbit_handling import Attempt, OrbitHandler
from tdas.experiment.quenching import max_gain, probe
from tdas.experiment.session import Session, SessionOptions

_WATCHES = (60, 100, 100)  # turns of free motion, until a return is as close as _SURE
_SURE = 0.08
_FEWEST_TICKS = 12  # in a turn
_RUNG = 1.5  # from one gain to the next
_STRENGTHS = 0.33 * _RUNG ** np.arange(14)  # gain × input gain × period; about 1 does where the drive reaches well
_KINDS = ((0.0, 0.0), (0.5, 0.0), (0.75, 0.0), (0.3, 0.25), (0.5, 0.0), (0.3, 0.75))  # memory; added latency in turns
_BOTH_SIGNS = 3  # rungs
_NONINVASIVE = 0.005  # of gain × signal: if more force is left, the delay is matched once more
_PATIENCE = 8  # periods without progress
_AT_ONCE = 0.6  # periods: a gain that strays sooner, twice running, is too large
_MOST_PERIODS = 1400  # for the search
_RELEASES = 6
_STEP = 1.3  # between the gains at which the exponent is measured


@dataclass(frozen=True, repr=False)
class OrbitTuning(Shown):
    """What `tune` found of an orbit. The exponents are Floquet exponents."""

    order: int
    control: Control
    free: Mode | None
    """Of the orbit without control."""
    measured: Mode | None
    """Under the setting."""
    remaining_force: float
    """Its rms, over the gain times the signal's."""
    trials: tuple[tuple[float, float], ...]
    """Each gain that was measured, with its rate."""
    periods: float
    """How long it all took, in periods of the orbit."""
    experiment: Experiment = dataclasses.field(repr=False)
    """The experiment with its `[control]` and `[orbit]` filled in."""
    notes: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """As `tdas tune --orbit N --json` prints it."""
        control, free = self.control, self.free
        return {
            "orbit": self.order,
            "period": control.delay,
            **{key: getattr(control, key) for key in ("gain", "delay", "memory", "latency")},
            "plant": free and {"growth_rate": free.rate, "growth_rate_error": free.rate_error, "omega": free.omega},
            "floquet": free and vars(free),
            "measured": self.measured and vars(self.measured),
            "remaining_force": self.remaining_force,
            "trials": [{"gain": gain, "rate": rate} for gain, rate in self.trials],
            "periods": self.periods,
            "notes": list(self.notes),
        }

    def _rows(self) -> Rows:
        return [flat(self.summary())]

    def __str__(self) -> str:
        control = self.control
        extras = f", memory {control.memory:g}" * bool(control.memory)
        extras += f", latency {show(control.latency, 's')}" * bool(control.latency)
        lines = [
            f"orbit        period {self.order}, {show(control.delay, 's', 6)}",
            f"free         {self.free or 'not measured'}",
            f"recommended  gain {control.gain:.4g}{extras}",
            f"measured     {self.measured or 'too quick or quiet to fit'}",
            "other gains  " + ", ".join(f"{gain:.3g}: {rate:+.3g}/s" for gain, rate in self.trials),
            f"force left   {self.remaining_force:.2%} of gain × signal",
        ]
        return "\n".join([*lines, *self.notes])


def tune_orbit(experiment: Experiment, log: PathLike | None, order: int, say: Callable[[str], object]) -> OrbitTuning:
    """`tune`, for the orbit of so many turns."""
    with Session(experiment.without_control(), log, options=SessionOptions("tune")) as session:
        try:
            return _Tuner(session, order, say).run(experiment)
        except NoSolutionError as failure:
            session.note(str(failure))
            session.close()
            raise


class _Tuner:
    """`say` hears of progress."""

    def __init__(self, session: Session, order: int, say: Callable[[str], object]) -> None:
        self._session, self._order, self._listener, self.circuit = session, order, say, handler_for(session)
        self._notes: list[str] = []
        self._input_gain = 1.0

    def run(self, experiment: Experiment) -> OrbitTuning:
        """All the steps. `experiment` is the one to complete."""
        orbit = self._watch()
        hold = self._search(orbit)
        self._say(f"Holding an orbit of {show(hold.delay, 's', 6)}. Releasing it, and trying other gains.")
        free = self._exponent(orbit, hold, hold.changed({"enabled": False}), _RELEASES)
        rates = self._walk(orbit, hold)
        control = self._choose(hold, rates)
        if (remaining := self._remaining_force(orbit, control)) > _NONINVASIVE:
            with self._session.continuous():
                control = orbit.match_delay(control) or control
            orbit.period, hold = control.delay, hold.changed({"delay": control.delay})
            remaining = self._remaining_force(orbit, control)
        if remaining > 2 * _NONINVASIVE:
            self._notes.append(f"A force of {remaining:.1%} of gain × signal remains: noise, or a deformed orbit.")
        measured = self._exponent(orbit, control, control, 4)
        if not self._catches(orbit, control):
            self._notes.append(
                "Switched on at an arbitrary moment, this setting did not catch the orbit within 100 periods. "
                "A run may take long to catch it, or need another start; narrower limits on the output can help."
            )
        table = None
        if measured:
            rates[control.gain] = measured.rate
        if free and rates:
            trials = [(control.changed({"gain": gain}), rate) for gain, rate in rates.items()]
            fitted = ApproximateOrbit.fitted(control.delay, free.exponent, trials)
            values = (free.rate, free.rate_error, free.omega, fitted.chi, fitted.error)
            keys = ("growth_rate", "growth_rate_error", "omega", "chi", "rate_error")
            table = {"period": control.delay, **{key: float(f"{x:.6g}") for key, x in zip(keys, values, strict=True)}}
            self._session.log_event("orbit", **table)
        loop = dataclasses.replace(
            experiment.loop, duration=experiment.loop.duration or float(f"{200 * control.delay:.2g}")
        )
        tuned = dataclasses.replace(experiment, loop=loop, control=control, plant=None, orbit=table, changes=())
        periods, tried = self._session.time / control.delay, tuple(sorted(rates.items()))
        return OrbitTuning(self._order, control, free, measured, remaining, tried, periods, tuned, tuple(self._notes))

    def _say(self, message: str) -> None:
        self._session.note(message)
        self._listener(message)

    def _watch(self) -> OrbitHandler:
        circuit = self.circuit
        self._say("Watching the free circuit for close returns.")
        with self._session.continuous():
            circuit.watch_chaos()
        if circuit.stable:
            raise NoSolutionError("The circuit comes to rest by itself, so it has no orbit to hold.", "no orbit")
        for turns in _WATCHES:
            with self._session.continuous():
                for _ in range(turns // 10):
                    circuit.step(10 * circuit.period)
            record = circuit.gathered.cleaned().sound()
            returns = close_returns(record.time, record.signal)
            wanted = next((r for r in returns if r.order == self._order), None)
            if wanted and wanted.mismatch < _SURE:
                break
        if wanted is None:  # a circuit on a doubled cycle never comes near the orbit that it has doubled from
            longer = next((r for r in returns if r.order % self._order == 0), None)
            if longer is None and self._order == 1:
                longer = Return(1, circuit.period, 1.0, float(record.signal.std()))
            if longer is None:
                seen = ", ".join(f"period {r.order} of {show(r.period, 's')}" for r in returns) or "none"
                raise NoSolutionError(
                    f"In {sum(_WATCHES)} turns the free signal never nearly repeated after {self._order}. Its close "
                    f"returns: {seen}. Ask for one of those, or try another probe.",
                    "no orbit",
                )
            wanted = Return(self._order, longer.period * self._order / longer.order, longer.mismatch, longer.size)
        circuit.period = wanted.period / self._order
        circuit.noise = min(circuit.noise, noise_of(record, circuit.period))
        if circuit.period * circuit.rate < _FEWEST_TICKS:
            raise NoSolutionError(
                f"There are too few readings in a turn to hold an orbit. Set loop.rate to "
                f"{show(30 / circuit.period, 'Hz')} or more if the loop can keep that, or slow the circuit.",
                "too few readings",
            )
        self._say(f"It nearly repeats after {show(wanted.period, 's', 4)}.")
        return OrbitHandler(circuit, wanted.period, self._order, wanted.size, record)

    def _search(self, orbit: OrbitHandler) -> Control:
        """Climb a ladder of gains of both signs, and look between the best rungs; then the same with memory."""
        residue = probe(self.circuit, self._say, gently=True).residue
        self._input_gain, attempts = abs(residue), list[Attempt]()
        unit = math.copysign(1 / (self._input_gain * orbit.period), residue.real)
        for memory, latency in _KINDS:
            base = Control(0.0, orbit.period, latency * orbit.period / self._order, memory=memory)
            self._say(
                "Trying gains" + f" with memory {memory:g}" * bool(memory) + " and added latency" * bool(latency) + "."
            )
            tried: list[Attempt] = []
            for gain in _ladder(unit, tried, max_gain(self.circuit)):
                setting, patience = base.changed({"gain": float(f"{gain:.4g}")}), _PATIENCE * (1 if orbit.waits else 2)
                with self._session.continuous():
                    tried.append(orbit.attempt(setting, patience, follow=True))
                    if tried[-1].caught and (matched := orbit.match_delay(tried[-1].control)):
                        return matched
                    orbit.period = base.delay
            attempts += tried
            if self._session.time > _MOST_PERIODS * orbit.period:
                break
        if not attempts:
            raise NoSolutionError(
                "The drive is too weak: any gain that could matter would fill the output's range with noise. Widen the "
                "limits, or couple the drive more strongly.",
                "not caught",
            )
        best = max(attempts, key=lambda attempt: attempt.lasted)
        raise NoSolutionError(
            f"None of {len(attempts)} settings caught the orbit of {show(orbit.period, 's', 4)}. The nearest was gain "
            f"{best.control.gain:.3g} with memory {best.control.memory:g}, which stayed near it for {best.lasted:.0f} "
            "periods. Try another probe or drive, less latency, or a circuit that is less chaotic.",
            "not caught",
        )

    def _exponent(self, orbit: OrbitHandler, hold: Control, trial: Control, count: int) -> Mode | None:
        nudge = 0.1 * orbit.size * self._order / (self._input_gain * orbit.period)
        with self._session.continuous():
            pieces = orbit.pieces(hold, trial, count, nudge) if orbit.recover(hold) else None
        found = exponent_of(pieces, orbit.period, orbit.floor * orbit.size) if pieces else None
        return allow_for_memory(found, trial.memory * trial.active, orbit.period)

    def _walk(self, orbit: OrbitHandler, hold: Control) -> dict[float, float]:
        """The rates at gains on either side of the one that caught the orbit, until they get worse."""
        rates: dict[float, float] = {}
        for factor, first in ((_STEP, 0), (1 / _STEP, 1)):
            for power in range(first, 5):
                gain = float(f"{hold.gain * factor**power:.4g}")
                found = self._exponent(orbit, hold, hold.changed({"gain": gain}), 2)
                if found:
                    rates[gain] = found.rate
                if power and (not found or found.rate > 0.7 * min(rates.values())):
                    break
        return rates

    def _choose(self, hold: Control, rates: dict[float, float]) -> Control:
        """The gain that does best with its neighbours."""
        gains = sorted(rates, key=abs)
        padded = [0.0, *(rates[gain] for gain in gains), 0.0]
        merits = {
            gain: 2 * padded[at + 1] + padded[at] + padded[at + 2] for at, gain in enumerate(gains) if rates[gain] < 0
        }
        return hold.changed({"gain": min(merits, key=merits.__getitem__, default=hold.gain)})

    def _catches(self, orbit: OrbitHandler, control: Control) -> bool:
        """Whether the setting finds the orbit when it is switched on at any moment, as in a run."""
        orbit.waits = False
        with self._session.continuous():
            self._session.retune(enabled=False)
            self.circuit.step(15 * orbit.period)
            return any(orbit.attempt(control, 50).caught for _ in range(2))

    def _remaining_force(self, orbit: OrbitHandler, control: Control) -> float:
        with self._session.continuous():
            if not (orbit.recover(control) and orbit.run(20) and orbit.is_on_orbit(orbit.strobe(6))):
                raise NoSolutionError(
                    f"The orbit was caught with gain {control.gain:.4g} and delay {show(control.delay, 's', 6)}, but "
                    "did not stay. Try less noise, less latency, or another probe.",
                    "not held",
                )
            self.circuit.step(10 * orbit.period)
        record = self.circuit.take().sound()
        return float(np.sqrt((record.force**2).mean()) / (abs(control.gain) * record.signal.std()))


def _ladder(unit: float, tried: list[Attempt], largest: float) -> Iterator[float]:
    """Gains to try. `tried` grows meanwhile, and says which sign to give up, and where to look more closely."""
    gains = unit * _STRENGTHS[abs(unit) * _STRENGTHS < largest]
    for gain in gains[:_BOTH_SIGNS]:
        yield from (gain, -gain)
    # A large gain of the wrong sign is what throws a circuit off, so the sign that did better climbs first.
    for sign in sorted((1, -1), key=lambda sign: -sum(a.lasted for a in tried if a.control.gain * unit * sign > 0)):
        hasty = 0
        for gain in gains[_BOTH_SIGNS:]:
            yield sign * gain
            if (hasty := (hasty + 1) * (tried[-1].lasted < _AT_ONCE or tried[-1].escaped)) > 1:
                break
    for best in sorted(tried, key=lambda attempt: -attempt.lasted)[:2]:
        yield from (best.control.gain * _RUNG**power for power in (0.5, -0.5, 0))
