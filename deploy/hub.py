"""Writes and changes a ring with a hub: a secured broker, and a login for each of the others."""

import dataclasses
from collections.abc import Mapping

from ..dashboard.home_assistant import BIRTH_TOPIC, HomeAssistantTopics
from ..protocol.addresses import ALL, COORDINATOR
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.addresses import Address, is_loopback
from ..settings.urls import BrokerUrl, public_urls
from ..transport.mqtt.topics import Topics
from . import bridge, mosquitto, systemd
from .agents import HostRing
from .certificates import Issued, issue, new_authority
from .fleet import Fleet
from .folder import IGNORE_SECRETS, Files, Secret
from .mosquitto import AccessList
from .templating import fill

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


def link_address(hub: BrokerUrl, agent: int) -> Address:
    """Where it listens. The ports differ, and skip the hub's, so that all can share a machine."""
    port = _FIRST_LINK_PORT + agent - 1
    return Address(listening_host(hub.host), port + (_FIRST_LINK_PORT <= hub.port <= port))


def listening_host(host: str) -> str:
    return host if is_loopback(host) else "::" if ":" in host else "0.0.0.0"


def folders(ring: HostRing, url: BrokerUrl) -> dict[str, Files]:
    settings = ring.settings
    on_hub = {id: own for id, own in ring.own.items() if "topic_broker" not in own}
    readings = {id: str(own["topic"]) for id, own in on_hub.items() if "topic" in own}
    assistant = HomeAssistantTopics(settings.ring) if settings.home_assistant else None
    access = _access_list(ring, readings, assistant)
    passwords = {user: mosquitto.new_password() for user in access.users}
    ca = new_authority(is_rsa=True)

    def login(user: str) -> dict[str, object]:
        return {"broker": url, "username": user, "password_file": "password", "ca_file": "ca.pem"}

    held: dict[str, Files] = {"viewer": {systemd.SETTINGS: ring.environment(login("viewer"))}}
    for user in ("coordinator", *["standby"] * settings.standby):
        service = systemd.service(user, command=ring.coordinator_command(settings.standby))
        held[user] = {systemd.SETTINGS: ring.environment(login(user)), **service}
    for member in ring.plan.members:
        listen = {"listen": link_address(url, member.id)} if settings.is_direct else {}
        source = {"bridged": 1} if settings.bridge and member.id in readings else {}
        held[member.name] = ring.agent_files(member, login(member.name) | listen | source)
    if settings.has_dashboard:
        held["dashboard"] = ring.dashboard_files(login("dashboard"))
    if settings.bridge:
        bridged = (topic for topic in readings.values() if access.may_write(bridge.USER, topic))
        held[bridge.USER] = bridge.files(url, passwords[bridge.USER], bridged, assistant)
    for user, password in passwords.items():
        held[user] = {**held.get(user, {}), **_credentials(password, ca.certificate)}
    broker: Files = {
        "mosquitto.conf": fill("hosts/mosquitto.conf.j2", url=url, is_local=is_loopback(url.host)),
        "passwords": Secret("".join(mosquitto.password_line(*one) for one in passwords.items())),
        "access.acl": access.file(),
        "ca.pem": ca.certificate,
        **_server_files(ca, url),
        # With a user of its own, its key is safe from a coordinator on the same host.
        **systemd.service("broker", "ringavg-broker", port=url.port),
    }
    return {"broker": broker, "ca": {"ca.pem": ca.certificate, "ca.key": ca.key}, **held}


def admit(fleet: Fleet, id: int) -> None:
    """Give a new agent its port, its rights and its login, and likewise its sensor."""
    name, access = f"agent-{id}", AccessList(fleet.text(ACCESS))
    listen = link_address(url_of(fleet), id) if fleet.setting(name, "listen") else None
    fleet.set(name, username=name, listen=listen)
    reading, earlier = fleet.topic_at_hub(name), set(access.users) - {name}
    _grant_agent(access, Topics(fleet.ring), id, reading)
    fleet.write(ACCESS, access.file())
    for user in sorted(set(access.users) - earlier):
        renew_password(fleet, user)
    if reading and access.may_write(bridge.USER, reading):
        fleet.write(bridge.PATH, Secret(bridge.with_reading(fleet.text(bridge.PATH), reading)))


