"""Time and memory of run, replay and analyze at 1 and 10 million ticks; and importing 10 million rows."""

import os
import subprocess
import sys
import tempfile
import time

TDAS = [sys.executable, "-m", "tdas.cli"]
CAPTURE = """
import numpy as np
with open("big.csv", "w") as file:
    file.write("Time (s),CH1 (V),CH2 (V)\\n")
    for block in range(100):
        t = (np.arange(100_000) + 100_000 * block) * 1e-6
        np.savetxt(file, np.column_stack((t, np.sin(900 * t), np.cos(900 * t))), "%.6e", ",")
"""


def cost(*command):
    """Seconds, and the peak megabytes of the largest process."""
    start = time.perf_counter()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss / 1024


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    cost(*TDAS, "init", "exp.toml")
    for line in (
        "run exp.toml --out {0}.h5 --set loop.clock=virtual --set loop.duration={0}",
        "replay {0}.h5",
        "analyze {0}.h5 --report {0}.html",
    ):
        (short, small), (long, large) = (cost(*TDAS, *line.format(seconds).split()) for seconds in (2000, 20_000))
        print(f"{line.split()[0]:8} 1M ticks: {short:5.1f} s, {small:.0f} MB;  10M: {long:5.1f} s, {large:.0f} MB")
    cost(sys.executable, "-c", CAPTURE)
    ours, megabytes = min(cost(*TDAS, "convert", "big.csv", f"big{turn}.h5") for turn in range(3))
    pandas, _ = min(cost(sys.executable, "-c", "import pandas; pandas.read_csv('big.csv')") for _ in range(3))
    print(f"convert  10M rows: {ours:.1f} s in {megabytes:.0f} MB = {ours / pandas:.2f} of pandas.read_csv")
