"""A netlist's operating point and leading pole, from ngspice's shared library and with none of the product's code.

A short pulse on the source `Vdrive` moves the node `probe` by microvolts, and a growing sine is fitted to what follows.
"""

import ctypes
import ctypes.util
import functools
import math
import os
import re
from dataclasses import dataclass

import numpy as np
import scipy.optimize

PERIODS, STEPS_PER_PERIOD = 40, 400
PULSE = 1e-4  # V, for about a fiftieth of a period
LINEAR = 3e-4  # V at the probe; the fit ends there, at about 1 % of the thermal voltage


class Vector(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("type", ctypes.c_int),
        ("flags", ctypes.c_short),
        ("real", ctypes.POINTER(ctypes.c_double)),
        ("complex", ctypes.c_void_p),
        ("length", ctypes.c_int),
    )


@dataclass(frozen=True)
class Truth:
    voltages: dict
    """Of each node, at the operating point."""
    pole: complex
    residue: complex
    """Near the pole, the transfer function from the drive to the probe is residue / (s - pole)."""

    @property
    def period(self):
        return math.tau / self.pole.imag


_IGNORE = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0)


@functools.cache
def ngspice():
    name = os.environ.get("TDAS_NGSPICE") or ctypes.util.find_library("ngspice")
    if name is None:
        raise SystemExit("This needs ngspice's shared library. Install it (libngspice0), or set TDAS_NGSPICE.")
    library = ctypes.CDLL(name)
    library.ngSpice_Init(_IGNORE, _IGNORE, _IGNORE, None, None, None, None)
    library.ngSpice_CurPlot.restype = ctypes.c_char_p
    library.ngSpice_AllVecs.restype = ctypes.POINTER(ctypes.c_char_p)
    library.ngGet_Vec_Info.restype = ctypes.POINTER(Vector)
    return library


def simulate(netlist, analysis):
    """The vectors of one analysis, by name."""
    spice, lines = ngspice(), [line.encode() for line in netlist.splitlines()]
    spice.ngSpice_Circ((ctypes.c_char_p * (len(lines) + 1))(*lines, None))
    spice.ngSpice_Command(analysis.encode())
    vectors = {}
    for name in spice.ngSpice_AllVecs(spice.ngSpice_CurPlot()):
        if name is None:
            break
        vector = spice.ngGet_Vec_Info(name).contents
        vectors[name.decode()] = np.array(vector.real[: vector.length])
    return vectors


def growing_sine(time, signal, omega):
    """The pole p and the factor r of 2 Re r exp(pt), fitted with a parabola for the slow poles of the bias."""

    def solve(rate_and_omega):
        wave, scaled = np.exp(complex(*rate_and_omega) * time), time / time[-1]
        columns = np.column_stack([2 * wave.real, -2 * wave.imag, *(scaled**power for power in range(3))])
        factors = np.linalg.lstsq(columns, signal)[0]
        return complex(*factors[:2]), (columns @ factors - signal) / signal.std()

    best = scipy.optimize.least_squares(lambda guess: solve(guess)[1], [0.02 * omega, omega], x_scale=omega).x
    return complex(*best), solve(best)[0]


def truth(netlist, rough_period):
    """`netlist` is the text, with the line `Vdrive drive 0 0`."""
    voltages = {name: float(values[0]) for name, values in simulate(netlist, "op").items() if "#" not in name}
    step, middle = rough_period / STEPS_PER_PERIOD, rough_period / 50
    pulse = f"Vdrive drive 0 pwl(0 0 {middle} {PULSE} {2 * middle} 0)\n.options reltol=1e-7 vntol=1e-10 abstol=1e-14"
    found = simulate(re.sub(r"(?m)^Vdrive .*", pulse, netlist), f"tran {step} {PERIODS * rough_period} 0 {step}")
    time, signal = found["time"] - middle, found["probe"] - found["probe"][0]
    is_linear = np.maximum.accumulate(np.abs(signal)) < LINEAR
    later = is_linear & (time > time[is_linear][-1] / 2)  # the other poles have died away by then
    time, signal = time[later], signal[later]
    turns = time[1:-1][np.diff(np.sign(np.diff(signal))) != 0]
    pole, factor = growing_sine(time, signal, omega=math.pi / np.median(np.diff(turns)))
    return Truth(voltages, pole, factor / (PULSE * middle))
