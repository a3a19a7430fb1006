"""Run, retune, analyse and replay, with no experiment file and no hardware."""

from tdas.analysis import Model, Plant, design, write_report
from tdas.controller import Control, Input, Output
from tdas.experiment import Experiment, Loop, Session, analyze, replay

plant = Plant.focus(growth_rate=1.5, omega=30.0, coupling="single")
advice = design(Model(plant, loop_rate=500))
print(advice)

circuit = {"driver": "mock", "circuit": "focus", "growth_rate": 1.5, "frequency": "30 rad/s", "noise": 1e-5}
experiment = Experiment(
    Loop(rate=500, clock="virtual"),
    instruments={"circuit": circuit},
    inputs=[Input("circuit", "x")],
    outputs=[Output("circuit", "x", limits=(-5, 5))],
    control=Control(gain=2.0, delay=advice.delay, start=2.0),
    plant=plant,
)
with Session(experiment, "from_python.h5") as session:
    session.advance(4.0)
    session.retune(gain=advice.gain)
    session.advance(2.0)

analysis = analyze("from_python.h5")
print(analysis)
write_report(analysis, "from_python.html")
print("replay differs by", replay("from_python.h5").max_difference)
