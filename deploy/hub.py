"""The folders of a ring with a hub: a secured broker, and a login for each of the others."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping

from ..dashboard.home_assistant import BIRTH_TOPIC, HomeAssistantTopics
from ..protocol.addresses import ALL, COORDINATOR
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.addresses import Address, is_loopback
from ..settings.urls import BrokerUrl, public_urls
from ..transport.mqtt.topics import Topics
from . import bridge, mosquitto, systemd
from .agents import HostRing
from .certificates import Authority
from .fleet import Fleet
from .folder import Files, Secret
from .mosquitto import AccessList

GATEWAY = "gateway"
PASSWORDS, ACCESS = "broker/passwords", "broker/access.acl"
# Even 10,000 ports from here miss the dashboard's, and Linux's range of ephemeral ports.
_FIRST_LINK_PORT = 17401


def checked_url(text: str) -> BrokerUrl:
    url, *others = public_urls(text, "each host gets a login of its own")
    if others:
        raise InputError("deploy hosts sets up one broker, not a cluster; give --broker one URL")
    if url.scheme != "mqtts":
        raise InputError(f"the hub's broker speaks only MQTT over TLS, not {url}; use mqtts://")
    if "%" in url.host or url.host in ("0.0.0.0", "::"):
        raise InputError(f"other hosts cannot reach {url}; give the hub's own name or address")
    # A name that ends in a dot matches no certificate.
    return dataclasses.replace(url, host=url.host.rstrip("."))


def url_of(fleet: Fleet) -> BrokerUrl:
    return checked_url(fleet.setting(fleet.agents[0], "broker") or "")


def link_addresses(hub: BrokerUrl) -> Iterator[Address]:
    """Where agents 1, 2, ... listen. The ports differ, so that agents can share a machine."""
    host = listening_host(hub.host)
    return (Address(host, port) for port in itertools.count(_FIRST_LINK_PORT) if port != hub.port)


def listening_host(host: str) -> str:
    return host if is_loopback(host) else "::" if ":" in host else "0.0.0.0"


def admit(access: AccessList, topics: Topics, agent: int, reading: str | None) -> None:
    """Grant an agent its rights, and whoever publishes its readings theirs."""
    access.grant(f"agent-{agent}", *mosquitto.member_rights(topics, agent))
    if reading:
        access.grant(f"agent-{agent}", f"read {reading}")
        if bridge.USER in access.users:
            access.grant(f"agent-{agent}", f"read {bridge.NOTICES}")
        if bridge.USER in access.users and not access.may_write(GATEWAY, reading):
            access.grant(bridge.USER, f"write {reading}")
        elif not any(access.may_write(user, reading) for user in _publishers(access)):
            access.grant(f"sensor-{agent}", f"write {reading}")


def _publishers(access: AccessList) -> list[str]:
    return [user for user in access.users if user.startswith((GATEWAY, "sensor-"))]


def credentials(password: str, ca: str) -> Files:
    return {"password": Secret(f"{password}\n"), "ca.pem": ca}


def folders(ring: HostRing, url: BrokerUrl) -> dict[str, Files]:
    plan, settings = ring.plan, ring.settings
    on_hub = {id: own for id, own in ring.own.items() if "topic_broker" not in own}
    readings = {id: str(own["topic"]) for id, own in on_hub.items() if "topic" in own}
    assistant = HomeAssistantTopics(plan.topics.ring) if settings.home_assistant else None
    access = _access_list(ring, readings, assistant)
    passwords = {user: mosquitto.new_password() for user in access.users}
    authority = Authority.new(is_rsa=True)
    ca, server = authority.own(), authority.issue("broker", url.host)

    def login(user: str) -> dict[str, object]:
        return {"broker": url, "username": user, "password_file": "password", "ca_file": "ca.pem"}

    def environment(user: str) -> Files:
        return {systemd.SETTINGS: Secret(systemd.environment_file(login(user) | ring.shared()))}

    held: dict[str, Files] = {"viewer": environment("viewer")}
    for user in ("coordinator", *["standby"] * settings.standby):
        command = ring.coordinator_command(settings.standby)
        held[user] = {**environment(user), **systemd.member_service(user, command, "always")}
    for member, address in zip(plan.members, link_addresses(url), strict=False):
        listen = {"listen": address} if plan.settings.is_direct else {}
        source = {"bridged": 1} if settings.bridge and member.id in readings else {}
        held[member.name] = ring.agent_files(member, login(member.name) | listen | source)
    if settings.has_dashboard:
        held["dashboard"] = ring.dashboard_files(login("dashboard"))
    if settings.bridge:
        bridged = (topic for topic in readings.values() if access.may_write(bridge.USER, topic))
        held[bridge.USER] = bridge.files(url, passwords[bridge.USER], bridged, assistant)
    return {
        "broker": {
            "mosquitto.conf": mosquitto.configuration(url),
            "passwords": Secret(
                "".join(itertools.starmap(mosquitto.password_line, passwords.items()))
            ),
            "access.acl": access.file(),
            "ca.pem": ca.certificate,
            "server.pem": server.certificate,
            "server.key": server.key,
            **systemd.broker_service(url.port),
        },
        "ca": {"ca.pem": ca.certificate, "ca.key": ca.key},
        **{
            user: {**held.get(user, {}), **credentials(password, ca.certificate)}
            for user, password in passwords.items()
        },
    }


def _access_list(
    ring: HostRing, readings: Mapping[int, str], own: HomeAssistantTopics | None
) -> AccessList:
    topics, settings, access = ring.plan.topics, ring.settings, AccessList()
    for user in ("coordinator", *["standby"] * settings.standby):
        access.grant(user, *mosquitto.member_rights(topics, COORDINATOR), f"write {topics.result}")
    for user in ("viewer", *["dashboard"] * settings.has_dashboard):
        access.grant(user, f"read {topics.between(COORDINATOR, ALL)}", f"read {topics.result}")
    gateway = [f"readwrite {_checked_filter(text, readings)}" for text in settings.gateway]
    if gateway:
        access.grant(GATEWAY, *gateway, *["readwrite homeassistant/#"] * bool(own))
    if settings.bridge:
        if not (readings or own):
            raise InputError("--bridge has nothing to carry; give --topic or --home-assistant too")
        access.grant(bridge.USER, f"write {bridge.NOTICES}")
    for id in ring.own:
        admit(access, topics, id, readings.get(id))
    if own:
        states = f"read {own.all_states}"
        access.grant("dashboard", f"write {own.all_configs}", f"readwrite {own.all_states}")
        access.grant("dashboard", f"read {BIRTH_TOPIC}")
        # Home Assistant connects to only one broker, so it needs the gateway's topics here too.
        access.grant("home-assistant", "readwrite homeassistant/#", states, *gateway)
        if settings.bridge:
            access.grant(bridge.USER, f"read {own.all_configs}", states, f"write {BIRTH_TOPIC}")
    return access


def _checked_filter(text: str, readings: Mapping[int, str]) -> str:
    levels, shown = text.split("/"), printable(text, 60)
    has_stray = any(set(level) & set("+#") and len(level) > 1 for level in levels)
    is_plain = text.isprintable() and text == text.strip() and not has_stray
    if not is_plain or "#" in levels[:-1] or levels[0] in ("", "+", "#", "ringavg"):
        raise InputError(f"bad --gateway '{shown}': give the gateway's own topics, like 'z2m/#'")
    if not any(mosquitto.covers(text, topic) for topic in readings.values()):
        raise InputError(f"--gateway '{shown}' matches no --topic on the hub; check both")
    return text
