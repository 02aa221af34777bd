"""The secured broker's configuration, password file and access list."""

import base64
import hashlib
import secrets

from ..transport.mqtt.topics import Topics
from ..transport.mqtt.urls import BrokerUrl
from .folder import Secret

# Mosquitto's own default. The passwords are random and long, so more would only slow a login.
_ITERATIONS = 101

LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")


def configuration(url: BrokerUrl) -> str:
    # Any other address may belong to a router or a proxy rather than to the hub itself.
    interface = f" {url.host}" if url.host in LOOPBACK_HOSTS else ""
    return f"""\
# Start it in this folder, as the owner of these files:  mosquitto -c mosquitto.conf

# Started by root, Mosquitto would become another user before it reads its private files.
# This line does nothing otherwise, and the systemd unit does not start it as root.
user root

allow_anonymous false
password_file passwords
acl_file access.acl
# Otherwise every round waits for a delayed acknowledgement.
set_tcp_nodelay true

listener {url.port}{interface}
cafile ca.pem
certfile server.pem
keyfile server.key
"""


def new_password() -> str:
    return secrets.token_hex(24)


def password_line(user: str, password: str) -> str:
    """In the form that mosquitto_passwd writes, which need not be installed here."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    encoded = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
    return f"{user}:$7${_ITERATIONS}${encoded}\n"


def without_password(text: str, user: str) -> str:
    return "".join(f"{line}\n" for line in text.splitlines() if not line.startswith(f"{user}:"))


def member_rights(topics: Topics, address: int) -> list[str]:
    reads = [f"read {topic}" for topic in topics.heard_by(address)]
    # Any agent may become a neighbour when the ring goes on without another.
    return [f"write {topics.between(address, '+')}", *reads]


def covers(filter: str, topic: str) -> bool:
    import aiomqtt

    try:
        return aiomqtt.Topic(topic).matches(filter)
    except ValueError:  # An access list that its owner has edited may hold a bad filter.
        return False


class AccessList:
    """Plain `topic` lines, in which Mosquitto expands nothing that a ring's name may hold."""

    def __init__(self, text: str = "") -> None:
        # Each user's lines, which its owner may have added to. Those before any user are under "".
        self._lines: dict[str, list[str]] = {}
        user = ""
        for line in filter(str.strip, text.splitlines()):
            if line.startswith("user "):
                user = line.removeprefix("user ").strip()
            self._lines.setdefault(user, []).append(line)

    @property
    def users(self) -> list[str]:
        return [user for user in self._lines if user]

    def grant(self, user: str, *rules: str) -> None:
        lines = self._lines.setdefault(user, [f"user {user}"])
        lines += [f"topic {rule}" for rule in rules if f"topic {rule}" not in lines]

    def revoke(self, user: str, rule: str) -> None:
        if f"topic {rule}" in self._lines.get(user, ()):
            self._lines[user].remove(f"topic {rule}")

    def remove(self, user: str) -> None:
        self._lines.pop(user, None)

    def may_write(self, user: str, topic: str) -> bool:
        rules = (line.split(" ", 2) for line in self._lines.get(user, ()))
        return any(r[-2:-1] in (["write"], ["readwrite"]) and covers(r[-1], topic) for r in rules)

    def file(self) -> Secret:
        blocks = ("".join(f"{line}\n" for line in lines) for lines in self._lines.values())
        return Secret("\n".join(blocks))
