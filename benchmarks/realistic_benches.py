"""tune and the verdict on realistic benches: python realistic_benches.py [developed | held-out] [draws]

Each draw is tuned from its free motion. A run then lets it grow from 15 mV and switches the tuned setting on, and is
analysed with the true plant, with tune's, and with one whose input gain or latency is wrong. Each draw has its
own level of noise in the circuit and of jitter.
"""

import dataclasses
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import simulated_benches as benches
from noise_levels import drawn, print_by_level

from tdas.base import TdasError
from tdas.controller import Control
from tdas.experiment import analyze, run, tune
from tdas.records import open_recording


def draw(name, seed):
    """Counts of what went right, and the periods that tune took."""
    bench, counts = benches.make(name, seed, drawn(seed, name)), Counter(draws=1)
    try:
        tuned = tune(bench.experiment(seed))
    except TdasError as error:
        print(f"    {name} {seed}, {bench.level}: {error}")
        return counts, np.nan
    gain, delay, start = tuned.design.gain, tuned.design.delay, round(5.5 / bench.pole.real + 1.6, 2)
    experiment = bench.experiment(seed, bench.faint, start + 8, control=Control(gain, delay, start=start))
    cause, wrong = ("latency", {"latency": 0.012}) if seed % 2 else ("input gain", {"gain": 1.5})
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "run.h5")
        run(experiment, log)
        with open_recording(log) as recording:
            left = np.median(np.abs(np.diff(recording.input[-200:, 0])))
        true, own, planted = (
            analyze(log, experiment=dataclasses.replace(experiment, plant=plant)).segments
            for plant in (bench.plant(), tuned.experiment.plant, bench.plant(**wrong))
        )
    truths = bench.pole.real, bench.decay_rate(gain, delay)
    counts["held"] = truths[1] < 0 and left < 0.04 and true[1].fit.motion != "periodic"
    counts["within 5 %"] = abs(tuned.plant.growth_rate / truths[0] - 1) < 0.05
    counts["cause named"] = {s.cause.name for s in planted if s.verdict == "disagrees"} == {cause}
    for segment, with_own, truth in zip(true, own, truths, strict=True):
        counts.update(["stretches", f"{segment.verdict} (true plant)"])
        counts["disagrees (tune's plant)"] += with_own.verdict == "disagrees"
        if (mode := segment.fit.measured) and segment.fit.trend != "steady":
            counts.update(intervals=1, covered=int(abs(mode.rate - truth) < 1.96 * mode.rate_error))
    return counts, tuned.periods


def shown(counts):
    return ", ".join(f"{key} {int(count)}" for key, count in counts.items())


if __name__ == "__main__":
    kinds = benches.HELD_OUT if "held-out" in sys.argv else benches.DEVELOPED
    seeds = range(int(sys.argv[-1]) if sys.argv[-1].isdigit() else 4)
    total, periods, each = Counter(), [], []
    for name in kinds:
        results = [draw(name, seed) for seed in seeds]
        each += [result[0] for result in results]
        counts = sum((result[0] for result in results), Counter())
        total, periods = total + counts, [*periods, *(result[1] for result in results)]
        print(f"{name}: {shown(counts)}", flush=True)
    print(f"all: {shown(total)}; periods: median {np.nanmedian(periods):.0f}, at most {np.nanmax(periods):.0f}")
    levels = [drawn(seed, name) for name in kinds for seed in seeds]
    for key in ("held", "within 5 %"):
        print_by_level(key, levels, [counts[key] for counts in each])
