"""How often `tune --orbit 1` succeeds on chaotic circuits that it knows nothing about: [count] [first seed]

The truth comes from the circuits' equations, which tune never sees.
Seeds from 1000 on draw the kinds in other_chaos.py.

Each draw has noise in the circuit and jitter, but less than a fixed point gets. An orbit counts as held if the force
that remains is under 1 % of gain × signal, and both leave a force that no setting removes.
"""

import dataclasses
import multiprocessing
import random
import sys
import time

import numpy as np
import other_chaos
from noise_levels import QUIET, RATIOS, NoiseLevel, drawn, print_by_level

from tdas.base import NoSolutionError
from tdas.controller import Control
from tdas.experiment import Experiment, Session, tune
from tdas.experiment.description.stated_orbit import stated_orbit

OTHER_KINDS = 1000
# Held with the best gain from their equations, these circuits leave a force of about 1.5, 0.3 and 0.3 % for each unit
# of the ratio, and jitter of a hundredth of a tick leaves about 0.3 %. So the highest levels come near the 1 % that
# counts. The other kinds have not been measured so, and get a ratio of up to 1.
HIGHEST_RATIOS = {"rossler": 0.5, "jerk": 2.0, "resonator": 3.0}
JITTER_SCALE = 0.1


def orbit_level(seed):
    """The seed's level, scaled down to what an orbit can bear."""
    _, (circuit, *_) = draw_circuit(seed)
    level, highest = drawn(seed), HIGHEST_RATIOS.get(circuit["circuit"], 1.0)
    return NoiseLevel(highest * level.ratio / max(RATIOS), JITTER_SCALE * level.jitter)


def draw_circuit(seed):
    """Its table, the probe, the drive, a rough period in s, and the signal's rough half range."""
    draw = random.Random(seed)
    speed, u = draw.uniform(5, 30), draw.uniform
    if seed >= OTHER_KINDS:
        kind, values, probes, period, reach = other_chaos.KINDS[seed % len(other_chaos.KINDS)]
        table = {"circuit": kind.__name__.lower(), "parameter": u(*values), "speed": speed}
        return draw, (table, draw.choice(probes), "u", period / speed, reach)
    return draw, [
        ({"circuit": "rossler", "c": u(4.6, 6), "speed": speed}, draw.choice("yyx"), "y", 5.9 / speed, 12),
        ({"circuit": "jerk", "damping": u(0.585, 0.63), "speed": speed}, draw.choice("xyz"), "z", 6.3 / speed, 3),
        ({"circuit": "resonator", "amplitude": u(3.0, 3.3), "speed": speed}, draw.choice("xy"), "y", 5.24 / speed, 12),
        ({"circuit": "chua", "resistance": u(1900, 1950)}, draw.choice("xy"), "x", 0.35, 5),
    ][seed % 4]


def case(seed, level=QUIET):
    """The experiment, the true orbit, the latency with half a tick, and the factor from the file's gain to the true."""
    draw, (circuit, probe, drive, period, reach) = draw_circuit(seed)
    orbit = stated_orbit({**circuit, "probe": probe, "period": period})
    rate, latency = draw.uniform(40, 80) / orbit.period, draw.uniform(0, 0.02) * orbit.period
    scales = [draw.choice((-1, 1)) * 10 ** draw.uniform(-1, 1) for _ in range(2)]
    offset = draw.uniform(-0.3, 0.3) * reach
    flaws = {"noise": draw.uniform(1e-4, 5e-4) * reach, "bits": 12, "range": [-1.5 * reach, 1.5 * reach]}
    flaws["circuit_noise"] = level.circuit_noise(flaws["noise"], orbit.period)
    box = {"driver": "mock", **circuit, **flaws, "offset": offset, "io_latency": latency, "seed": seed}
    table = {
        "loop": {"rate": rate, "clock": "virtual", "jitter": level.jitter / rate},
        "instruments": {"box": box},
        "inputs": [{"instrument": "box", "channel": probe, "scale": scales[0]}],
        "outputs": [{"instrument": "box", "channel": drive, "scale": scales[1], "limits": [-reach / 3, reach / 3]}],
    }
    lag = latency + 0.5 / rate + level.added_latency(rate)
    return Experiment.from_table(table), orbit, lag, scales[0] * scales[1]


