"""Words for each way in which connecting fails, and whether it is worth another try."""

import ssl

import aiomqtt
import paho.mqtt.client as paho

from ...protocol.errors import BrokerError
from ...protocol.text import printable
from .urls import BrokerUrl

NO_ANSWER = "no answer"

_BUSY = ("Server unavailable", "Server busy")
_BAD_ID = "Client identifier not valid"


class Unreachable(Exception):
    """A failure that may pass, unlike a BrokerError."""


def explain(error: Exception, url: BrokerUrl, user: str | None, client_id: str) -> Exception:
    if isinstance(error, aiomqtt.MqttCodeError):
        if isinstance(error.rc, int | None):
            return hangup(url)
        return _refusal(str(error.rc), url, user, client_id)
    if isinstance(error, ssl.SSLCertVerificationError):
        return BrokerError(
            f"the certificate of the broker at {url} is not trusted: "
            f"{printable(error.verify_message).rstrip('.')}; check --ca-file and the host name"
        )
    if type(error) is ssl.SSLError and "EOF" not in str(error):
        return _tls_refusal(url, str(error))
    if isinstance(error, paho.WebsocketConnectionError):
        return Unreachable("it took up no WebSocket; check the URL's scheme, port and path")
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return hangup(url)
    if isinstance(error, TimeoutError | aiomqtt.MqttError):
        return Unreachable(NO_ANSWER)
    return Unreachable(printable(getattr(error, "strerror", None) or str(error)))


def hangup(url: BrokerUrl, tls_alert: str = "") -> Exception:
    if tls_alert:
        return _tls_refusal(url, tls_alert)
    return Unreachable("it hung up; check that the URL's scheme suits that port")


def _refusal(reason: str, url: BrokerUrl, user: str | None, client_id: str) -> Exception:
    if reason in _BUSY:
        return Unreachable(reason)
    if reason == _BAD_ID:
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


def _tls_refusal(url: BrokerUrl, detail: str) -> BrokerError:
    cause = detail.rpartition("] ")[2].partition(" (_ssl")[0]
    cure = "check the port, and --cert-file and --key-file if it wants a client certificate"
    if "application protocol" in cause:
        cure = "check --alpn"
    return BrokerError(f"TLS with the broker at {url} failed: {printable(cause)}; {cure}")
