"""Wires up a whole ring on this machine, for `launch` and `run`."""

import contextlib
import secrets
import socket
import sys
from typing import Self

from ..coordinator import Coordinator
from ..protocol.errors import InputError
from ..settings.agent import SharedAgentSettings
from ..settings.connection import BrokerSettings, client_id_of
from ..settings.coordinator import AbsenceSettings, AveragingSettings
from ..settings.model import DEFAULT, Keywords
from ..settings.ring import LaunchSettings, RunSettings
from ..settings.urls import BrokerUrl
from ..transport.access import Access
from ..transport.mesh.place import check_installed
from ..transport.mqtt import embedded

MAX_MESHED = 64


class LocalRing:
    """Inside `with`, it holds the ring's ports, and gives each member its settings."""

    def __init__(self, settings: RunSettings, size: int) -> None:
        settings.check_enough_for_privacy(size)
        self._settings, self._size = settings, size
        self._sockets = contextlib.ExitStack()
        # For the embedded broker, if the ring needs one. The caller serves it.
        self.listener: socket.socket | None = None
        # On a mesh, the address of each agent.
        self._places: list[str] = []
        access = Access(settings)
        self._shared = settings.part(BrokerSettings) | {
            "ring": settings.ring if settings.is_set("ring") else f"run-{secrets.token_hex(4)}",
            "broker": DEFAULT
            if settings.is_mesh
            else ",".join(map(BrokerUrl.with_query, access.urls)),
            "username": access.username or DEFAULT,
            "password": access.password or DEFAULT,
            "password_file": DEFAULT,
        }

    def __enter__(self) -> Self:
        if self._settings.is_mesh:
            self._reserve_places()
        elif not self._settings.is_set("broker"):
            listener, url = embedded.listen("127.0.0.1", 0)
            self.listener, self._shared["broker"] = self._sockets.enter_context(listener), str(url)
        return self

    def __exit__(self, *exception: object) -> None:
        self._sockets.close()

    def _reserve_places(self) -> None:
        check_installed()
        if self._size > MAX_MESHED:
            raise InputError(
                f"a mesh on one machine takes at most {MAX_MESHED} agents, not {self._size}; use "
                "--links direct"
            )
        for _ in range(self._size):
            held = self._sockets.enter_context(socket.socket())
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            held.bind(("127.0.0.1", 0))
            self._places.append(f"127.0.0.1:{held.getsockname()[1]}")
        if sys.platform != "linux":  # Only there can a port be listened on while it is reserved.
            self._sockets.close()

    def coordinator(self, forever: bool) -> Coordinator:
        """On a mesh, it dials agent 1 and that agent's neighbours."""
        settings, peers = self._settings, [*self._places[:2], *self._places[-1:]]
        return Coordinator(
            self._size,
            forever=forever,
            standby=False,
            state_dir=DEFAULT,
            group_size=DEFAULT,
            **settings.part(AbsenceSettings),
            **settings.part(AveragingSettings),
            **self._connection("coordinator", None, peers),
        )

    def agent_keywords(self, id: int) -> Keywords:
        """On a mesh, each agent dials the next, unless that one dials it."""
        settings, own = self._settings, self._places[id - 1] if self._places else None
        peers = [self._places[id % self._size]] if own and (id < self._size or id > 2) else []
        return {
            "id": id,
            "size": self._size,
            "listen": "127.0.0.1:0" if settings.is_direct else DEFAULT,
            "advertise": DEFAULT,
            "forever": False,
            "state_dir": (isinstance(settings, LaunchSettings) and settings.state_dir) or DEFAULT,
            # A random name would be another at each launch.
            "launched_as": settings.ring if settings.is_set("ring") else "launch",
            **settings.part(SharedAgentSettings),
            "share_result": settings.private and settings.share_result,
            **self._connection(id, own, peers),
        }

    def _connection(self, member: int | str, mesh: str | None, peers: list[str]) -> Keywords:
        shared = self._settings.client_id
        own = {"client_id": shared and client_id_of(member, shared), "mesh": mesh, "peers": peers}
        return self._shared | {name: value or DEFAULT for name, value in own.items()}
