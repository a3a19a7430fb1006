"""The entry point: runs a command, prints its outcome, and turns errors into exit codes."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from tdas.base.errors import InputError, NoSolutionError, TdasError
from tdas.cli.output import Outcome, emit
from tdas.cli.parser import parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command line."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy console may lack µ or ±
            stream.reconfigure(errors="replace")
    options = parse(sys.argv[1:] if arguments is None else arguments)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are small, and idle BLAS threads spin
    outcome: Outcome | None
    module, function = options.handler.split(".")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"tdas: {message}", file=sys.stderr)
            outcome = getattr(importlib.import_module(f"tdas.cli.{module}"), function)(options)
    except KeyboardInterrupt:
        print("tdas: interrupted.", file=sys.stderr)
        return 130
    except (TdasError, OSError, MemoryError) as error:
        message = str(error) or "Out of memory. Use a shorter record or a coarser grid."
        print(f"tdas: {message}", file=sys.stderr)
        facts = {"error": message, **({"reason": error.reason} if isinstance(error, NoSolutionError) else {})}
        facts |= vars(error.result) if hasattr(error, "result") else {}
        outcome = Outcome(facts, "", 2 if isinstance(error, InputError) else 1)
    if outcome is None:
        return 0
    emit(outcome, options.json)
    return outcome.status
