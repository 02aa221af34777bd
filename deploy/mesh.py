"""Writes and changes a ring with no hub. A host is linked to, and trusts, only its neighbours.

With a reach of N, those are the N hosts on each side, and any 2N - 1 hosts may be off. A host dials
the neighbours that come after it, and is dialled by the rest, so no link is dialled from both ends.

Zenoh cannot revoke a certificate. So each has a CA of its own, whose key is thrown away, and a
host's `ca.pem` lists those that it lets in. To shut a device out is to take it off those lists.
"""

import re
from collections.abc import Mapping, Sequence

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.addresses import Address, parse_address
from ..settings.deploy import MAX_REACH
from . import systemd
from .agents import HostRing, user_of
from .certificates import issue, new_authority
from .fleet import Fleet
from .folder import Files
from .hub import listening_host
from .systemd import COORDINATOR_SETTINGS

ADDRESS_FILE, ISSUER_FILE, PEERS_FILE = "address.txt", "issuer.pem", "peers.txt"
# It holds the --reach that was given, or `_AUTOMATIC`.
REACH_FILE = "reach.txt"
_VIEWERS = ("viewer", "dashboard")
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


def _identity(name: str, host: Address | None) -> Files:
    ca = new_authority(is_rsa=False)
    own = issue(ca, name, host.host if host else None)
    files: Files = {"cert.pem": own.certificate, "key.pem": own.key, ISSUER_FILE: ca.certificate}
    return {**files, ADDRESS_FILE: f"{host}\n"} if host else files


def _listening(host: Address) -> Address:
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
    return chosen_reach(choices[text], len(fleet.ids), fleet.min_agents)


def advice(reach: int) -> str:
    if reach == 1:
        return "each host must reach the port of the one after it"
    return (
        f"each host must reach the ports of the {reach} after it; if only neighbours are cabled, "
        "give --reach 1"
    )


def _coordinator_count(reach: int) -> int:
    """One must be left when any 2N - 1 hosts are off."""
    return max(_MIN_COORDINATORS, 2 * reach)


def dialled_by(place: int, size: int, reach: int) -> list[int]:
    """The places, from 0, that this one dials. Of two that are opposite, the lower dials."""
    steps = (n for n in range(1, reach + 1) if 2 * n < size or (2 * n == size and place < n))
    return [(place + n) % size for n in steps]


def _wiring(
    hosts: Mapping[str, Address], issuers: Mapping[str, str], reach: int
) -> dict[str, Files]:
    """By folder: whom it dials and lets in. `hosts` is in the ring's order."""
    names, viewers = list(hosts), [name for name in _VIEWERS if name in issuers]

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


def _coordinator_files(
    id: int, host: Address, settings: str, command: str, is_private: bool
) -> Files:
    """A coordinator dials its host's agent and that agent's peers, so any one of them may fail."""
    service, folder, file = f"coordinator-{id}", f"agent-{id}", COORDINATOR_SETTINGS
    unit = systemd.unit(
        service, folder, user_of(folder, is_private), command=command, settings=file
    )
    environment = systemd.with_settings(settings, {"peers": f"{host},@{PEERS_FILE}"})
    return {file: environment, systemd.unit_name(service): unit}


def folders(ring: HostRing, addresses: Sequence[Address]) -> dict[str, Files]:
    members, shared = ring.plan.members, ring.environment(_DIALLING)
    hosts = {member.name: host for member, host in zip(members, addresses, strict=True)}
    held: dict[str, Files] = {"viewer": {systemd.SETTINGS: shared}}
    if ring.settings.has_dashboard:
        held["dashboard"] = ring.dashboard_files(_DIALLING)
    reach = chosen_reach(ring.settings.reach, len(members), ring.settings.min_agents)
    count = _coordinator_count(reach)
    # The coordinators are spread out, so that most parts of a split ring have one.
    leaders = {members[len(members) * at // count].id for at in range(count)}
    for member, host in zip(members, addresses, strict=True):
        files = dict(ring.agent_files(member, {"mesh": _listening(host), **_DIALLING}))
        if member.id in leaders:
            command, is_private = ring.coordinator_command(True), ring.settings.private
            files |= _coordinator_files(member.id, host, shared.text, command, is_private)
        held[member.name] = files
    identities = {name: _identity(name, hosts.get(name)) for name in held}
    issuers = {name: str(own[ISSUER_FILE]) for name, own in identities.items()}
    wired = _wiring(hosts, issuers, reach)
    return {name: {**files, **identities[name], **wired[name]} for name, files in held.items()}


def admit(fleet: Fleet, id: int, host: str | None) -> None:
    if host is None:
        raise InputError("on a mesh its neighbours must dial it; give --host H")
    renew(fleet, id, host)
    _add_coordinators(fleet, fleet.coordinators(), [id])


def retire(fleet: Fleet, id: int) -> None:
    """Call this once the id has left `fleet.ids`, but before its folder is removed."""
    if fleet.has(settings := f"agent-{id}/{COORDINATOR_SETTINGS}"):
        unit = f"agent-{id}/{systemd.unit_name(f'coordinator-{id}')}"
        following = sorted(fleet.ids, key=lambda other: other < id)
        _add_coordinators(fleet, [(settings, unit)], following)
    _rewire(fleet)


def renew(fleet: Fleet, id: int, host: str | None) -> None:
    """Give an agent a new certificate, and with `host` a new address."""
    name = f"agent-{id}"
    others = [str(_host_of(fleet, other)) for other in fleet.ids if other != id]
    address = checked_hosts([host, *others])[0] if host else _host_of(fleet, id)
    fleet.write_all(name, _identity(name, address))
    if host:
        fleet.set(name, mesh=_listening(address))
        if fleet.has(settings := f"{name}/{COORDINATOR_SETTINGS}"):
            fleet.set_in(settings, peers=f"{address},@{PEERS_FILE}")
    _rewire(fleet)


def update(fleet: Fleet) -> None:
    """Bring the links and the coordinators in line with this release, and with reach.txt."""
    _add_coordinators(fleet, fleet.coordinators(), fleet.ids)
    _rewire(fleet)


def _host_of(fleet: Fleet, id: int) -> Address:
    return checked_hosts([fleet.text(f"agent-{id}/{ADDRESS_FILE}").strip()])[0]


def _add_coordinators(fleet: Fleet, models: list[tuple[str, str]], candidates: list[int]) -> None:
    """As many as are lacking, each with the environment file and the command of the first model."""
    free = [id for id in candidates if not fleet.has(f"agent-{id}/{COORDINATOR_SETTINGS}")]
    lacking = _coordinator_count(reach_of(fleet)) - len(fleet.coordinators())
    for id in free[: max(0, lacking)] if models else ():
        settings, unit = map(fleet.text, models[0])
        command = re.findall("^ExecStart=(.*)", unit, re.M)[-1]
        files = _coordinator_files(id, _host_of(fleet, id), settings, command, fleet.is_private)
        fleet.write_all(f"agent-{id}", files)


def _rewire(fleet: Fleet) -> None:
    hosts = {f"agent-{id}": _host_of(fleet, id) for id in fleet.ids}
    viewers = [name for name in _VIEWERS if fleet.has(f"{name}/{ISSUER_FILE}")]
    issuers = {name: fleet.text(f"{name}/{ISSUER_FILE}") for name in (*hosts, *viewers)}
    for name, files in _wiring(hosts, issuers, reach_of(fleet)).items():
        fleet.write_all(name, files)
