"""One process on the mesh: its router, and the watch on its links."""

import asyncio
import logging
import math
from collections.abc import Callable

from ...protocol.status import LINK_REPORT_S, LinkReport
from ..settings import Settings
from .config import VIEWER, zenoh_config
from .keys import LINKS, Keys, sender_of
from .neighbours import Neighbours, is_loopback
from .router import Router

logger = logging.getLogger("ringavg")

_LOOK_S = 0.25
_FIRST_LOOK_S = 0.02
# Zenoh works out its routes this long after a link has come or gone.
_ROUTING_S = 0.15


class Node:
    """`on_message` gets the last part of a key, and the payload."""

    def __init__(
        self,
        settings: Settings,
        member: int,
        on_message: Callable[[str, bytes], None],
        on_connect: Callable[[], None],
    ) -> None:
        assert settings.mesh
        self._settings, self._place, self._member = settings, settings.mesh, member
        self._on_connect = on_connect
        self.keys = Keys(settings.topics.ring)
        self.neighbours = Neighbours(settings.mesh, settings.tls)
        self.router = Router(
            zenoh_config(settings.mesh, member, settings.tls_files),
            self.keys.heard_by(member),
            lambda key, payload: on_message(sender_of(key), payload),
        )
        self._watcher: asyncio.Task[None] | None = None

    async def open(self, patience_s: float | None) -> None:
        """With a `patience_s`, it must have a link by then."""
        listen = self._place.listen
        try:
            await self.router.open()
            if listen and not (self._settings.tls or is_loopback(listen)):
                logger.warning(
                    "anyone who can reach %s can read and forge this ring's messages; give "
                    "--ca-file, --cert-file and --key-file",
                    listen,
                )
            self._watcher = asyncio.create_task(self._watch())
            if patience_s is not None:
                await self._wait_for_link(patience_s)
        except BaseException:
            await self.close()
            raise

    async def _wait_for_link(self, patience_s: float) -> None:
        # Counted in turns of the event loop, so that a blocked loop is not the peer's fault.
        for _ in range(math.ceil(patience_s / _FIRST_LOOK_S)):
            await asyncio.sleep(_FIRST_LOOK_S)
            if self.neighbours.is_linked:
                return
        raise self.neighbours.unreachable(patience_s)

    async def _watch(self) -> None:
        loop, wait_s = asyncio.get_running_loop(), _FIRST_LOOK_S
        report_at = loop.time() + LINK_REPORT_S
        while True:
            if self.neighbours.update(await self.router.links()):
                await asyncio.sleep(_ROUTING_S)
                self._on_connect()
            if self._member != VIEWER and loop.time() >= report_at:
                report_at = loop.time() + LINK_REPORT_S - _LOOK_S / 2
                self._report()
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, _LOOK_S)

    def _report(self) -> None:
        """It leaves this process only while some viewer listens."""
        report = LinkReport(
            member=self._member, process=self.router.id, peers=self.neighbours.states()
        )
        key = self.keys.between(LINKS, VIEWER)
        self.router.send([(key, report.model_dump_json().encode(), False)])

    async def close(self) -> None:
        if self._watcher:
            self._watcher.cancel()
        self.neighbours.close()
        await self.router.close()
