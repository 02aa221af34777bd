"""Broker URLs. No error and no printed form shows a password or a query string."""

import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote, urlsplit

from ..protocol.errors import InputError
from ..protocol.text import printable

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
WEBSOCKET_SCHEMES = ("ws", "wss")
_HOST = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-f:.]*:[0-9a-f:.]*(%[\w.-]+)?")


@dataclass(frozen=True)
class BrokerUrl:
    scheme: str
    host: str
    port: int
    path: str = ""
    query: str = field(default="", repr=False)
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @property
    def uses_tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"

    def with_query(self) -> str:
        return f"{self}?{self.query}" if self.query else str(self)


def parse_urls(text: str) -> tuple[BrokerUrl, ...]:
    """The nodes of one cluster. A password may hold a comma, so one counts only before a scheme."""
    urls = tuple(dict.fromkeys(map(parse_url, re.split(r",\s*(?=\w+://)", text))))
    if len({url.uses_tls for url in urls}) > 1:
        raise InputError(
            "some of the broker's URLs are encrypted and some are not; use TLS for all or for none",
            field="broker",
        )
    if len({(url.username, url.password) for url in urls if url.username or url.password}) > 1:
        raise InputError(
            "the broker's URLs hold different logins; give one login for the whole cluster",
            field="broker",
        )
    return urls


def public_urls(text: str, cure: str, flag: str = "--broker") -> tuple[BrokerUrl, ...]:
    """A broker's URLs, if they are safe to write into files that anyone may read."""
    urls = parse_urls(text)
    if any(url.username or url.password or url.query for url in urls):
        raise InputError(f"{flag} must hold no user, password or query here; {cure}")
    return urls


def parse_url(text: str) -> BrokerUrl:
    try:
        parts = urlsplit(text.strip())
        if not (cause := _flaw(text.strip(), parts)):
            return BrokerUrl(
                parts.scheme,
                str(parts.hostname),
                parts.port or _PORTS[parts.scheme],
                parts.path if parts.scheme in WEBSOCKET_SCHEMES else "",
                parts.query,
                parts.username and unquote(parts.username),
                parts.password and unquote(parts.password),
            )
    except ValueError:
        cause = "its host or port cannot be read"
    shown = _without_secrets(text)
    raise InputError(
        f"bad broker URL '{printable(shown, 100)}': {cause}; write it like mqtt://host:1883",
        field="broker",
    )


def _without_secrets(text: str) -> str:
    """In a malformed URL, hide whatever may have been meant as a password or a token."""
    scheme = match[0] if (match := re.match(r"\s*\w+://", text)) else ""
    login, at, rest = text.removeprefix(scheme).rpartition("@")
    if "?" in login:
        return f"{scheme}***"
    rest = rest.partition("?")[0]
    # What stands where the port should may be a password whose host was forgotten.
    rest = re.sub(r"^([^:\[]*):(?!-?\d{0,5}(/|$)).*", r"\1:***", rest, flags=re.S)
    return f"{scheme}{'***@' if at else ''}{rest}"


def _flaw(text: str, parts: SplitResult) -> str | None:
    """Raises ValueError if the flaw is in the host or the port."""
    if parts.scheme not in _PORTS:
        return "it must start with mqtt://, mqtts://, ws:// or wss://"
    if not text.isprintable() or "@" in parts.path + parts.query or parts.fragment:
        return "special characters must be percent-encoded"
    if "," in parts.netloc.rpartition("@")[2]:
        return "after a comma must come another whole URL"
    if not parts.hostname or not _HOST.fullmatch(parts.hostname) or parts.port == 0:
        raise ValueError
    parts.hostname.encode("idna")
    if parts.scheme not in WEBSOCKET_SCHEMES and (parts.path not in ("", "/") or parts.query):
        return "only ws:// and wss:// take a path"
    return None
