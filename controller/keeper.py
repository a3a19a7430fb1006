"""The keeper: a second process that writes the log and shows progress.

It drains the rings every 0.1 s, so a crash of everything loses about that much. If the loop dies or hangs, it closes
the log with what the `guard` reports. It talks to the loop in lines of JSON; `keeper_link` is the other end.
"""

import contextlib
import os
import shutil
import time
from pathlib import Path
from typing import Any

from tdas.controller.keeper_link import ABORT, CLOSED, EVENT_SLOTS, GUARD_PATIENCE, RUNNING, STATE
from tdas.controller.ring import MessageRing
from tdas.controller.status import Display, Status
from tdas.controller.vigil import Vigil
from tdas.drivers.rig import Safety
from tdas.records.log import FLUSH_INTERVAL, LogWriter, end_tick, new_log, open_log, reopen_live
from tdas.records.recording import Event, Header, shorten
from tdas.records.timing import Timing

_RESERVE = 4 << 20  # bytes kept free on the disk, so that the log can still be closed


class _Keeper:
    def __init__(self, vigil: Vigil) -> None:
        self._vigil, self._config, self._rate, self._samples = vigil, vigil.config, vigil.config["rate"], vigil.samples
        self._events = MessageRing(EVENT_SLOTS, self._config["events"])
        self._log: LogWriter | None = None
        self._broken: LogWriter | None = None  # never closed: HDF5 can crash on a file that it failed to write
        self._display = Display()
        self._status: Status | None = None
        self._timing, self._safety = Timing(), Safety()
        self._origin, self._tick, self._lost = 0.0, 0, 0
        self._trouble = ""
        self._mishap_seen: float | None = None

    def serve(self) -> None:
        self._vigil.reply({})
        ending: dict[str, Any] | None = None
        while ending is None:
            hurry = self._samples.backlog > self._samples.capacity // 8
            request = self._vigil.request(0 if hurry else FLUSH_INTERVAL)
            if "begin" in request:
                self._attempt(self._begin, Header(**request["begin"]))
                self._vigil.reply({"trouble": self._trouble})
            ending = self._after_mishap() or request.get("end")
            self._attempt(self._drain)
        self._finish(ending)

    def _after_mishap(self) -> dict[str, Any] | None:
        """The ending of a loop that has died or hung, once the guard has had its turn."""
        safety, state, mishap = self._safety, self._samples.header[STATE], None
        for report in self._vigil.reports.receive()[0]:
            safety.confirmed |= report.get("confirmed", {})
            safety.failed |= report.get("failed", {})
            mishap = report.get("mishap")
        if mishap is None:
            if (mishap := self._vigil.mishap()) is None:
                return None
            self._mishap_seen = self._mishap_seen or time.perf_counter()
            if self._config["instruments"] and state != CLOSED:
                if time.perf_counter() < self._mishap_seen + GUARD_PATIENCE:
                    return None
                safety.failed |= dict.fromkeys(self._config["instruments"], "the guard did not report.")
        self._samples.header[ABORT] = 1
        if state == RUNNING:
            safety.failed |= dict.fromkeys(self._config["unguarded"], "it lives in the loop's process.")
        outcome = safety.warnings or [f"The safe value of {name!r}: {how}." for name, how in safety.confirmed.items()]
        message = " ".join([mishap[1], *outcome])
        self._display.say(f"\ntdas: {message}")
        return {"ended": mishap[0], "message": message, **safety.summary()}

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
            self._status = Status(self._display, self._config["duration"], header.input_units[0])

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
        summary = {
            "ticks": timing.ticks + self._lost,
            "missed": timing.missed,
            **ending,
            "lost": self._lost + ending.get("lost", 0),
        }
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
        self._display.finish()
        self._vigil.reply(summary)


if __name__ == "__main__":
    _Keeper(Vigil()).serve()
    os._exit(0)  # HDF5's own exit handler can crash on a file that it failed to write
