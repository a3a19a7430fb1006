"""Stage 2: driving the free circuit with random signs, to see that it answers, how late, and in which phase."""

from tdas.analysis.measurement.identification.probing import Resonance, answer_lag, impulse_resonance
from tdas.analysis.measurement.signals.record import Record
from tdas.base.errors import NoSolutionError
from tdas.experiment.steps.circuit import Circuit
from tdas.experiment.steps.narration import Narrator
from tdas.experiment.steps.routines import NOISE_MARGIN
from tdas.experiment.steps.steps import Probe

STRONGEST_PROBE = 0.95
"""As a share of the headroom."""
TELLING = 0.1
"""Of the amplitude, per radian: a probe this strong shows the phase through any nonlinearity."""
_PROBES = ((0.01, 16), (0.04, 20), (0.15, 24), (0.5, 24), (STRONGEST_PROBE, 60))  # share of the headroom, and periods
_WORTH_REPEATING = 1.5  # how much stronger a telling probe must be than the one that was answered
_REPEATED_PERIODS = 20
_FURTHEST = 2.5  # times the free amplitude; beyond it the probe pauses
_UNBOUNDED = 1000.0  # times the free amplitude


def force_for(change: float, rough: Resonance) -> float:
    """The force that changes the amplitude by so much in one radian."""
    return change * rough.pole.imag / abs(rough.residue)


def probe(circuit: Circuit, narrator: Narrator) -> Resonance:
    """Probe, harder each time, until the circuit plainly answers. Return a rough model of the answer."""
    period = circuit.free.period
    for share, periods in _PROBES:
        size = share * circuit.headroom
        narrator.say(f"Probing with {100 * share:g} % of the output's range.")
        record = _probed(circuit, size, periods)
        has_moved = len(set(record.with_readings().force)) > 1  # a probe may be smaller than a step of the output
        if has_moved and (lag := answer_lag(record, period)) is not None:
            rough = impulse_resonance(record, period, lag)
            telling = min(force_for(TELLING * circuit.free.amplitude, rough), STRONGEST_PROBE * circuit.headroom)
            if telling > _WORTH_REPEATING * size:
                return impulse_resonance(_probed(circuit, telling, _REPEATED_PERIODS), period, lag)
            return rough
    raise NoSolutionError(
        f"The signal shows no trace of a random probe of {100 * STRONGEST_PROBE:g} % of the output's range, in "
        f"{_PROBES[-1][1]} periods. The output is not connected, or is far too weak. Check the wiring and the "
        "channel; `tdas check --move-outputs` tests the instruments.",
        "not connected",
    )


def _probed(circuit: Circuit, size: float, periods: float) -> Record:
    free = circuit.free
    band = None if free.is_stable else free.band(_FURTHEST * free.amplitude + NOISE_MARGIN * free.noise)
    with circuit.running():
        outcome = circuit.run(Probe(None, size, periods, within=band))
    if not free.is_stable and outcome.amplitude > _UNBOUNDED * free.amplitude:
        raise NoSolutionError(
            "The oscillation grew a thousandfold while it was probed. tune needs a circuit that saturates; for a "
            "linear one, give [plant] and use `tdas design`.",
            "too unstable",
        )
    return outcome.during(0).cleaned()
