"""The output of a run that is killed from outside goes to its safe value."""

import os
import signal
import sys
from pathlib import Path

import tomlkit
from awkward_instruments import SAFE, Awkward, wired
from helpers import TDAS, started, wait_for


def test_the_guard_does_not_wait_for_the_log():
    stall = "import time, h5py\nh5py.Dataset.flush = lambda self: time.sleep(8)\n"
    Path("sitecustomize.py").write_text(stall)
    path = os.pathsep.join(filter(None, [os.getcwd(), os.environ.get("PYTHONPATH")]))
    with Awkward() as box:
        Path("exp.toml").write_text(tomlkit.dumps(wired(box.serve(), duration=60)))
        with started([*TDAS, "run", "exp.toml", "--out", "run.h5"], env={**os.environ, "PYTHONPATH": path}) as child:
            wait_for(lambda: len(box.writes) > 30)
            child.kill()
            wait_for(lambda: box.level == SAFE, 6)


def test_ctrl_break():
    """Elsewhere, the nearest to it: the terminal's quit signal to the whole group."""
    own_group = {"creationflags": 0x200} if sys.platform == "win32" else {"start_new_session": True}
    with Awkward() as box:
        Path("exp.toml").write_text(tomlkit.dumps(wired(box.serve(), duration=60)))
        with started([*TDAS, "run", "exp.toml", "--out", "run.h5"], **own_group) as child:
            wait_for(lambda: len(box.writes) > 30, 90)
            if sys.platform == "win32":
                child.send_signal(signal.CTRL_BREAK_EVENT)
            else:
                os.killpg(child.pid, signal.SIGQUIT)
            wait_for(lambda: box.level == SAFE)
