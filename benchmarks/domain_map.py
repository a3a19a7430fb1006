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
        rows, columns = np.random.default_rng(0).integers(0, 400, (2, 1000))
        start = time.perf_counter()  # its cost grows with the region to search, so it is told where the leader is
        theirs = np.array(
            [
                peer(1 if name == "single" else 2, gains[i], delays[j], rates[i, j] - 0.05)
                for i, j in zip(rows, columns, strict=True)
            ]
        )
        per_point = (time.perf_counter() - start) / len(rows)
        gaps = rates[rows, columns] - theirs
        values = f"; of 1000 points, {(abs(gaps) < 1e-8).sum()} agree to 1e-8; we miss {(gaps < -1e-8).sum()} roots"
        print(
            f"{name}: {seconds / rates.size * 1e6:.1f} µs a point in {megabytes:.0f} MB, "
            f"tdscontrol {per_point * 1e3:.2f} ms: "
            f"1/{per_point * rates.size / seconds:.0f}" + values * ("sampled" not in name)
        )
