"""A run in progress: open instruments, a log, and a loop that is advanced in legs.

Between legs the outputs rest at their safe values. However a session ends, they are left there.
"""

import bisect
import contextlib
import dataclasses
import datetime
import math
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import Any, Self

from tdas.base.errors import InputError, TdasError
from tdas.base.files import PathLike, require_new
from tdas.base.tables import Table
from tdas.base.units import positive
from tdas.controller import signals
from tdas.controller.clock import Clock, VirtualClock, WallClock, undisturbed
from tdas.controller.feedback import Feedback, Tripped
from tdas.controller.keeper_link import ABORT, BEAT, CLOSED, EVENT_SLOTS, IDLE, RUNNING, STATE, KeeperLink
from tdas.controller.loop import TimedLoop
from tdas.controller.settings import first_tick
from tdas.drivers.protocol import Driver
from tdas.experiment.model import Experiment, logged
from tdas.experiment.result import RunEnded, RunResult
from tdas.records.recording import Recording, shorten
from tdas.records.ring import MessageRing, SampleRing

MAILBOX_SLOTS = 64
_POLL = 0.02  # s between looks at signals, commands and the keeper
_LOGGED_BAD_TICKS = 500  # later ones are only counted, so that they cannot crowd out other events


class Session:
    """Opens the instruments and, if `out` is given, the log. Use it in a `with`.

    `retune` and `stop` may be called from any thread. Underscored arguments and methods serve the package.
    """

    def __init__(
        self,
        experiment: Experiment,
        out: PathLike | None = None,
        *,
        progress: bool = False,
        _kind: str = "run",
        _notes: Table | None = None,
        _resume_at: int | None = None,
        _mailbox: MessageRing | None = None,
        _clock: Clock | None = None,
    ) -> None:
        self.experiment = experiment
        self.result: RunResult | None = None
        """Set once the session has ended."""
        self.control, self._planned = experiment.timeline()
        self._rate = rate = experiment.loop.rate
        self._rig = experiment.rig()
        self._path = out if out is None or _resume_at is not None else require_new(out, ".h5")
        self._clock = _clock or (VirtualClock() if experiment.loop.clock == "virtual" else WallClock())
        self._feedback = Feedback(self.control, rate, experiment.inputs, experiment.outputs)
        self._samples, self._events = SampleRing(len(experiment.inputs), rate), MessageRing(EVENT_SLOTS)
        self._loop = TimedLoop(
            self._clock, rate, self._rig, self._feedback, self._samples, experiment.loop.max_bad_ticks, self._bad
        )
        self._loop.tick = _resume_at or 0
        self._mailbox = _mailbox
        self._requests: deque[tuple[int, Table]] = deque()
        self._keeper: KeeperLink | None = None
        self._lock = threading.RLock()
        self._worker: threading.Thread | None = None
        self._signal: int | None = None
        self._started = self._running = self._holding = self._stopping = self._closing = self._reported = False
        signals.watch(self)
        with self._busy():
            if out is not None or not self._clock.virtual:
                self._keeper = KeeperLink(self._keeper_config(progress, _resume_at is not None))
            self._samples.header[STATE] = IDLE
            self.identities = self._rig.open(self._clock.now)
            self._header = experiment.header(_kind, instruments=self.identities, notes=dict(_notes or {}))
            if self._keeper:
                self._keeper.begin(dataclasses.asdict(self._header))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        with self._busy():
            self._end(error)
        if error is None and self.result and self.result.failed and not self._reported:
            raise RunEnded(self.result)

    @property
    def time(self) -> float:
        """When the next tick is due, in s from the first."""
        return self._loop.tick / self._rate

    @property
    def _missed_share(self) -> float:
        return self._loop.missed / max(self._loop.missed + self._samples.written, 1)

    def advance(self, seconds: float | None = None) -> None:
        """Run the loop for so long, or until stopped. Raises `RunEnded` if the session ends before."""
        self._leg(seconds, None)

    def acquire(self, seconds: float) -> Recording:
        """Like `advance`, and return those samples in memory."""
        chunks: list[bytes] = []
        self._leg(seconds, chunks)
        return Recording(self._header, self._samples.columns(b"".join(chunks), self._loop.origin, self._rate))

    def retune(self, at: float | None = None, **changes: Any) -> None:
        """Change fields of `Control`, now or `at` a time of the run. `enabled=False` switches control off."""
        self.control.changed(changes).check(len(self.experiment.inputs), self._rate)
        tick = -1 if at is None else first_tick(positive(at, "s", "at", or_zero=True), self._rate)
        self._requests.append((tick, changes))

    def stop(self) -> None:
        """Ask the running leg to end the session."""
        self._stopping = True

    def close(self) -> RunResult:
        """Make the outputs safe, close the instruments and the log, and return the summary."""
        with self._busy():
            return self._end(None)

    def note(self, message: str) -> None:
        """Put a remark in the log."""
        self._log("note", message=message)

    @contextlib.contextmanager
    def continuous(self) -> Iterator[None]:
        """Join the legs inside into one: the outputs hold between them, and the watchdog stays awake."""
        outermost, self._holding = not self._holding, True
        try:
            yield
        finally:
            if outermost:
                self._holding = False
                with self._busy():
                    self._pause()

    def _complete(self) -> RunResult:
        """Run for the experiment's duration, and close. Being stopped is no error here."""
        try:
            with self:
                self.advance(self.experiment.loop.duration)
        except RunEnded as ending:
            if ending.result.failed:
                raise
        return self.close()

    def _log(self, kind: str, **detail: Any) -> None:
        if self.result is None:
            self._events.send([self._loop.tick, self.time, kind, shorten(detail)])

    def _bad(self, problem: str) -> None:
        if self._loop.bad <= _LOGGED_BAD_TICKS:
            self._log("bad tick", message=problem)

    def _leg(self, seconds: float | None, chunks: list[bytes] | None) -> None:
        ticks = math.inf if seconds is None else first_tick(positive(seconds, "s", "seconds"), self._rate)
        loop, settings = self._loop, self.experiment.loop
        block = 4096 if self._clock.virtual else min(4096, max(1, int(_POLL * self._rate)))
        with self._busy():
            if self.result is None:
                with undisturbed(settings.cpu, settings.realtime):
                    self._resume()
                    end = loop.tick + ticks
                    while loop.tick < end and self._attend():
                        if self._clock.virtual or loop.due() - self._clock.now() < 2 * _POLL:
                            before = self._samples.written
                            loop.run(int(min(end, loop.tick + block, *(step[0] for step in self._planned[:1]))))
                            if chunks is not None:
                                chunks.append(self._samples.copy(before, self._samples.written))
                        else:
                            time.sleep(_POLL)
                    if loop.tick < end:
                        self._end(None)
                    elif not self._holding:
                        self._pause()
        if self.result:
            self._reported = True
            raise RunEnded(self.result)

    def _resume(self) -> None:
        loop, now = self._loop, self._clock.now()
        self._samples.header[STATE] = RUNNING
        if not self._started:
            self._started = True
            loop.origin = now - self.time + (0 if self._clock.virtual else 0.002)
            self._log("start", origin=loop.origin, date=datetime.datetime.now().astimezone().isoformat())
            self._log("control", **logged(self.control))
        elif not self._running and not self._clock.virtual:  # time spent paused is not missed
            loop.tick = max(loop.tick, math.ceil((now + 0.001 - loop.origin) * self._rate))
        self._running = True

    def _pause(self) -> None:
        if self._running and self.result is None:
            self._running = False
            if self._clock.virtual or self._loop.due() - self._clock.now() < 2 * _POLL:
                self._clock.wait(self._loop.due())  # the last force is owed its whole tick
            self._rig.make_safe()
            self._feedback.rest()
            self._log("pause")
            self._samples.header[STATE] = IDLE

    def _attend(self) -> bool:
        """See to all that is not the loop's business. Return whether to go on."""
        self._samples.header[BEAT] += 1
        if self._keeper:
            while self._clock.virtual and self._keeper.alive and self._signal is None and self._crowded():
                time.sleep(0.002)  # virtual time can wait for the disk
            if self._samples.header[ABORT] or not self._keeper.alive:
                return False
        if self._mailbox and self._mailbox.backlog:
            for command in self._mailbox.receive()[0]:
                if command == "stop":
                    self.stop()
                else:
                    self._requests.append((-1, command))
        while self._requests:
            tick, changes = self._requests.popleft()
            if tick < 0 and "enabled" in changes:  # a switch by hand outranks control.start
                self._planned = [step for step in self._planned if step != self._switch_on()]
            bisect.insort(self._planned, (max(tick, self._loop.tick), changes), key=lambda step: step[0])
        while self._planned and self._planned[0][0] <= self._loop.tick:
            try:
                control = self.control.changed(self._planned.pop(0)[1])
                control.check(len(self.experiment.inputs), self._rate)
            except InputError as error:
                self._log("refused", message=str(error))
            else:
                self.control = control
                self._feedback.retune(control)
                self._log("control", **logged(control))
        return self._signal is None and not self._stopping

    def _switch_on(self) -> tuple[int, Table] | None:
        start = self.control.start
        return (first_tick(start, self._rate), {"enabled": True}) if start else None

    def _crowded(self) -> bool:
        return any(ring.backlog > ring.capacity // 2 for ring in (self._samples, self._events))

    @contextlib.contextmanager
    def _busy(self) -> Iterator[None]:
        """Wrap all work on the instruments. An exception ends the session; a signal waits until after."""
        with self._lock:
            self._worker = threading.current_thread()
            try:
                yield
            except BaseException as error:
                result = self._end(error)
                if isinstance(error, TdasError) and self._started:
                    self._reported = True
                    raise RunEnded(result) from error
                if self._signal is None or isinstance(error, Exception):
                    raise
            finally:
                self._worker = None
                if self._signal is not None:
                    self._end(None)
                    if threading.current_thread() is threading.main_thread():
                        number, self._signal = self._signal, None
                        signals.deliver(number)

    def _on_signal(self, number: int) -> bool:
        worker, repeated = self._worker, self._signal is not None
        if worker is None and not self._closing and number == signal.SIGINT and not self._running:
            return False  # the outputs are safe, and an interrupted notebook cell may want to go on
        self._signal = number
        if worker is threading.current_thread() or (worker is None and self._closing):
            if repeated and not self._closing:
                raise KeyboardInterrupt  # the exchange may never end; nothing interrupts the closing itself
            return True
        if self._lock.acquire(timeout=30):  # a worker thread gives it up once it has ended the session
            try:
                self._end(None)
            finally:
                self._lock.release()
        self._signal = None if self.result else number
        return False

    def _end(self, error: BaseException | None) -> RunResult:
        if self.result is not None:
            return self.result
        self._closing = True
        live = self._rig.close()
        self._samples.header[STATE] = CLOSED
        if live:
            with contextlib.suppress(OSError):
                print("\n".join(f"tdas: {warning}" for warning in live), file=sys.stderr, flush=True)
        ended, message = self._cause(error)
        ending = {"ended": "fault" if live else ended, "message": " ".join([message, *live]).strip()}
        counts = {"ticks": self._samples.written, "missed": self._loop.missed, "bad": self._loop.bad}
        summary: dict[str, Any] = {**ending, **counts, "safe": not live}
        if self._keeper:
            summary = self._keeper.end(summary) | counts | {"safe": not live}
        self.result = RunResult(**summary, path=None if self._path is None else str(self._path))
        self._samples.close()
        self._events.close()
        signals.forget(self)
        return self.result

    def _cause(self, error: BaseException | None) -> tuple[str, str]:
        if isinstance(error, Tripped):
            return "tripped", str(error)
        if isinstance(error, Exception):
            return "fault", str(error) if isinstance(error, TdasError) else repr(error)
        if self._signal is not None or error is not None:
            return "interrupted", f"Stopped by {signal.Signals(self._signal or signal.SIGINT).name}."
        return ("stopped" if self._stopping else "completed"), ""

    def _keeper_config(self, progress: bool, resume: bool) -> dict[str, Any]:
        experiment, drivers = self.experiment, self._rig.drivers
        real = {name: spec for name, spec in experiment.instruments.items() if not drivers[name].simulated}
        inputs, outputs = ([(name, dataclasses.astuple(port)) for name, port in side] for side in experiment.wiring)
        watchdog = experiment.loop.watchdog or 1 + 4 * max(driver.timeout for driver in drivers.values())
        return {
            "path": None if self._path is None else os.path.abspath(self._path),
            "resume": resume,
            "rate": self._rate,
            "channels": len(inputs),
            "samples": self._samples.path,
            "events": self._events.path,
            "instruments": {name: dict(spec) for name, spec in real.items() if not isinstance(spec, Driver)},
            "unguarded": [name for name, spec in real.items() if isinstance(spec, Driver) and spec.outputs],
            "inputs": inputs,
            "outputs": outputs,
            "watchdog": 0 if self._clock.virtual else max(watchdog, 10 * _POLL),
            "cpu": experiment.loop.cpu,
            "progress": progress,
            "duration": experiment.loop.duration,
        }


def run(experiment: Experiment, out: PathLike, *, progress: bool = False) -> RunResult:
    """Run an experiment for its duration and log it to `out`. A fault raises `RunEnded`."""
    return Session(experiment, out, progress=progress)._complete()
