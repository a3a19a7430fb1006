"""The shipped firmware in simavr: its worst tick, and the fastest circuit that it holds."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from board_bench import circuit, on_board
from noise_levels import RATIOS, NoiseLevel, drawn

from tdas.controller.board.units import Probe
from tdas.experiment import Session, analyze, run
from tdas.experiment.running.settings_in_force import Cue
from tdas.mock_instruments.uno import SimulatedUno

DRAWS = 2  # at each frequency
EVERYTHING = {
    "control": {"gain": 2, "delay": 1.03e-3, "latency": 3e-5, "memory": -0.1, "cutoff": "3 kHz"},
    "outputs.slew": 2e4,
    "outputs.max_saturation": 5,
    "inputs.trip": [-1, 6],
}

if __name__ == "__main__":
    noisiest = circuit(500, "oscillator", NoiseLevel(max(RATIOS)))
    with SimulatedUno(noisiest) as uno, Session(on_board(uno, 500, EVERYTHING)) as session:
        with session.continuous():
            for _ in range(200):
                session.play([Cue({"gain": gain}, 3, Probe(0.1, 2, window=(-1, 1))) for gain in (-2, 2, 3, 4)])
                session.advance(0.001)
    print(f"reading to output: at most {uno.chip.longest_tick} of 1600 cycles; {session.result.missed} ticks late")
    print(f"interrupts held off for at most {uno.chip.longest_lock} cycles; a byte takes 320")
    for hertz, seed in itertools.product((500, 1000, 2000, 3000, 4000), range(DRAWS)):
        level = drawn(seed, f"{hertz} Hz")
        # Latency and half the delay make up a quarter, three quarters, ... of a period.
        delay = 2 * ((np.ceil(2e-4 * hertz * 2 - 0.5) / 2 + 0.25) / hertz - 1.5e-4)
        sign = np.sign(np.cos(2 * np.pi * hertz * 1.5e-4) - np.cos(2 * np.pi * hertz * (1.5e-4 + delay)))
        with tempfile.TemporaryDirectory() as folder, SimulatedUno(circuit(hertz, level=level, seed=seed)) as uno:
            run(
                on_board(uno, hertz, {"control": {"gain": float(0.4 * sign), "delay": float(delay)}}),
                Path(folder, "run.h5"),
            )
            (segment,) = analyze(Path(folder, "run.h5")).segments
        print(
            f"{hertz} Hz, circuit noise {level.ratio:g}: measured {segment.fit.measured}; predicted {segment.predicted}"
        )
