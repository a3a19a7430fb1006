"""Starting helper processes, and what they do first."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from typing import BinaryIO

_CONSOLE_CLOSING = 2  # Windows' events from here on end the process: closing, logging off, shutting down
_console_handlers: list[object] = []  # Windows calls them later, so they must not be collected


def spawn(module: str, *arguments: str, inherit: Sequence[int] = (), apart: bool = False) -> "subprocess.Popen[bytes]":
    """Run a module in a fresh interpreter, with pipes to its standard input and output.

    Unlike multiprocessing this never imports the caller's script, so it works from a notebook and needs no
    `__main__` guard. The child is detached from the terminal's Ctrl-C; it ends when its input closes. `inherit` are
    open files to hand on. On Windows, a child `apart` has no share in our console, and so outlives it.
    """
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW * apart
    # -P: a user's own numpy.py in the working folder must not shadow the real one.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        pass_fds=inherit,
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


def private_input() -> BinaryIO:
    """In a child: its input, moved away from the standard one.

    On Windows a DLL that is being loaded looks at the standard input, and hangs while another thread waits on it.
    """
    pipe = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return pipe


def outlive_parent() -> None:
    """In a child: ignore what is meant to stop the parent. If the console closes, use the 5 s that Windows grants."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    if sys.platform == "win32":
        import ctypes

        def linger(event: int) -> bool:
            time.sleep(60 * (event >= _CONSOLE_CLOSING))
            return True

        _console_handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(linger))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_console_handlers[-1], True)