def retire(fleet: Fleet, id: int) -> None:
    """Call this once the id has left `fleet.ids`, but before its folder is removed."""
    access, sensors = AccessList(fleet.text(ACCESS)), []
    reading = fleet.topic_at_hub(f"agent-{id}")
    others = list(filter(None, map(fleet.topic_at_hub, fleet.agents)))
    if reading and reading not in others:
        sensors = access.publishers(reading, "sensor-")
        access.revoke(bridge.USER, f"write {reading}")
        if fleet.has(bridge.PATH):
            text = bridge.without_reading(fleet.text(bridge.PATH), reading, others)
            fleet.write(bridge.PATH, Secret(text))
    for user in (f"agent-{id}", *sensors):
        access.remove(user)
        fleet.write(PASSWORDS, Secret(mosquitto.without_password(fleet.text(PASSWORDS), user)))
    for sensor in sensors:
        fleet.remove_all(sensor)
    fleet.write(ACCESS, access.file())


def renew_password(fleet: Fleet, user: str) -> None:
    password = mosquitto.new_password()
    others = mosquitto.without_password(fleet.text(PASSWORDS), user)
    fleet.write(PASSWORDS, Secret(others + mosquitto.password_line(user, password)))
    files = _credentials(password, fleet.text("broker/ca.pem"))
    fleet.write_all(user, {**files, ".gitignore": IGNORE_SECRETS})


def renew_certificate(fleet: Fleet) -> None:
    shown = printable(str(fleet.folder / "ca" / "ca.key"))
    if not fleet.has("ca/ca.key"):
        raise InputError(
            f"there is no {shown}: versions 0.1 and 0.2 kept no CA's key, so nothing more can "
            "be signed. The hub's certificate lasts ten years; to replace it sooner, run "
            "`ringavg deploy hosts` again, and set up every host"
        )
    ca, url = Issued(fleet.text("broker/ca.pem"), Secret(fleet.text("ca/ca.key"))), url_of(fleet)
    try:
        files = _server_files(ca, url)
    except (ValueError, TypeError):
        raise InputError(f"{shown} is not the key of broker/ca.pem; restore both") from None
    fleet.write_all("broker", files)


def _server_files(ca: Issued, url: BrokerUrl) -> Files:
    server = issue(ca, "broker", url.host)
    return {"server.pem": server.certificate, "server.key": server.key}


def _credentials(password: str, ca: str) -> Files:
    return {"password": Secret(f"{password}\n"), "ca.pem": ca}


def _access_list(
    ring: HostRing, readings: Mapping[int, str], own: HomeAssistantTopics | None
) -> AccessList:
    topics, settings, access = Topics(ring.settings.ring), ring.settings, AccessList()
    for user in ("coordinator", *["standby"] * settings.standby):
        access.grant(user, *_member_rights(topics, COORDINATOR), f"write {topics.result}")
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
        _grant_agent(access, topics, id, readings.get(id))
    if own:
        states = f"read {own.all_states}"
        access.grant("dashboard", f"write {own.all_configs}", f"readwrite {own.all_states}")
        access.grant("dashboard", f"read {BIRTH_TOPIC}")
        # Home Assistant connects to only one broker, so it needs the gateway's topics here too.
        access.grant("home-assistant", "readwrite homeassistant/#", states, *gateway)
        if settings.bridge:
            access.grant(bridge.USER, f"read {own.all_configs}", states, f"write {BIRTH_TOPIC}")
    return access


def _grant_agent(access: AccessList, topics: Topics, agent: int, reading: str | None) -> None:
    """Grant an agent its rights, and whoever publishes its readings theirs."""
    access.grant(f"agent-{agent}", *_member_rights(topics, agent))
    if reading:
        access.grant(f"agent-{agent}", f"read {reading}")
        if bridge.USER in access.users:
            access.grant(f"agent-{agent}", f"read {bridge.NOTICES}")
        if bridge.USER in access.users and not access.may_write(GATEWAY, reading):
            access.grant(bridge.USER, f"write {reading}")
        elif not access.publishers(reading, GATEWAY, "sensor-"):
            access.grant(f"sensor-{agent}", f"write {reading}")


def _member_rights(topics: Topics, address: int) -> list[str]:
    reads = [f"read {topic}" for topic in topics.heard_by(address)]
    # Any agent may become a neighbour when the ring goes on without another.
    return [f"write {topics.between(address, '+')}", *reads]


def _checked_filter(text: str, readings: Mapping[int, str]) -> str:
    levels, shown = text.split("/"), printable(text, 60)
    has_stray = any(set(level) & set("+#") and len(level) > 1 for level in levels)
    is_plain = text.isprintable() and text == text.strip() and not has_stray
    if not is_plain or "#" in levels[:-1] or levels[0] in ("", "+", "#", "ringavg"):
        raise InputError(f"bad --gateway '{shown}': give the gateway's own topics, like 'z2m/#'")
    if not any(mosquitto.covers(text, topic) for topic in readings.values()):
        raise InputError(f"--gateway '{shown}' matches no --topic on the hub; check both")
    return text
