"""Starting helper processes."""

import os
import subprocess
import sys


def spawn(module: str, *arguments: str) -> "subprocess.Popen[bytes]":
    """Run a module in a fresh interpreter, with pipes to its standard input and output.

    Unlike multiprocessing this never imports the caller's script, so it works from a notebook and needs no
    `__main__` guard. The child is detached from the terminal's Ctrl-C; it ends when its input closes.
    """
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
    # -P: a user's own numpy.py in the working folder must not shadow the real one.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
        creationflags=flags,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},  # idle BLAS threads spin on the loop's core
    )


def dismiss(child: "subprocess.Popen[bytes]", patience: float = 5.0) -> None:
    """Close a child's input and wait for it to end; kill it after `patience` seconds."""
    try:
        child.communicate(timeout=patience)
    except (subprocess.TimeoutExpired, OSError, ValueError):
        child.kill()
        child.wait()
