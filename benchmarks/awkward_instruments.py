"""An instrument with bad manners, on loopback or a pseudo-terminal. It knows what its output really is."""

import contextlib
import dataclasses
import os
import socket
import threading
import time

SAFE, FORCE = 0.25, 1.0


@dataclasses.dataclass
class Awkward:
    """`GET?` reads, `SET v` writes. Each reading is another number, so that it can be traced in a log."""

    takes: str = "\n"
    gives: str = "\n"
    greeting: str = ""
    padding: str = ""
    echo: bool = False
    prompt: str = ""
    acknowledge: str = ""
    no_error: str = '0,"No error"'
    knows: tuple = ("*IDN?", "GET?", "ERR?")
    slow: float = 0.0  # s that a write takes
    deaf: float = 0.0  # s after a write in which commands are lost
    refuses: float = 0.0  # s after a connection in which it accepts no other
    renews: float = 0.0  # s between new readings
    streams: float = 0.0  # s between readings that it sends unasked
    dead: bool = False

    def __post_init__(self):
        self.level, self.writes, self.honest, self.faults = 0.0, [], set(), {}
        self._count, self._deaf_until, self._free_at, self._lock = 0, 0.0, 0.0, threading.Lock()
        self._stack = contextlib.ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.dead = True
        self._stack.close()

    def serve(self, kind="scpi"):
        """Return its table."""
        commands = {"driver": kind, "read": "" if self.streams else "GET?", "write": "SET {value}"}
        if kind == "serial":
            import tty

            ours, theirs = os.openpty()
            tty.setraw(theirs)
            self._stack.callback(os.close, theirs)
            _aside(self._converse, lambda: os.read(ours, 4096), lambda data: os.write(ours, data))
            return {**commands, "port": os.ttyname(theirs), "boot_time": 0.3}
        listener = self._stack.enter_context(socket.create_server(("127.0.0.1", 0)))

        def accept():
            while True:
                _aside(self._connection, listener.accept()[0])

        _aside(accept)
        return {**commands, "resource": f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"}

    def _connection(self, link):
        with link:
            if self.dead or time.monotonic() < self._free_at:
                return
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._free_at = float("inf") if self.refuses else 0.0
            try:
                self._converse(lambda: link.recv(4096), link.sendall)
            finally:
                self._free_at = time.monotonic() + self.refuses

    def _converse(self, receive, send):
        def say(text):
            if text:
                send(text.encode("latin-1"))

        def stream():
            while not self.dead:
                say(self._reading() + self.gives)
                time.sleep(self.streams)

        say(self.greeting)
        if self.streams:
            _aside(stream)
        heard = ""
        while (data := receive()) and not self.dead:
            *lines, heard = (heard + data.decode()).split(self.takes)
            for line in lines:
                if time.monotonic() > self._deaf_until:
                    say((line + self.gives) * self.echo)
                    with self._lock:
                        reply = self._obey(line, say)
                    say((self.padding + reply + self.padding + self.gives) * bool(reply) + self.prompt)

    def _reading(self):
        self._count += 1
        value = f"{1 + (int(time.monotonic() / self.renews) % 9999 if self.renews else self._count) * 1e-4:.4f}"
        if self._count not in self.faults:
            self.honest.add(float(value))
        return value

    def _obey(self, line, say):
        if line.startswith("SET "):
            time.sleep(self.slow)
            self.level = float(line[4:])
            self.writes.append(self.level)
            self._deaf_until = time.monotonic() + self.deaf if self.deaf else 0.0
            return self.acknowledge
        if line not in self.knows:
            return ""
        if line != "GET?":
            return {"*IDN?": "tdas,awkward,0,1", "ERR?": self.no_error, "SET?": str(self.level)}[line]
        value = self._reading()
        fault = self.faults.get(self._count)
        self.dead = fault == "unplug"
        if fault in ("disconnect", "unplug"):
            raise ConnectionError
        say(value[:3] * (fault == "cut"))
        time.sleep(0.4 * (fault in ("cut", "late")))
        return {"cut": value[3:], "garbage": "1.2#" + value, "silence": "", "overload": "9.9E37"}.get(fault, value)


def _aside(job, *arguments):
    def quietly():
        with contextlib.suppress(OSError):
            job(*arguments)

    threading.Thread(target=quietly, daemon=True).start()


def wired(source, meter=None, **loop):
    """An experiment's table, in which the force is always near `FORCE`."""
    return {
        "loop": {"rate": 40, "duration": 0.5, **loop},
        "control": {"gain": 0.01, "delay": 0.1, "bias": FORCE},
        "instruments": {"source": source, **({"meter": meter} if meter else {})},
        "inputs": [{"instrument": "meter" if meter else "source", "channel": "1"}],
        "outputs": [{"instrument": "source", "channel": "1", "limits": [-2, 2], "safe": SAFE}],
    }
