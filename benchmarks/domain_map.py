"""A 400 × 400 map with latency and filter, as a whole command, against tdscontrol's time per point."""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tdscontrol

MODEL = (
    f"--growth-rate 0.5 --frequency {math.pi}rad/s --latency 0.1 --cutoff 7rad/s --gain 0.005:2:400 --delay 0.015:6:400"
)
CASES = {"diagonal": "", "single": "--coupling single", "sampled at 50 Hz": "--loop-rate 50"}


def peer(channels, gain, delay, bound):
    """The largest real part. The filter becomes further states; only roots right of `bound` are asked for."""
    size = 2 + channels
    a, loop = np.zeros((size, size), order="F"), np.zeros((size, size), order="F")
    a[:2, :2] = [[0.5, math.pi], [-math.pi, 0.5]]
    for channel in range(channels):
        a[2 + channel, channel], a[2 + channel, 2 + channel], loop[channel, 2 + channel] = 7, -7, gain
    return max(
        (root.real for root in tdscontrol.roots(tdscontrol.tds([a, -loop, loop], [0, 0.1, 0.1 + delay]), bound)),
        default=-math.inf,
    )


def command(flags, out):
    """Seconds and peak megabytes."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, "-m", "tdas.cli", "domain", *flags.split(), "--out", out],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    usage = os.wait4(child.pid, 0)[2]
    return time.perf_counter() - start, usage.ru_maxrss / 1024


with tempfile.TemporaryDirectory() as folder:
    for number, (name, flags) in enumerate(CASES.items()):
        out = Path(folder, f"{number}.h5")
        seconds, megabytes = command(f"{MODEL} {flags}", out)
        with h5py.File(out) as file:
            gains, delays, rates = (file[key][()] for key in ("gain", "delay", "rate"))
        points, channels = np.random.default_rng(0).integers(0, 400, (1000, 2)), 1 if name == "single" else 2
        # Its cost grows with the region to search. For the timing it is told where the leader is; for the values it
        # gets a wide region, because in a narrow one it overlooks roots.
        start = time.perf_counter()
        for i, j in points:
            peer(channels, gains[i], delays[j], rates[i, j] - 0.05)
        per_point, values = (time.perf_counter() - start) / len(points), ""
        if "sampled" not in name:
            gaps = [rates[i, j] - peer(channels, gains[i], delays[j], min(-1, rates[i, j] - 0.5)) for i, j in points]
            values = f"; {(np.abs(gaps) < 1e-8).sum()} of {len(points)} values agree to 1e-8"
        print(
            f"{name}: {seconds / rates.size * 1e6:.1f} µs a point in {megabytes:.0f} MB, "
            f"tdscontrol {per_point * 1e3:.2f} ms: "
            f"1/{per_point * rates.size / seconds:.0f}" + values
        )
