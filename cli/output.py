"""What the commands print."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from tdas.base.strict_json import to_json


class Outcome(NamedTuple):
    """A command's result for programs and for people, and its exit status."""

    facts: dict[str, Any]
    text: object
    status: int = 0


def emit(outcome: Outcome, as_json: bool) -> None:
    """Print to standard output, which may have been closed."""
    try:
        if text := to_json(outcome.facts) if as_json else str(outcome.text):
            print(text, flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def remark(message: str) -> None:
    """Print to standard error, which may have been closed."""
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done: a bar on a terminal, elsewhere a line now and then."""
    from tqdm import tqdm

    shown, pause = time.perf_counter(), 1.0
    layout = "{desc} {percentage:3.0f}%|{bar:25}| {elapsed}<{remaining}"
    with tqdm(desc=label, total=1.0, bar_format=layout, delay=0.5, leave=False, disable=None) as bar:

        def report(share: float) -> None:
            nonlocal shown, pause
            bar.update(min(share, 1.0) - bar.n)
            if bar.disable and time.perf_counter() > shown + pause:
                shown, pause = time.perf_counter(), 5.0
                remark(f"{label} {share:.0%}")

        yield report
