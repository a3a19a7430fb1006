"""How often `tune --orbit 1` succeeds on chaotic circuits that it knows nothing about: [count] [first seed]

The truth comes from the circuits' equations, which tune never sees.
Seeds from 1000 on draw the kinds in other_chaos.py.
"""

import dataclasses
import multiprocessing
import random
import sys
import time

import numpy as np
import other_chaos

from tdas.base import NoSolutionError
from tdas.controller import Control
from tdas.experiment import Experiment, Session, tune
from tdas.experiment.description.stated_orbit import stated_orbit

OTHER_KINDS = 1000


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


def case(seed):
    """The experiment, the true orbit, the latency with half a tick, and the factor from the file's gain to the true."""
    draw, (circuit, probe, drive, period, reach) = draw_circuit(seed)
    orbit = stated_orbit({**circuit, "probe": probe, "period": period})
    rate, latency = draw.uniform(40, 80) / orbit.period, draw.uniform(0, 0.02) * orbit.period
    scales = [draw.choice((-1, 1)) * 10 ** draw.uniform(-1, 1) for _ in range(2)]
    offset = draw.uniform(-0.3, 0.3) * reach
    flaws = {"noise": draw.uniform(1e-4, 5e-4) * reach, "bits": 12, "range": [-1.5 * reach, 1.5 * reach]}
    box = {"driver": "mock", **circuit, **flaws, "offset": offset, "io_latency": latency, "seed": seed}
    table = {
        "loop": {"rate": rate, "clock": "virtual"},
        "instruments": {"box": box},
        "inputs": [{"instrument": "box", "channel": probe, "scale": scales[0]}],
        "outputs": [{"instrument": "box", "channel": drive, "scale": scales[1], "limits": [-reach / 3, reach / 3]}],
    }
    return Experiment.from_table(table), orbit, latency + 0.5 / rate, scales[0] * scales[1]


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


def outcome(seed):
    experiment, orbit, lag, factor = case(seed)
    name, began = (
        f"{seed} {experiment.instruments['box']['circuit']} {experiment.inputs[0].channel}",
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
    with multiprocessing.Pool() as pool:
        results = pool.map(outcome, range(first, first + count), chunksize=1)
    held, scores = [r for r in results if r["held"]], np.abs([z for r in results for z in r.get("scores", ())])
    print(f"held {len(held)} of {sum(r['holdable'] for r in results)} that can be held, of {count}")
    print(f"of those, {sum(r['runs'] for r in held)} hold in a run of the tuned file")
    for key in ("periods", "seconds"):
        print(f"{key}: median {np.median([r[key] for r in held]):.0f}, at most {max(r[key] for r in held):.0f}")
    print(f"95 % intervals that cover: {(scores < 1.96).sum()} of {len(scores)}")
