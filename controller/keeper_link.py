"""The loop's end of its link to the keeper process."""

import contextlib
import json
import subprocess
from typing import Any

from tdas.base.children import spawn
from tdas.base.errors import TdasError

# Words of the sample ring's header, after its own two.
BEAT, STATE, ABORT = 2, 3, 4
# Values of STATE: instruments closed; open with safe outputs; under the loop's control.
CLOSED, IDLE, RUNNING = 0, 1, 2
EVENT_SLOTS = 4096

_PATIENCE = 60.0  # for a stalled disk, once the outputs are safe
_GONE = "The log's writer died. The log holds what was written until then; `tdas convert` tidies it up."


class KeeperLink:
    """Starts a keeper and waits until it stands guard."""

    def __init__(self, config: dict[str, Any]) -> None:
        self._child = spawn("tdas.controller.keeper")
        self._ask(config)

    @property
    def alive(self) -> bool:
        """Whether the keeper still runs."""
        return self._child.poll() is None

    def begin(self, header: dict[str, Any]) -> None:
        """Have the log created."""
        if trouble := self._ask({"begin": header})["trouble"]:
            raise TdasError(trouble)

    def end(self, ending: dict[str, Any]) -> dict[str, Any]:
        """Have the log closed, and return the summary of the run."""
        try:
            replies, _ = self._child.communicate(json.dumps({"end": ending}).encode() + b"\n", _PATIENCE)
        except subprocess.TimeoutExpired:
            return {**ending, "ended": "fault", "message": "The log's writer is stuck. Check the disk."}
        with contextlib.suppress(ValueError, IndexError):
            summary: dict[str, Any] = json.loads(replies.splitlines()[-1])
            if "ended" in summary:
                return summary
        return {**ending, "ended": "fault", "message": f"{_GONE} {ending['message']}".strip()}

    def _ask(self, request: dict[str, Any]) -> Any:
        assert self._child.stdin and self._child.stdout
        try:
            self._child.stdin.write(json.dumps(request, default=str).encode() + b"\n")
            self._child.stdin.flush()
            return json.loads(self._child.stdout.readline())
        except (OSError, ValueError):
            raise TdasError("The log's writer failed to start. Its own message is above.") from None
