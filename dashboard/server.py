"""Serves the page, its state, the history and the metrics. Nothing here changes anything."""

import contextlib
import json
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path

from prometheus_client.exposition import choose_encoder
from tornado.httpserver import HTTPServer
from tornado.iostream import StreamClosedError
from tornado.netutil import bind_sockets
from tornado.web import Application, Finish, HTTPError, RequestHandler

from ..protocol.errors import RingError
from ..protocol.text import printable
from ..settings.addresses import is_loopback
from .export import HEADER, as_csv
from .history import History, Span, UnreadableError
from .logins import CHALLENGE, Logins
from .metrics import RingCollector
from .monitor import RingMonitor

logger = logging.getLogger("ringavg")

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# By the path of a request.
_FILES = {
    f"/{path.name}": (path.read_bytes(), f"{_TYPES[path.suffix]}; charset=utf-8")
    for path in Path(__file__).parent.iterdir()
    if path.suffix in _TYPES
}
_FILES["/"] = _FILES["/page.html"]
_RANGES_S = {"hour": 3600, "day": 86_400, "week": 7 * 86_400, "all": math.inf}
_BETWEEN = re.compile(r"(\d{1,12}(?:\.\d+)?)-(\d{1,12}(?:\.\d+)?)", re.A)
_IDLE_S = 60
_MAX_REQUEST_BYTES = 65_536


class _Handler(RequestHandler):
    def initialize(
        self, monitor: RingMonitor, history: History, logins: Logins | None, is_on_loopback: bool
    ) -> None:
        self._monitor, self._history = monitor, history
        self._logins, self._is_on_loopback = logins, is_on_loopback

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", "default-src 'self'; base-uri 'none'")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")

    def prepare(self) -> None:
        """Every request passes here first, whatever it asks for."""
        name = self.request.host_name
        if self._logins:
            if not self._logins.admit(self.request.headers.get("Authorization", "")):
                self.set_status(401)
                self.set_header("WWW-Authenticate", CHALLENGE)
                self.set_header("Content-Type", "text/plain; charset=utf-8")
                raise Finish("This dashboard needs a user name and a password.\n")
        # Otherwise any web site could read the ring, by pointing its own name at 127.0.0.1.
        elif self._is_on_loopback and not (is_loopback(name) or name.endswith(".localhost")):
            raise HTTPError(403, reason="Ask for localhost, or start the dashboard with --login")

    async def get(self) -> None:
        path, history = self.request.path, self._history
        if path == "/history.csv":
            await self._export()
        elif path == "/chart.json":
            self._answer(await history.chart(self._span()), "application/json")
        elif path == "/state.json":
            state = self._monitor.snapshot() | history.snapshot()
            self._answer(json.dumps(state).encode(), "application/json")
        elif path == "/metrics":
            encode, kind = choose_encoder(self.request.headers.get("Accept", ""))
            self._answer(encode(RingCollector(self._monitor, history)), kind)
        elif path in _FILES:
            self._answer(*_FILES[path])
        else:
            raise HTTPError(404)

    head = get

    def _answer(self, body: bytes, kind: str) -> None:
        self.set_header("Content-Type", kind)
        self.write(body)

    def _span(self) -> Span:
        asked = self.get_query_argument("range", "all")
        if between := _BETWEEN.fullmatch(asked):
            return float(between[1]), float(between[2])
        if asked not in _RANGES_S:
            reason = f"Ask for {', '.join(_RANGES_S)}, or FROM-TO in seconds since 1970"
            raise HTTPError(400, reason=reason)
        return _RANGES_S[asked]

    async def _export(self) -> None:
        pages, has_begun = self._history.pages(self._span()), False
        self.set_header("Content-Disposition", 'attachment; filename="history.csv"')
        self._answer(HEADER.encode(), "text/csv; charset=utf-8")
        try:
            async for page in pages:
                self.write(as_csv(page))
                has_begun = True
                await self.flush()
                if self.request.method == "HEAD":
                    break
        except StreamClosedError:
            pass
        except UnreadableError as error:
            if has_begun:  # Only a broken download shows that the rest is missing.
                self.detach().close()
            else:
                self.clear()
                self.set_status(503)
                self._answer(f"{error}\n".encode(), "text/plain; charset=utf-8")


@contextlib.contextmanager
def serving(
    monitor: RingMonitor, history: History, host: str, port: int, logins: Logins | None
) -> Iterator[None]:
    try:
        sockets = bind_sockets(port, host)
    except (OSError, UnicodeError) as error:
        cause = (getattr(error, "strerror", None) or "it is no host name").lower()
        raise RingError(
            f"cannot listen on {printable(host, 80)}:{port}: {cause}; check --host and --port"
        ) from None
    # A stranger's bad requests must not fill the log.
    logging.getLogger("tornado.general").setLevel(logging.ERROR)
    is_on_loopback = all(is_loopback(listener.getsockname()[0]) for listener in sockets)
    shared = {"monitor": monitor, "history": history, "logins": logins}
    routes = [(".*", _Handler, shared | {"is_on_loopback": is_on_loopback})]
    server = HTTPServer(
        Application([*routes], compress_response=True, log_function=lambda _: None),
        idle_connection_timeout=_IDLE_S,
        body_timeout=_IDLE_S,
        max_body_size=_MAX_REQUEST_BYTES,
    )
    server.add_sockets(sockets)
    shown = f"[{host}]" if ":" in host else host
    logger.info("the dashboard is at http://%s:%d/", shown, sockets[0].getsockname()[1])
    try:
        yield
    finally:
        server.stop()
