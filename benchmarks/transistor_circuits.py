"""tune, run and analyze on the circuits in netlists/: four of transistors, and one with a lamp.

Each is read through a noisy 12-bit probe, and each draw has its own level of noise in the circuit and of jitter. The
run lets the circuit swing freely and then switches the tuned setting on; it is analysed with tune's plant. The truth is
ngspice's own, from spice_truth.py. `--check` leaves tune out, and holds each circuit with a setting from the truth.
"""

import argparse
import cmath
import dataclasses
import math
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import spice_truth
from noise_levels import drawn

from tdas.base import TdasError
from tdas.controller import Control
from tdas.experiment import Experiment, analyze, run, tune
from tdas.records import open_recording

TICKS_PER_PERIOD, STEPS_PER_PERIOD = 30, 150
NOISE, LIMIT = 1e-3, 5.0  # V: the probe's rms, and the largest drive
FREE_PERIODS, HELD_PERIODS, LAST_PERIODS = 60, 120, 20
HELD = 0.15  # the largest share of the free swing that may remain; the highest noise leaves up to about a tenth


@dataclass(frozen=True)
class Circuit:
    rough_hertz: float
    half_range: float
    """Of the probe's converter, in V about the operating point."""
    start: dict
    """How far nodes start from the operating point, in V. The coils start without current."""


CIRCUITS = {
    "jfet_colpitts": Circuit(1000, 5.0, {"probe": 1.0}),
    "clapp": Circuit(5500, 2.5, {"probe": 0.4}),
    "twin_t": Circuit(320, 2.5, {"probe": 0.5}),
    "cross_coupled": Circuit(730, 2.5, {"left": 0.1}),
    "wien_lamp": Circuit(160, 5.0, {"plus": 1.0, "mid": 3.0, "heat": 0.05}),
}


def prepared(name, folder):
    """The truth, and a copy of the netlist that starts with its bias settled."""
    circuit, text = CIRCUITS[name], (Path(__file__).with_name("netlists") / f"{name}.cir").read_text()
    truth, path = spice_truth.truth(text, 1 / circuit.rough_hertz), Path(folder, f"{name}.cir")
    start = " ".join(f"v({node})={volts + circuit.start.get(node, 0)}" for node, volts in truth.voltages.items())
    path.write_text(text.replace("\n.end\n", f"\n.ic {start}\n.end\n"))
    return truth, path


def on_bench(netlist, truth, seed, level):
    """An experiment with no [control] and no [plant]."""
    rate, rest, half = TICKS_PER_PERIOD / truth.period, truth.voltages["probe"], CIRCUITS[netlist.stem].half_range
    box = {
        "driver": "mock",
        "circuit": "ngspice",
        "netlist": str(netlist),
        "probes": ["probe"],
        "drives": ["Vdrive"],
        "max_step": truth.period / STEPS_PER_PERIOD,
        "noise": NOISE,
        # A drive of unit area starts a swing of rms √2 |residue|.
        "circuit_noise": level.circuit_noise(NOISE, truth.period) / (math.sqrt(2) * abs(truth.residue)),
        "bits": 12,
        "range": [rest - half, rest + half],
        "seed": seed,
    }
    duration = (FREE_PERIODS + HELD_PERIODS) * truth.period
    return Experiment.from_table(
        {
            "loop": {"rate": rate, "duration": duration, "clock": "virtual", "jitter": level.jitter / rate},
            "instruments": {"box": box},
            "inputs": [{"instrument": "box", "channel": "probe", "offset": round(rest, 1)}],
            "outputs": [{"instrument": "box", "channel": "Vdrive", "limits": [-LIMIT, LIMIT]}],
        }
    )


def first_order_setting(truth):
    """The setting that moves the pole most directly to the left, by three times its growth rate, to first order."""
    hold = cmath.exp(-0.5 * truth.pole * truth.period / TICKS_PER_PERIOD)
    delays = np.linspace(0.2, 0.7, 11) * truth.period
    shifts = -truth.residue * hold * (1 - np.exp(-truth.pole * delays))  # of the pole, for a unit gain
    best = np.argmax(np.abs(shifts.real))
    return Control(float(-3 * truth.pole.real / shifts[best].real), float(delays[best]))


def switched_on(experiment, truth, log):
    """Run it. Return the rms of the free swing, of what remains of it, and of the force at the end."""
    control = dataclasses.replace(experiment.control, start=FREE_PERIODS * truth.period)
    run(dataclasses.replace(experiment, control=control), log)
    with open_recording(log) as recording:
        periods, signal, force = recording.time[:] / truth.period, recording.input[:, 0], recording.output[:, 0]
    free = (periods > FREE_PERIODS - LAST_PERIODS) & (periods < FREE_PERIODS)
    last = periods > periods[-1] - LAST_PERIODS
    return signal[free].std(), signal[last].std(), math.sqrt(np.mean(force[last] ** 2))


def draw(netlist, truth, seed, check):
    """Print one line, and return counts of what went right."""
    level, log = drawn(seed, netlist.stem), netlist.with_name(f"{netlist.stem}-{seed}.h5")
    experiment, counts, parts = on_bench(netlist, truth, seed, level), Counter(draws=1), []
    if check:
        experiment = dataclasses.replace(experiment, control=first_order_setting(truth))
    else:
        try:
            tuned = tune(experiment)
        except TdasError as error:
            print(f"    {seed} ({level}): tune failed: {error}", flush=True)
            return counts
        experiment, error = tuned.experiment, tuned.plant.growth_rate_error
        miss = tuned.plant.growth_rate - truth.pole.real
        counts["within 5 %"], counts["within 3 errors"] = abs(miss) < 0.05 * truth.pole.real, abs(miss) < 3 * error
        parts.append(f"growth rate {miss / truth.pole.real:+.1%} ({miss / error:+.1f} errors)")
        parts.append(f"{tuned.periods:.0f} periods, trial {tuned.verdict}")
    swing, left, force = switched_on(experiment, truth, log)
    counts["held"] = left < HELD * swing
    if not check:
        verdicts = [segment.verdict for segment in analyze(log).segments]
        counts["run agrees"], counts["disagrees"] = verdicts[-1] == "agrees", "disagrees" in [tuned.verdict, *verdicts]
        parts.append(f"free {verdicts[0]}, controlled {verdicts[-1]}")
    parts.append(f"rms {swing:.3g} V free and {left:.2g} V at the end, force at rest {force / LIMIT:.1%} of the limit")
    print(f"    {seed} ({level}): {'held' if counts['held'] else 'NOT HELD'}; {'; '.join(parts)}", flush=True)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CIRCUITS)}; all by default")
    parser.add_argument("--draws", type=int, default=2, help="of each circuit")
    parser.add_argument("--check", action="store_true")
    given, total = parser.parse_args(), Counter()
    if unknown := set(given.names) - set(CIRCUITS):
        parser.error(f"There is no circuit {unknown.pop()}. Choose from {', '.join(CIRCUITS)}.")
    with tempfile.TemporaryDirectory() as folder:
        for name in given.names or CIRCUITS:
            truth, netlist = prepared(name, folder)
            print(f"{name}: true pole {truth.pole.real:.4g} ± {truth.pole.imag:.5g}i /s", flush=True)
            for seed in range(given.draws):
                total.update({key: int(count) for key, count in draw(netlist, truth, seed, given.check).items()})
    print("all: " + ", ".join(f"{key} {count}" for key, count in total.items()))
