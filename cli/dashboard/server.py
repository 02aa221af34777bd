"""Serves the page, its state and the metrics. Nothing here changes anything."""

import contextlib
import ipaddress
import json
import logging
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler

from ...protocol.errors import RingError
from ...protocol.text import printable
from .metrics import RingCollector
from .watch import Watch

logger = logging.getLogger("ringavg")

# Given the request's Accept header, it gives the body and its type.
Answer = Callable[[str], tuple[bytes, str]]

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_IDLE_S = 60
_MAX_REQUEST_BYTES = 65_536


class _Handler(RequestHandler):
    def initialize(self, answers: dict[str, Answer], is_on_loopback: bool) -> None:
        self._answers = answers
        self._is_on_loopback = is_on_loopback

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", "default-src 'self'; base-uri 'none'")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")

    def get(self) -> None:
        # Otherwise any web site could read the ring, by pointing its own name at 127.0.0.1.
        if self._is_on_loopback and not _is_loopback(self.request.host_name):
            raise HTTPError(403, reason="Ask for localhost, or start the dashboard with --host")
        if (answer := self._answers.get(self.request.path)) is None:
            raise HTTPError(404)
        body, kind = answer(self.request.headers.get("Accept", ""))
        self.set_header("Content-Type", kind)
        self.write(body)

    head = get


def _is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    return host == "localhost" or host.endswith(".localhost")


def _answers(watch: Watch) -> dict[str, Answer]:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(RingCollector(watch))

    def metrics(accept: str) -> tuple[bytes, str]:
        encode, kind = choose_encoder(accept)
        return encode(registry), kind

    def state(_accept: str) -> tuple[bytes, str]:
        return json.dumps(watch.snapshot()).encode(), "application/json"

    def file(body: bytes, kind: str, _accept: str) -> tuple[bytes, str]:
        return body, f"{kind}; charset=utf-8"

    files: dict[str, Answer] = {
        f"/{path.name}": partial(file, path.read_bytes(), _TYPES[path.suffix])
        for path in Path(__file__).parent.iterdir()
        if path.suffix in _TYPES
    }
    return files | {"/": files["/page.html"], "/state.json": state, "/metrics": metrics}


@contextlib.contextmanager
def serving(watch: Watch, host: str, port: int) -> Iterator[None]:
    try:
        sockets = bind_sockets(port, host)
    except (OSError, UnicodeError) as error:
        cause = (getattr(error, "strerror", None) or "it is no host name").lower()
        raise RingError(
            f"cannot listen on {printable(host, 80)}:{port}: {cause}; check --host and --port"
        ) from None
    # A stranger's bad requests must not fill the log.
    logging.getLogger("tornado.general").setLevel(logging.ERROR)
    is_on_loopback = all(_is_loopback(listener.getsockname()[0]) for listener in sockets)
    routes = [(".*", _Handler, {"answers": _answers(watch), "is_on_loopback": is_on_loopback})]
    server = HTTPServer(
        Application([*routes], compress_response=True, log_function=lambda _: None),
        idle_connection_timeout=_IDLE_S,
        body_timeout=_IDLE_S,
        max_body_size=_MAX_REQUEST_BYTES,
    )
    server.add_sockets(sockets)
    shown = f"[{host}]" if ":" in host else host
    logger.info("the dashboard is at http://%s:%d/", shown, sockets[0].getsockname()[1])
    if not is_on_loopback:
        logger.warning("it has no login: whoever reaches this port sees the names and the results")
    try:
        yield
    finally:
        server.stop()
