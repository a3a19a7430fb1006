"""The keeper: a second process that writes the log, shows progress, and guards the outputs.

It drains the rings every 0.1 s, so a crash of everything loses about that much. If the loop's process dies,
or its heartbeat stops for longer than the watchdog allows, the keeper writes the safe values over its own
connection and closes the log. It talks to the loop in lines of JSON; `keeper_link` is the other end.
"""

import contextlib
import json
import os
import queue
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from tdas.controller.keeper_link import ABORT, BEAT, CLOSED, EVENT_SLOTS, RUNNING, STATE
from tdas.controller.ring import MessageRing, SampleRing
from tdas.controller.status import Status
from tdas.drivers.protocol import Port
from tdas.drivers.rig import Rig, live_warning
from tdas.records.log import FLUSH_INTERVAL, LogWriter, end_tick, new_log, open_log, reopen_live
from tdas.records.recording import Event, Header, shorten
from tdas.records.timing import Timing

_RESERVE = 4 << 20  # bytes kept free on the disk, so that the log can still be closed


class _Keeper:
    def __init__(self, config: dict[str, Any]) -> None:
        self._config, self._rate = config, config["rate"]
        self._samples = SampleRing(config["channels"], self._rate, config["samples"])
        self._events = MessageRing(EVENT_SLOTS, config["events"])
        self._samples.unlink()
        self._events.unlink()
        outputs = [(name, Port(c, u, tuple(limits), safe)) for name, (c, u, limits, safe) in config["outputs"]]
        inputs = [(name, Port(c, u)) for name, (c, u, _, _) in config["inputs"]]
        self._rig = Rig(config["instruments"], inputs, outputs)
        self._parent = os.getppid()
        self._requests: queue.Queue[Any] = queue.Queue()
        self._log: LogWriter | None = None
        self._broken: LogWriter | None = None  # never closed: HDF5 can crash on a file that it failed to write
        self._status: Status | None = None
        self._timing = Timing()
        self._origin, self._tick, self._lost = 0.0, 0, 0
        self._trouble = ""
        self._beat, self._beat_seen = -1, time.perf_counter()

    def serve(self) -> None:
        threading.Thread(target=self._listen, daemon=True).start()
        _say({})
        ending: dict[str, Any] | None = None
        while ending is None:
            try:
                hurry = self._samples.backlog > self._samples.capacity // 8
                request = self._requests.get(timeout=0 if hurry else FLUSH_INTERVAL)
            except queue.Empty:
                request = {}
            if request is None or os.getppid() != self._parent:  # a forked child may keep the pipe open
                ending = self._take_over("killed", "The loop's process died.")
            elif self._hung():
                ending = self._take_over("hung", f"The loop stood still for over {self._config['watchdog']:g} s.")
            elif "begin" in request:
                self._attempt(self._begin, Header(**request["begin"]))
                _say({"trouble": self._trouble})
            else:
                ending = request.get("end")
            self._attempt(self._drain)
        self._finish(ending)

    def _listen(self) -> None:
        for line in sys.stdin.buffer:
            with contextlib.suppress(ValueError):  # cut short by a kill
                self._requests.put(json.loads(line))
        self._requests.put(None)

    def _hung(self) -> bool:
        header, now = self._samples.header, time.perf_counter()
        if header[STATE] != RUNNING or header[BEAT] != self._beat:
            self._beat, self._beat_seen = header[BEAT], now
        return bool(self._config["watchdog"] and now - self._beat_seen > self._config["watchdog"])

    def _take_over(self, ended: str, message: str) -> dict[str, Any]:
        self._samples.header[ABORT] = 1
        live: list[str] = []
        if self._samples.header[STATE] != CLOSED:
            live = self._rig.rescue()
            if self._samples.header[STATE] == RUNNING:
                live += [live_warning(name, "it lives in the loop's process.") for name in self._config["unguarded"]]
        message = " ".join([message, *(live or ["The outputs are at their safe values."])])
        with contextlib.suppress(OSError):
            print(f"\ntdas: {message}", file=sys.stderr, flush=True)
        return {"ended": ended, "message": message, "safe": not live}

    def _attempt(self, action: Any, *arguments: Any) -> None:
        """Run something that writes. If it fails, stop the run but go on guarding it."""
        try:
            action(*arguments)
        except Exception as error:
            errno = getattr(error, "errno", None)
            cause = os.strerror(errno) if errno else " ".join(str(error).split())[:300]
            self._trouble = self._trouble or f"Cannot write {self._config['path']}: {cause}. Check the disk."
            self._samples.header[ABORT] = 1
            self._broken, self._log = self._log or self._broken, None

    def _begin(self, header: Header) -> None:
        if path := self._config["path"]:
            with new_log(path, header, supersede=self._config["resume"]) as log:
                if self._config["resume"]:
                    with open_log(path) as earlier:
                        end = end_tick(earlier)
                        earlier.events = [event for event in earlier.events if event.tick <= end]
                        log.copy(earlier)  # without events whose samples a kill kept out of the log
            self._log = reopen_live(path)
        if self._config["progress"]:
            self._status = Status(self._config["duration"], header.input_units[0])

    def _drain(self) -> None:
        written = self._samples.written  # before the events, so that no sample is stored ahead of its event
        messages, lost_events = self._events.receive()
        events = [Event(*message) for message in messages]
        self._origin = next((e.detail["origin"] for e in events if e.kind == "start"), self._origin)
        data, lost = self._samples.take(written)
        columns = self._samples.columns(data, self._origin, self._rate)
        if lost or lost_events:
            events.append(self._event("lost", {"samples": lost, "events": lost_events}))
            self._lost += lost
        if data:
            self._tick = int(columns["tick"][-1]) + 1
        self._timing.add(columns)
        if self._log:
            self._log.note(events)
            self._log.append(columns)
            with contextlib.suppress(OSError):
                os.utime(self._config["path"])
            if shutil.disk_usage(Path(self._config["path"]).parent).free < _RESERVE:
                self._trouble = f"The disk that holds {self._config['path']} is full. Free some space."
                self._samples.header[ABORT] = 1
        if self._status:
            self._status.update(columns, events, self._timing.missed)

    def _event(self, kind: str, detail: dict[str, Any]) -> Event:
        return Event(self._tick, self._tick / self._rate, kind, shorten(detail))

    def _finish(self, ending: dict[str, Any]) -> None:
        timing = self._timing
        summary = {"ticks": timing.ticks + self._lost, "missed": timing.missed, **ending, "lost": self._lost}
        summary |= {"io_latency": timing.io_latency, "jitter": timing.jitter}

        def seal() -> None:
            if self._log:
                self._log.note([self._event("end", summary)])
                self._log.file.close()

        if self._trouble:
            summary |= {"ended": "fault", "message": f"{self._trouble} {summary['message']}".strip()}
        self._attempt(seal)
        if self._trouble and self._trouble not in summary["message"]:
            summary |= {"ended": "fault", "message": self._trouble}
        if self._status:
            self._status.close()
        _say(summary)


def _say(message: dict[str, Any]) -> None:
    with contextlib.suppress(OSError):
        os.write(_REPLIES, json.dumps(message).encode() + b"\n")


if __name__ == "__main__":
    for _name in ("SIGINT", "SIGTERM", "SIGHUP"):  # the loop answers these; we must outlive it
        if hasattr(signal, _name):
            signal.signal(getattr(signal, _name), signal.SIG_IGN)
    _REPLIES = os.dup(1)
    sys.stdout = sys.stderr  # a driver that prints must not garble the replies
    if _first := sys.stdin.buffer.readline():
        _config = json.loads(_first)
        if _config["cpu"] is not None and sys.platform == "linux":
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, os.sched_getaffinity(0) - {_config["cpu"]})
        _Keeper(_config).serve()
    os._exit(0)  # HDF5's own exit handler can crash on a file that it failed to write
