"""Words for each way in which connecting fails, and whether it is worth another try."""

import ssl

from ...protocol.errors import BrokerError
from ...protocol.text import printable
from ...settings.urls import BrokerUrl

NO_ANSWER = "no answer"

_CONNACK = b"\x20"
# The codes with which MQTT 3.1.1 and MQTT 5 refuse a version, in the fourth byte of a CONNACK.
_VERSION_REFUSED = (b"\x01", b"\x84")


class NoWebSocketError(ConnectionError):
    """The server refused the WebSocket handshake, or hung up on it."""


def explain(error: OSError, url: BrokerUrl) -> BrokerError | str:
    """Mere words for a failure that may pass, and an error for one that will not."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return BrokerError(
            f"the certificate of the broker at {url} is not trusted: "
            f"{printable(error.verify_message).rstrip('.')}; check --ca-file and the host name"
        )
    if type(error) is ssl.SSLError and "EOF" not in str(error):
        cause = str(error).rpartition("] ")[2].partition(" (_ssl")[0]
        cure = "check the port, and --cert-file and --key-file if it wants a client certificate"
        if "application protocol" in cause:
            cure = "check --alpn"
        return BrokerError(f"TLS with the broker at {url} failed: {printable(cause)}; {cure}")
    if isinstance(error, NoWebSocketError):
        return "it took up no WebSocket; check the URL's scheme, port and path"
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return "it hung up; check that the URL's scheme suits that port"
    return NO_ANSWER if isinstance(error, TimeoutError) else printable(error.strerror or str(error))


def check_version(first_bytes: bytes, url: BrokerUrl) -> None:
    """aiomqtt does not report this refusal, so it is read from what the broker sent first."""
    if first_bytes[:1] == _CONNACK and first_bytes[3:4] in _VERSION_REFUSED:
        raise BrokerError(
            f"the broker at {url} refuses MQTT 3.1.1, which a ring needs; allow that version "
            "there, or use another broker"
        )


def refused_login(reason: str, url: BrokerUrl, user: str | None, client_id: str) -> Exception:
    if reason in ("Server unavailable", "Server busy"):
        return ConnectionRefusedError(reason)
    if reason == "Client identifier not valid":
        return BrokerError(
            f"the broker at {url} refused the client id {client_id!r}; give one that it accepts "
            "with --client-id",
            field="client_id",
        )
    who = f"user {user!r}" if user else "a client with no user name"
    return BrokerError(
        f"the broker at {url} refused {who}: {reason.lower()}; check --username and the password, "
        "and whether it prescribes a --client-id or limits the connections of one login"
    )


def refused_subscription(topic: str, url: BrokerUrl) -> BrokerError:
    cure = "its access list, and that these credentials belong to this id and ring"
    if "." in topic or " " in topic:
        cure = f"that it takes dots and spaces, as NATS does not; or else {cure}"
    return BrokerError(
        f"the broker at {url} refuses a subscription to {topic}; check {cure}", topic=topic
    )
