"""The folders of a ring with no hub. Each host dials, and trusts, only its two neighbours.

Zenoh cannot revoke a certificate. So each has a CA of its own, whose key is thrown away, and a
host's `ca.pem` lists those that it lets in. To shut a device out is to take it off two such lists.
"""

from collections.abc import Mapping, Sequence

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.addresses import Address, parse_address
from . import systemd
from .agents import HostRing, user_of
from .certificates import Authority
from .folder import Files, Secret
from .hub import listening_host

ADDRESS_FILE, ISSUER_FILE, PEERS_FILE = "address.txt", "issuer.pem", "peers.txt"
COORDINATOR_SETTINGS = "coordinator.env"
COORDINATORS = 3
VIEWERS = ("viewer", "dashboard")
MAX_HOSTS = 128

_PORT = 7400
_FILES = {"ca_file": "ca.pem", "cert_file": "cert.pem", "key_file": "key.pem"}
_DIALLING = {"peers": f"@{PEERS_FILE}", **_FILES}


def checked_hosts(given: Sequence[str]) -> list[Address]:
    hosts = []
    for text in given:
        forms = (text, f"{text}:{_PORT}", f"[{text}]:{_PORT}")
        host = next(filter(None, map(parse_address, forms)), None)
        if not (host and host.port) or host.is_wildcard or "%" in text or not _is_name(host.host):
            raise InputError(
                f"bad --host '{printable(text, 80)}': give the name or address by which its "
                "neighbours reach it, like pi1.local or 10.0.0.1:7400"
            )
        hosts.append(host._replace(host=host.host.rstrip(".")))
    if len(set(hosts)) < len(hosts):
        raise InputError("two agents have the same --host; on one machine, give each its own port")
    return hosts


def _is_name(host: str) -> bool:
    return ":" in host or all(0 < len(label) < 64 for label in host.rstrip(".").split("."))


def identity(name: str, host: Address | None) -> Files:
    authority = Authority.new(is_rsa=False)
    own = authority.issue(name, host.host if host else None)
    files: Files = {"cert.pem": own.certificate, "key.pem": own.key}
    address = {ADDRESS_FILE: f"{host}\n"} if host else {}
    return {**files, ISSUER_FILE: authority.own().certificate, **address}


def listening(host: Address) -> Address:
    return host._replace(host=listening_host(host.host))


def wiring(hosts: Mapping[str, Address], issuers: Mapping[str, str]) -> dict[str, Files]:
    """By folder: whom it dials and lets in. `hosts` is in the ring's order."""
    names, viewers = list(hosts), [name for name in VIEWERS if name in issuers]

    def files(dialled: list[str], trusted: list[str]) -> Files:
        peers = "".join(f"{hosts[name]}\n" for name in dict.fromkeys(dialled))
        return {PEERS_FILE: peers, "ca.pem": "".join(issuers[n] for n in dict.fromkeys(trusted))}

    # A viewer relays messages too. It dials two neighbours, so that it makes no shortcut.
    wired = {name: files(names[:2], names[:2]) for name in viewers}
    for at, name in enumerate(names):
        beside = [n for n in (names[at - 1], names[(at + 1) % len(names)]) if n != name]
        wired[name] = files(beside, [name, *beside, *viewers])
    return wired


def coordinator_files(
    agent: int, host: Address, settings: str, command: Sequence[str], is_private: bool
) -> Files:
    """A coordinator dials its host's agent and both neighbours, so any one of them may fail."""
    text = systemd.with_settings(settings, {"peers": f"{host},@{PEERS_FILE}"})
    place = (f"coordinator-{agent}", f"agent-{agent}")
    user = user_of(agent, is_private)
    unit = systemd.member_unit(*place, command, "always", user, COORDINATOR_SETTINGS)
    return {COORDINATOR_SETTINGS: Secret(text), **unit}


def folders(ring: HostRing, addresses: Sequence[Address]) -> dict[str, Files]:
    members, shared = ring.plan.members, systemd.environment_file(_DIALLING | ring.shared())
    hosts = {member.name: host for member, host in zip(members, addresses, strict=True)}
    held: dict[str, Files] = {"viewer": {systemd.SETTINGS: Secret(shared)}}
    if ring.settings.has_dashboard:
        held["dashboard"] = ring.dashboard_files(_DIALLING)
    # The coordinators are spread out, so that most parts of a split ring have one.
    leaders = {members[len(members) * at // COORDINATORS].id for at in range(COORDINATORS)}
    for member, host in zip(members, addresses, strict=True):
        files = dict(ring.agent_files(member, {"mesh": listening(host), **_DIALLING}))
        if member.id in leaders:
            command, is_private = ring.coordinator_command(True), ring.plan.keys is not None
            files |= coordinator_files(member.id, host, shared, command, is_private)
        held[member.name] = files
    identities = {name: identity(name, hosts.get(name)) for name in held}
    wired = wiring(hosts, {name: str(own[ISSUER_FILE]) for name, own in identities.items()})
    return {name: {**files, **identities[name], **wired[name]} for name, files in held.items()}
