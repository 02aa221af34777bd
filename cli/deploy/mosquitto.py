"""The secured broker's configuration, password file and access list."""

import base64
import hashlib
import secrets
from collections.abc import Mapping

from ...protocol.addresses import ALL, COORDINATOR
from ...transport.mqtt.urls import BrokerUrl
from ..dashboard.home_assistant import HomeAssistantTopics
from .folder import Secret
from .plan import Plan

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


def password_file(passwords: Mapping[str, str]) -> Secret:
    """In the form that mosquitto_passwd writes, which need not be installed here."""
    lines = []
    for user, password in passwords.items():
        salt = secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
        encoded = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{user}:$7${_ITERATIONS}${encoded}\n")
    return Secret("".join(lines))


def rights(
    plan: Plan, readings: Mapping[int, object], has_dashboard: bool, home_assistant: bool
) -> dict[str, list[str]]:
    """Every user, with its rules. `readings` has the agents' topics that are on this broker."""
    topics = plan.topics

    def of_member(address: int) -> list[str]:
        reads = [f"read {topic}" for topic in topics.heard_by(address)]
        # Any agent may become a neighbour when the ring goes on without another.
        return [f"write {topics.between(address, '+')}", *reads]

    viewing = [f"read {topics.between(COORDINATOR, ALL)}", f"read {topics.result}"]
    users = {"coordinator": [*of_member(COORDINATOR), f"write {topics.result}"], "viewer": viewing}
    for member in plan.members:
        users[member.name] = of_member(member.id)
        if topic := readings.get(member.id):
            users[member.name].append(f"read {topic}")
            users[f"sensor-{member.id}"] = [f"write {topic}"]
    if has_dashboard:
        users["dashboard"] = list(viewing)
    if home_assistant:
        own = HomeAssistantTopics(topics.ring)
        users["dashboard"] += [f"write {own.all_configs}", f"readwrite {own.all_states}"]
        users["home-assistant"] = [
            f"read {own.all_configs}",
            f"read {own.all_states}",
            "readwrite homeassistant/status",
        ]
    return users


def access_list(users: Mapping[str, list[str]]) -> Secret:
    """Plain `topic` lines, in which Mosquitto expands nothing that a ring's name may hold."""
    blocks = [
        f"user {user}\n" + "".join(f"topic {rule}\n" for rule in rules)
        for user, rules in users.items()
    ]
    return Secret("\n".join(blocks))
