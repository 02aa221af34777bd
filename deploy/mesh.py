"""The folders of a ring with no hub. A host is linked to, and trusts, only its neighbours.

With a reach of N, those are the N hosts on each side, and any 2N - 1 hosts may be off. A host dials
the neighbours that come after it, and is dialled by the rest, so no link is dialled from both ends.

Zenoh cannot revoke a certificate. So each has a CA of its own, whose key is thrown away, and a
host's `ca.pem` lists those that it lets in. To shut a device out is to take it off those lists.
"""

from collections.abc import Mapping, Sequence

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.addresses import Address, parse_address
from ..settings.deploy import MAX_REACH
from . import systemd
from .agents import HostRing, user_of
from .certificates import Authority
from .fleet import Fleet
from .folder import Files, Secret
from .hub import listening_host
from .membership import min_agents

ADDRESS_FILE, ISSUER_FILE, PEERS_FILE = "address.txt", "issuer.pem", "peers.txt"
# It holds the --reach that was given, or `_AUTOMATIC`.
REACH_FILE = "reach.txt"
VIEWERS = ("viewer", "dashboard")
MAX_HOSTS = 128

_PORT = 7400
_MIN_COORDINATORS = 3
_AUTOMATIC = "auto"
# Every link adds to the work of all routers, so a longer reach must be asked for.
_MAX_AUTOMATIC_REACH = 3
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


def reach_file(given: int | None) -> str:
    return f"{given or _AUTOMATIC}\n"


def chosen_reach(given: int | None, size: int, needed: int | None) -> int:
    """By default, it is enough for as many hosts to be off as the ring can do without."""
    spare = max(0, size - (needed or size))
    return given or min(spare // 2 + 1, _MAX_AUTOMATIC_REACH)


def reach_of(fleet: Fleet) -> int:
    """A folder with no such file is from a release that linked only the nearest neighbours."""
    text = fleet.text(REACH_FILE).strip() if fleet.has(REACH_FILE) else "1"
    choices = {_AUTOMATIC: None} | {str(reach): reach for reach in range(1, MAX_REACH + 1)}
    if text not in choices:
        shown = printable(str(fleet.folder / REACH_FILE))
        raise InputError(f"{shown} is damaged; write {_AUTOMATIC} in it, or 1 to {MAX_REACH}")
    return chosen_reach(choices[text], len(fleet.ids), min_agents(fleet))


def advice(reach: int) -> str:
    if reach == 1:
        return "each host must reach the port of the one after it"
    return (
        f"each host must reach the ports of the {reach} after it; if only neighbours are cabled, "
        "give --reach 1"
    )


def coordinator_count(reach: int) -> int:
    """One must be left when any 2N - 1 hosts are off."""
    return max(_MIN_COORDINATORS, 2 * reach)


def dialled_by(place: int, size: int, reach: int) -> list[int]:
    """The places, from 0, that this one dials. Of two that are opposite, the lower dials."""
    steps = (n for n in range(1, reach + 1) if 2 * n < size or (2 * n == size and place < n))
    return [(place + n) % size for n in steps]


def wiring(
    hosts: Mapping[str, Address], issuers: Mapping[str, str], reach: int
) -> dict[str, Files]:
    """By folder: whom it dials and lets in. `hosts` is in the ring's order."""
    names, viewers = list(hosts), [name for name in VIEWERS if name in issuers]

    def files(dialled: list[str], trusted: list[str]) -> Files:
        peers = "".join(f"{hosts[name]}\n" for name in dialled)
        return {PEERS_FILE: peers, "ca.pem": "".join(issuers[n] for n in dict.fromkeys(trusted))}

    # A viewer relays messages too. It dials 2N hosts in a row, so that it makes no shortcut.
    wired = {name: files(names[: 2 * reach], names[: 2 * reach]) for name in viewers}
    for at, name in enumerate(names):
        dialled = [names[place] for place in dialled_by(at, len(names), reach)]
        beside = [
            names[(at + way * n) % len(names)] for n in range(1, reach + 1) for way in (-1, 1)
        ]
        wired[name] = files(dialled, [name, *beside, *viewers])
    return wired


def coordinator_files(
    agent: int, host: Address, settings: str, command: Sequence[str], is_private: bool
) -> Files:
    """A coordinator dials its host's agent and that agent's peers, so any one of them may fail."""
    text = systemd.with_settings(settings, {"peers": f"{host},@{PEERS_FILE}"})
    file, user = systemd.COORDINATOR_SETTINGS, user_of(agent, is_private)
    service, folder = f"coordinator-{agent}", f"agent-{agent}"
    unit = systemd.unit(service, folder, user, command=command, restart="always", settings=file)
    return {file: Secret(text), **unit}


def folders(ring: HostRing, addresses: Sequence[Address]) -> dict[str, Files]:
    members, shared = ring.plan.members, systemd.environment_file(_DIALLING | ring.shared())
    hosts = {member.name: host for member, host in zip(members, addresses, strict=True)}
    held: dict[str, Files] = {"viewer": {systemd.SETTINGS: Secret(shared)}}
    if ring.settings.has_dashboard:
        held["dashboard"] = ring.dashboard_files(_DIALLING)
    reach = chosen_reach(ring.settings.reach, len(members), ring.settings.min_agents)
    count = coordinator_count(reach)
    # The coordinators are spread out, so that most parts of a split ring have one.
    leaders = {members[len(members) * at // count].id for at in range(count)}
    for member, host in zip(members, addresses, strict=True):
        files = dict(ring.agent_files(member, {"mesh": listening(host), **_DIALLING}))
        if member.id in leaders:
            command, is_private = ring.coordinator_command(True), ring.plan.keys is not None
            files |= coordinator_files(member.id, host, shared, command, is_private)
        held[member.name] = files
    identities = {name: identity(name, hosts.get(name)) for name in held}
    issuers = {name: str(own[ISSUER_FILE]) for name, own in identities.items()}
    wired = wiring(hosts, issuers, reach)
    return {name: {**files, **identities[name], **wired[name]} for name, files in held.items()}
