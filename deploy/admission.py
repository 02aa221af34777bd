"""Lets an agent into a fleet, or shuts it out: at the hub, or on a mesh at its neighbours."""

import itertools
from abc import ABC, abstractmethod

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.addresses import Address
from ..transport.mqtt.topics import Topics
from . import bridge, hub, mesh, mosquitto, systemd
from .certificates import Authority, Issued
from .fleet import Fleet
from .folder import IGNORE_SECRETS, Secret
from .hub import ACCESS, PASSWORDS
from .membership import coordinator_command
from .mosquitto import AccessList
from .systemd import COORDINATOR_SETTINGS


class Admission(ABC):
    """`fleet.ids` must be the members after the change."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    @abstractmethod
    def add(self, id: int, host: str | None) -> None: ...

    @abstractmethod
    def remove(self, id: int) -> None:
        """Call this before the agent's folder is removed."""

    @abstractmethod
    def renew(self, id: int, host: str | None) -> None: ...

    @abstractmethod
    def renew_certificates(self) -> None: ...


class AtHub(Admission):
    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        self._url = hub.url_of(fleet)
        self._access = AccessList(fleet.text(ACCESS))

    def add(self, id: int, host: str | None) -> None:
        fleet, access, name = self._fleet, self._access, f"agent-{id}"
        reading = fleet.topic_at_hub(name)
        listen = next(itertools.islice(hub.link_addresses(self._url), id - 1, None))
        listens = fleet.setting(name, "listen")
        fleet.set(name, username=name, listen=listen if listens else None)
        before = {*access.users, name}
        hub.admit(access, Topics(fleet.ring), id, reading)
        self.renew(id, host)
        for user in set(access.users) - before:
            self._new_password(user)
        if reading and access.may_write(bridge.USER, reading):
            fleet.write(bridge.PATH, Secret(bridge.with_reading(fleet.text(bridge.PATH), reading)))
        fleet.write(ACCESS, access.file())

    def remove(self, id: int) -> None:
        fleet, access, users = self._fleet, self._access, [f"agent-{id}"]
        reading = fleet.topic_at_hub(users[0])
        others = list(filter(None, map(fleet.topic_at_hub, fleet.agents)))
        if reading and reading not in others:
            sensors = (user for user in access.users if user.startswith("sensor-"))
            users += [user for user in sensors if access.may_write(user, reading)]
            access.revoke(bridge.USER, f"write {reading}")
            if fleet.has(bridge.PATH):
                text = bridge.without_reading(fleet.text(bridge.PATH), reading, others)
                fleet.write(bridge.PATH, Secret(text))
        for user in users:
            access.remove(user)
            fleet.write(PASSWORDS, Secret(mosquitto.without_password(fleet.text(PASSWORDS), user)))
        for sensor in users[1:]:
            fleet.remove_all(sensor)
        fleet.write(ACCESS, access.file())

    def renew(self, id: int, host: str | None) -> None:
        if host is not None:
            raise InputError("--host is for a mesh; this ring's hub needs to know no host")
        self._new_password(f"agent-{id}")

    def _new_password(self, user: str) -> None:
        fleet, password = self._fleet, mosquitto.new_password()
        others = mosquitto.without_password(fleet.text(PASSWORDS), user)
        fleet.write(PASSWORDS, Secret(others + mosquitto.password_line(user, password)))
        files = hub.credentials(password, fleet.text("broker/ca.pem"))
        fleet.write_all(user, {**files, ".gitignore": IGNORE_SECRETS})

    def renew_certificates(self) -> None:
        fleet, shown = self._fleet, printable(str(self._fleet.folder / "ca" / "ca.key"))
        if not fleet.has("ca/ca.key"):
            raise InputError(
                f"there is no {shown}: versions 0.1 and 0.2 kept no CA's key, so nothing more can "
                "be signed. The hub's certificate lasts ten years; to replace it sooner, run "
                "`ringavg deploy hosts` again, and set up every host"
            )
        try:
            own = Issued(fleet.text("broker/ca.pem"), Secret(fleet.text("ca/ca.key")))
            server = Authority.of(own).issue("broker", self._url.host)
        except (ValueError, TypeError):
            raise InputError(f"{shown} is not the key of broker/ca.pem; restore both") from None
        fleet.write_all("broker", {"server.pem": server.certificate, "server.key": server.key})


class AtNeighbours(Admission):
    def host_of(self, id: int) -> Address:
        return mesh.checked_hosts([self._fleet.text(f"agent-{id}/{mesh.ADDRESS_FILE}").strip()])[0]

    def add(self, id: int, host: str | None) -> None:
        if host is None:
            raise InputError("on a mesh its neighbours must dial it; give --host H")
        self.renew(id, host)
        self._fill_coordinators(self._fleet.coordinators(), [id])

    def remove(self, id: int) -> None:
        fleet, own = self._fleet, f"agent-{id}"
        gone = f"{own}/{COORDINATOR_SETTINGS}", f"{own}/{systemd.unit_name(f'coordinator-{id}')}"
        if fleet.has(gone[0]):
            self._fill_coordinators([gone], sorted(fleet.ids, key=lambda other: other < id))
        self._rewire()

    def _fill_coordinators(self, models: list[tuple[str, str]], candidates: list[int]) -> None:
        fleet = self._fleet
        free = [id for id in candidates if not fleet.has(f"agent-{id}/{COORDINATOR_SETTINGS}")]
        lacking = mesh.coordinator_count(mesh.reach_of(fleet)) - len(fleet.coordinators())
        for id in free[: max(0, lacking)] if models else ():
            settings, command = fleet.text(models[0][0]), coordinator_command(fleet, models[0][1])
            host = self.host_of(id)
            files = mesh.coordinator_files(id, host, settings, command, fleet.is_private)
            fleet.write_all(f"agent-{id}", files)

    def renew(self, id: int, host: str | None) -> None:
        fleet, name = self._fleet, f"agent-{id}"
        others = [str(self.host_of(other)) for other in fleet.ids if other != id]
        address = mesh.checked_hosts([host, *others])[0] if host else self.host_of(id)
        fleet.write_all(name, mesh.identity(name, address))
        if host:
            fleet.set(name, mesh=mesh.listening(address))
            if fleet.has(settings := f"{name}/{COORDINATOR_SETTINGS}"):
                fleet.set_in(settings, peers=f"{address},@{mesh.PEERS_FILE}")
        self._rewire()

    def renew_certificates(self) -> None:
        raise InputError("a mesh has no hub; renew one host at a time, with --id I")

    def update(self) -> None:
        """Bring the links and the coordinators in line with this release, and with reach.txt."""
        self._fill_coordinators(self._fleet.coordinators(), self._fleet.ids)
        self._rewire()

    def _rewire(self) -> None:
        fleet = self._fleet
        hosts = {f"agent-{id}": self.host_of(id) for id in fleet.ids}
        viewers = [name for name in mesh.VIEWERS if fleet.has(f"{name}/{mesh.ISSUER_FILE}")]
        issuers = {name: fleet.text(f"{name}/{mesh.ISSUER_FILE}") for name in (*hosts, *viewers)}
        for name, files in mesh.wiring(hosts, issuers, mesh.reach_of(fleet)).items():
            fleet.write_all(name, files)
