"""A loopback web server with one page, one stream of server-sent events for it, and a few commands.

Anyone on this computer may watch. A command must be posted below the secret path, from the page itself.
"""

import contextlib
import hmac
import json
import os
import secrets
import socketserver
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from oasis_rt.loop.safety.remote import Answer
from oasis_rt.view._page import page

HOST = "127.0.0.1"
MOST_VIEWERS = 16
HISTORY_MESSAGES, HISTORY_BYTES = 1024, 16 * 2**20
_OWN_NAMES = HOST, "localhost"
_KEEP_ALIVE = 1.0  # seconds
_FAREWELL = 1.0  # seconds that viewers get to take the last messages


class Broadcast:
    """Messages for any number of viewers. Posting never waits for one; a slow viewer misses the oldest."""

    def __init__(self) -> None:
        self.viewers = 0
        self._changed = threading.Condition()
        self._posted = 0
        self._newest: dict[Hashable, tuple[int, bytes]] = {}
        self._history: deque[tuple[int, bytes]] = deque()
        self._history_bytes = 0
        self._closed = False

    def post(self, text: str, *, topic: Hashable = None) -> None:
        """A message on a `topic` replaces the one before it. Others are kept for a while, for new viewers."""
        event = b"data: %b\n\n" % text.encode()
        with self._changed:
            self._posted += 1
            if topic is not None:
                self._newest[topic] = self._posted, event
            else:
                self._history.append((self._posted, event))
                self._history_bytes += len(event)
                while len(self._history) > HISTORY_MESSAGES or self._history_bytes > HISTORY_BYTES:
                    self._history_bytes -= len(self._history.popleft()[1])
            self._changed.notify_all()

    @contextlib.contextmanager
    def viewing(self) -> Iterator[None]:
        with self._changed:
            self.viewers += 1
        try:
            yield
        finally:
            with self._changed:
                self.viewers -= 1
                self._changed.notify_all()

    def events(self) -> Iterator[bytes]:
        """All that is kept, then all that comes, in order, until the broadcast is closed."""
        seen, closed = 0, False
        while not closed:
            with self._changed:
                if self._posted == seen and not self._closed:
                    self._changed.wait(_KEEP_ALIVE)
                fresh = sorted(entry for entry in (*self._newest.values(), *self._history) if entry[0] > seen)
                seen, closed = self._posted, self._closed
            yield from [event for _, event in fresh] or [b":\n\n"]  # a write is what finds a viewer gone

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self.viewers, _FAREWELL)


class Server(socketserver.ThreadingTCPServer):
    """Not an HTTPServer, which looks its own name up and can stall on a rig without a network."""

    daemon_threads = True
    allow_reuse_address = os.name == "posix"  # on Windows it would let two servers share the port

    def __init__(self, port: int, broadcast: Broadcast, commands: Mapping[str, Callable[[], Answer]]) -> None:
        self.broadcast, self.commands = broadcast, commands
        self.secret = secrets.token_hex(16)
        self.page, self.watching_page = (page("monitor", list(names)).encode() for names in (commands, ()))
        super().__init__((HOST, port), _Handler)
        self.url = f"http://{HOST}:{self.server_address[1]}/{self.secret}/"


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10  # seconds for which a viewer may stall
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # the viewer has left
            super().handle()

    def do_GET(self) -> None:
        has_secret, name = self._route()
        if not self._is_own_host():
            self.send_error(HTTPStatus.FORBIDDEN, f"Open the monitor as {' or '.join(_OWN_NAMES)}")
        elif not name:
            self._begin("text/html; charset=utf-8")
            self.wfile.write(self.server.page if has_secret else self.server.watching_page)
        elif name != "events":
            self.send_error(HTTPStatus.NOT_FOUND)
        elif self.server.broadcast.viewers >= MOST_VIEWERS:
            self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The monitor is open in too many windows")
        else:
            with self.server.broadcast.viewing():
                self._begin("text/event-stream")
                for event in self.server.broadcast.events():
                    self.wfile.write(event)

    def do_POST(self) -> None:
        has_secret, name = self._route()
        if name not in ("arm", "disarm"):
            self.send_error(HTTPStatus.NOT_IMPLEMENTED, "The commands are arm and disarm")
        elif not (self._is_own_host() and self._is_own_origin()):
            self.send_error(HTTPStatus.FORBIDDEN, "Commands are not taken from other pages")
        elif not has_secret:
            self.send_error(HTTPStatus.FORBIDDEN, "Commands need the address that this run printed")
        elif name not in self.server.commands:
            self.send_error(HTTPStatus.FORBIDDEN, "Arming from the page was not asked for at the start")
        else:
            answer = self.server.commands[name]()
            self._begin("application/json")
            self.wfile.write(json.dumps(answer._asdict()).encode())

    def _route(self) -> tuple[bool, str]:
        """Whether the path begins with this run's secret, and what it asks for. An old one may watch."""
        path = self.path.partition("?")[0].removeprefix("/")
        secret, slash, name = path.partition("/")
        if not slash:
            return False, path
        return hmac.compare_digest(secret.encode(), self.server.secret.encode()), name

    def _is_own_host(self) -> bool:
        """A page elsewhere can point its own name at 127.0.0.1, but cannot change the name that it sends.

        Any port will do, as a tunnel changes it.
        """
        return self.headers.get("Host", "").partition(":")[0].lower() in _OWN_NAMES

    def _is_own_origin(self) -> bool:
        """A browser names the page behind each POST. A script names none."""
        return self.headers.get("Origin") in (None, f"http://{self.headers['Host']}")

    def _begin(self, content_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        """The terminal belongs to the run."""
