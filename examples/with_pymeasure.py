"""A PyMeasure instrument in the loop, and the loop as a PyMeasure procedure."""

from pymeasure.experiment import Results, Worker, unique_filename
from pymeasure.instruments import Instrument

from tdas.controller import Input, Output
from tdas.experiment import Experiment, Loop
from tdas.mock_instruments import serve_apart
from tdas.plugins.pymeasure import FeedbackProcedure, PyMeasureDriver


class Box(Instrument):
    """Stands in for any of PyMeasure's instruments."""

    voltage = Instrument.measurement("MEAS? x", "The probe, in V.")
    # PyMeasure leaves Nagle's algorithm on, so over a socket a write should ask for something.
    level = Instrument.setting("SOUR x,%g;*OPC?", "The drive, in V.", check_set_errors=True)

    def check_set_errors(self):
        self.read()
        return []


class Hold(FeedbackProcedure):
    def experiment(self):
        return Experiment(
            Loop(rate=200),
            instruments={"box": PyMeasureDriver(box)},
            inputs=[Input("box", "voltage")],
            outputs=[Output("box", "level", limits=(-5, 5))],
        )


with serve_apart(circuit="oscillator", initial=[0.5, 0.0]) as mock:
    box = Box(
        mock["resource"], "box", includeSCPI=False, visa_library="@py", read_termination="\n", write_termination="\n"
    )
    name = unique_filename(".", prefix="pymeasure-")  # given an existing file, PyMeasure would only load it
    results = Results(Hold(gain=6.0, delay=0.1, duration=1.5, log_file=name.removesuffix("csv") + "h5"), name)
    worker = Worker(results)
    worker.start()
    worker.join(timeout=60)
    print(results.data.tail())
