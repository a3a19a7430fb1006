"""QCoDeS parameters in the loop, and the loop as a QCoDeS instrument whose delay is swept."""

from qcodes.parameters import Parameter

from tdas.controller import Control, Input, Output
from tdas.experiment import Experiment, Loop
from tdas.mock_instruments import Bench
from tdas.plugins.qcodes import FeedbackInstrument, QcodesDriver

# These stand in for the parameters of any QCoDeS instrument.
bench = Bench("oscillator", frequency="20 Hz", growth_rate=6.0, initial=[1.0, 0.0], noise=1e-4)
probe = Parameter("probe", unit="V", get_cmd=lambda: bench.read(0))
drive = Parameter("drive", unit="V", set_cmd=lambda volts: bench.write(0, volts))

experiment = Experiment(
    Loop(rate=500),
    instruments={"rack": QcodesDriver(probe, drive)},
    inputs=[Input("rack", "probe")],
    outputs=[Output("rack", "drive", limits=(-20, 20))],
    control=Control(gain=20.0, delay=0.025),
)
feedback = FeedbackInstrument("feedback", experiment)
try:
    feedback.gain(12.0)
    for delay in (0.025, 0.045):  # or do1d(feedback.delay, ..., feedback.decay_rate)
        feedback.delay(delay)
        print(f"delay {delay} s: {feedback.decay_rate():+.2f} ± {feedback.decay_rate_error():.2f} /s")
finally:
    feedback.close()
