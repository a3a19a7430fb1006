"""The live page's server. It only reads the log, and reaches the loop only through a small mailbox.

It listens on loopback. Every address holds a random token, and a request must name this server as its host
and its origin, so that no other web page can read the data or move an output.
"""

import contextlib
import hmac
import importlib.util
import json
import math
import os
import secrets
import sys
import threading
import time
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from tdas.base.children import dismiss, private_input, spawn
from tdas.base.errors import InputError, TdasError
from tdas.base.strict_json import to_json
from tdas.base.tables import check_keys
from tdas.base.units import whole
from tdas.controller.ring import MessageRing
from tdas.live.state import LiveState

MAILBOX_SLOTS = 64
_LINGER = 3.0  # s
_POLICY = "default-src 'self'; style-src 'unsafe-inline'; img-src data: blob:; frame-ancestors 'none'"


class LiveServer(ThreadingHTTPServer):
    """Read-only unless it has a mailbox."""

    def __init__(self, log: Path, port: int, mailbox: MessageRing | None = None) -> None:
        plotly = importlib.util.find_spec("plotly")
        if plotly is None or plotly.origin is None:
            raise InputError("The live view needs the package plotly. Install it: pip install plotly")
        here = Path(__file__).parent
        self.files = {
            "": (here / "live.html", "text/html; charset=utf-8"),
            "live.js": (here / "live.js", "text/javascript; charset=utf-8"),
            "plotly.js": (
                Path(plotly.origin).parent / "package_data" / "plotly.min.js",
                "text/javascript; charset=utf-8",
            ),
        }
        self.state, self.mailbox, self.sending = LiveState(log), mailbox, threading.Lock()
        self.looked_at, self.told_the_end = -math.inf, threading.Event()
        self.token = secrets.token_urlsafe(18)
        try:
            super().__init__(("127.0.0.1", whole(port, "--port", 0, 65535)), _Handler)
        except OSError as error:
            raise InputError(
                f"Cannot listen on port {port} ({error.strerror}). Choose another, or leave --port out."
            ) from None
        self.url = f"http://127.0.0.1:{self.server_port}/{self.token}/"
        if hasattr(os, "nice"):
            os.nice(10)  # the loop comes first


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 10

    def log_message(self, *_: Any) -> None:
        pass

    def _route(self) -> str | None:
        """What is asked for, if the request may ask."""
        hosts = [f"{name}:{self.server.server_port}" for name in ("127.0.0.1", "localhost")]
        host, (token, _, route) = self.headers.get("Host"), self.path[1:].partition("/")
        own = host in hosts and self.headers.get("Origin", f"http://{host}") == f"http://{host}"
        if own and hmac.compare_digest(token.encode(), self.server.token.encode()):
            return route
        self._json(403, {"error": "Open the whole address that tdas printed."})
        return None

    def _send(self, status: int, body: bytes, kind: str) -> None:
        with contextlib.suppress(OSError):
            self.send_response(status)
            for name, value in (
                ("Content-Type", kind),
                ("Content-Length", str(len(body))),
                ("Content-Security-Policy", _POLICY),
                ("Referrer-Policy", "same-origin"),
                ("Cache-Control", "no-store"),
                ("X-Content-Type-Options", "nosniff"),
            ):
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def _json(self, status: int, value: Any) -> None:
        self._send(status, to_json(value).encode(), "application/json")

    def do_GET(self) -> None:
        route = self._route()
        if route in self.server.files:
            path, kind = self.server.files[route]
            self._send(200, path.read_bytes(), kind)
        elif route == "domain":
            self._json(200, self.server.state.domain)
        elif route == "state":
            try:
                state = self.server.state.look()
                self._json(200, {**state, "steerable": self.server.mailbox is not None})
                self.server.looked_at = time.perf_counter()
                if state["ended"]:
                    self.server.told_the_end.set()
            except TdasError as error:
                self._json(503, {"error": str(error)})
            except Exception as error:  # the log changes as it is read; the page asks again, and greys if this lasts
                self._json(503, {"error": f"The log could not be read just now: {error!r}"})
        elif route is not None:
            self._json(404, {"error": "There is no such page."})

    def do_POST(self) -> None:
        route, mailbox = self._route(), self.server.mailbox
        if route is None:
            return
        if mailbox is None or route not in ("control", "stop"):
            self._json(405, {"error": "This view is read-only."})
            return
        try:
            command: Any = "stop"
            if route == "control":
                body = json.loads(self.rfile.read(min(abs(int(self.headers.get("Content-Length", 0))), 1000)))
                changes = dict(check_keys(body, ("gain", "delay", "enabled", "ask"), "control"))
                ask = changes.pop("ask", False)
                command, question = self.server.state.validate(changes)
                if ask and question:
                    self._json(200, {"confirm": question})
                    return
        except (ValueError, OverflowError) as error:
            self._json(400, {"error": str(error)})
            return
        with self.server.sending:
            mailbox.send(command)
        self._json(200, {"sent": command})


@contextlib.contextmanager
def steering(log: Path, port: int, say: Callable[[str], object]) -> Iterator[tuple[str, MessageRing]]:
    """Serve the page from a process of its own, and yield its address and the mailbox for its commands."""
    with contextlib.closing(MessageRing(MAILBOX_SLOTS)) as mailbox:
        child = spawn("tdas.live.server", str(log.absolute()), str(port), mailbox.name, inherit=mailbox.handles)
        dismissed = threading.Event()

        def mourn() -> None:
            child.wait()
            if not dismissed.is_set():
                say(
                    f"\ntdas: The live view's server has died. The run goes on: Ctrl-C ends it, "
                    f"`tdas watch {log}` shows it."
                )

        try:
            assert child.stdout
            reply = json.loads(child.stdout.readline() or '{"error": "The live view failed to start."}')
            if "error" in reply:
                raise InputError(reply["error"])
            threading.Thread(target=mourn, daemon=True).start()
            yield reply["url"], mailbox
        finally:
            dismissed.set()
            dismiss(child)


if __name__ == "__main__":
    _input = private_input()
    try:
        _server = LiveServer(Path(sys.argv[1]), int(sys.argv[2]), MessageRing(MAILBOX_SLOTS, sys.argv[3]))
    except TdasError as _error:
        print(json.dumps({"error": str(_error)}), flush=True)
    else:
        print(json.dumps({"url": _server.url}), flush=True)
        threading.Thread(target=_server.serve_forever, daemon=True).start()
        _input.read()
        if time.perf_counter() - _server.looked_at < _LINGER:  # a page is open, and should hear how the run ended
            _server.told_the_end.wait(_LINGER)
        os._exit(0)  # without waiting for a fit
