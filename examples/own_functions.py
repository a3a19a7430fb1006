"""Any two callables as the instrument. Here they reach a mock circuit on the wall clock."""

from tdas.controller import Control, Input, Output
from tdas.drivers import FunctionDriver
from tdas.experiment import Experiment, Loop, run
from tdas.mock_instruments import Bench

bench = Bench("oscillator", initial=[0.5, 0.0])
driver = FunctionDriver(read=lambda: bench.read(0), write=lambda volts: bench.write(0, volts))

experiment = Experiment(
    Loop(rate=200, duration=1.0),
    instruments={"mine": driver},
    inputs=[Input("mine", "probe")],
    outputs=[Output("mine", "drive", limits=(-5, 5))],
    control=Control(gain=6.0, delay=0.1),
)
print(run(experiment, "own_functions.h5"))
print(f"the circuit is now at {bench.read(0):.4f} V")