def can_be_held(orbit, lag):
    for memory in (0, 0.5, 0.8):
        try:
            return bool(orbit.stable_gains(Control(0, orbit.period, memory=memory), lag))
        except NoSolutionError:
            continue
    return False


def holds_in_a_run(experiment):
    """Whether the tuned file, switched on in the midst of chaos, leaves next to no force within 400 periods."""
    control, (probe,), (drive,) = experiment.control, experiment.inputs, experiment.outputs
    late = dataclasses.replace(experiment, control=dataclasses.replace(control, start=30 * control.delay))
    with Session(late) as session, session.continuous():
        session.advance(420 * control.delay)
        last = session.acquire(10 * control.delay)
    return bool(last.output.std() / abs(drive.scale) < 0.02 * abs(control.gain * probe.scale) * last.input.std())


def outcome(seed, level=QUIET):
    experiment, orbit, lag, factor = case(seed, level)
    name, began = (
        f"{seed} {experiment.instruments['box']['circuit']} {experiment.inputs[0].channel} ({level})",
        time.process_time(),
    )
    try:
        tuned = tune(experiment, orbit=1)
    except NoSolutionError as error:
        holdable = can_be_held(orbit, lag)
        print(f"{name}, which {'can' if holdable else 'cannot'} be held: {error}", flush=True)
        return {"holdable": holdable, "held": False}
    seconds, control = time.process_time() - began, tuned.control
    miss = abs(control.delay / orbit.period - 1)
    truths = [
        orbit.exponents(Control(gain, orbit.period, control.latency, memory=control.memory), lag)[0].real
        for gain in (0, control.gain * factor)
    ]
    scores = [
        (mode.rate - true) / mode.rate_error
        for mode, true in zip((tuned.free, tuned.measured), truths, strict=True)
        if mode
    ]
    held = miss < 0.002 and tuned.remaining_force < 0.01 and truths[1] < 0
    runs = held and holds_in_a_run(tuned.experiment)
    print(
        f"{name}: {tuned.periods:.0f} periods, delay off by {miss:.3%}, force {tuned.remaining_force:.2%}, "
        f"errors off by {np.round(scores, 1)}",
        flush=True,
    )
    return {
        "holdable": True,
        "held": held,
        "runs": runs,
        "periods": tuned.periods,
        "seconds": seconds,
        "scores": scores,
    }


if __name__ == "__main__":
    count, first = (int(sys.argv[place]) if sys.argv[place:] else usual for place, usual in ((1, 60), (2, 0)))
    levels = {seed: orbit_level(seed) for seed in range(first, first + count)}
    with multiprocessing.Pool() as pool:
        results = pool.starmap(outcome, levels.items(), chunksize=1)
    held, scores = [r for r in results if r["held"]], np.abs([z for r in results for z in r.get("scores", ())])
    print(f"held {len(held)} of {sum(r['holdable'] for r in results)} that can be held, of {count}")
    print(f"of those, {sum(r['runs'] for r in held)} hold in a run of the tuned file")
    for key in ("periods", "seconds"):
        print(f"{key}: median {np.median([r[key] for r in held]):.0f}, at most {max(r[key] for r in held):.0f}")
    print(f"95 % intervals that cover: {(scores < 1.96).sum()} of {len(scores)}")
    holdable = {seed: r["held"] for seed, r in zip(levels, results, strict=True) if r["holdable"]}
    print_by_level("held, by the level before it is scaled", [drawn(seed) for seed in holdable], holdable.values())
