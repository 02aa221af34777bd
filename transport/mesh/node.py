"""One process on the mesh: its router, and the watch on its links."""

import asyncio
import itertools
import logging
import math
from collections.abc import Callable

from ...protocol.addresses import ALL, COORDINATOR
from ...protocol.errors import BrokerError, InputError
from ...protocol.fields import to_json
from ...protocol.status import LINK_REPORT_S, LinkReport
from ..access import Access, tls_context
from .config import VIEWER, zenoh_config
from .files import WatchedFiles
from .keys import LINKS, ROUTES, Keys
from .neighbours import Neighbours
from .router import Router
from .tls import check_tls

logger = logging.getLogger("ringavg")

_LOOK_S = 0.25
_FIRST_LOOK_S = 0.02
# Zenoh works out its routes this long after a link has come or gone.
_ROUTING_S = 0.15
# A declaration goes to every router, so two are at least and at most this far apart.
_MIN_DECLARE_S, _MAX_DECLARE_S = 0.5, 10.0


class Node:
    """`on_message` gets the last part of a key, and the payload."""

    def __init__(
        self,
        settings: Access,
        member: int,
        on_message: Callable[[str, bytes], None],
        on_connect: Callable[[], None],
    ) -> None:
        assert settings.mesh
        check_tls(settings.mesh, settings.tls_files)
        self._settings, self._place, self._member = settings, settings.mesh, member
        self._on_message, self._on_connect = on_message, on_connect
        self.keys = Keys(settings.topics.ring)
        self._files = WatchedFiles([*settings.tls_files.values(), *self._place.files])
        self._watcher: asyncio.Task[None] | None = None
        self._have_routes_changed = False
        self.neighbours = Neighbours(self._place, settings.tls)
        self._make_router()

    @property
    def is_up(self) -> bool:
        return self.neighbours.is_linked

    def _make_router(self) -> None:
        self._dialled = self.neighbours.dialled
        place = self._place._replace(peers=self._dialled)
        self.router = Router(
            zenoh_config(place, self._member, self._settings.tls_files),
            self.keys.heard_by(self._member),
            self._receive,
        )

    def _receive(self, key: str, payload: bytes) -> None:
        sender = key.rpartition("/")[2]
        if sender == ROUTES:
            self._have_routes_changed = True
        else:
            self._on_message(sender, payload)

    async def open(self, patience_s: float | None) -> None:
        """With a `patience_s`, it must have a link by then."""
        try:
            await self.router.open()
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
            if self.is_up:
                return
        raise self.neighbours.unreachable(patience_s)

    async def _watch(self) -> None:
        loop, wait_s = asyncio.get_running_loop(), _FIRST_LOOK_S
        declared_at, report_at = -math.inf, loop.time() + LINK_REPORT_S
        while True:
            has_news = self.neighbours.update(await self.router.links(), self.router.id)
            if self.neighbours.dialled != self._dialled or not self.router.is_running:
                logger.debug("a link was made twice or the router ended; making all links anew")
                await self._join_again()
                wait_s = _FIRST_LOOK_S
            elif has_news:
                await asyncio.sleep(_ROUTING_S)
                keys = (self.keys.between(ROUTES, group) for group in (ALL, COORDINATOR))
                self.router.send([(key, b"", False) for key in keys])
                self._have_routes_changed = True
                self._on_connect()
            gap_s = _MIN_DECLARE_S if self._have_routes_changed else _MAX_DECLARE_S
            if loop.time() >= declared_at + gap_s:
                declared_at, self._have_routes_changed = loop.time(), False
                self.router.declare_again()
            if loop.time() >= report_at:
                report_at = loop.time() + LINK_REPORT_S - _LOOK_S / 2
                if self._member != VIEWER:
                    self._report()
                if self._files.have_changed():
                    await self._read_files()
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, _LOOK_S)

    async def _read_files(self) -> None:
        files = self._settings.tls_files
        try:
            place, tls = self._place.read_again(), tls_context(**files) if files else None
            check_tls(place, files)
        except InputError as error:
            logger.warning("%s; going on as before", error)
            return
        logger.info("its certificates or peers have changed, so this process makes its links anew")
        self.neighbours.close()
        self._place, self.neighbours = place, Neighbours(place, tls)
        await self._join_again()

    async def _join_again(self) -> None:
        """Zenoh reads its settings only once, so this takes a new router."""
        for attempt in itertools.count():
            await self.router.close()
            await asyncio.sleep(_LOOK_S)  # `Router.declare_again` says why.
            self._make_router()
            try:
                await self.router.open()
                break
            except (InputError, BrokerError) as error:
                if attempt == 1:
                    logger.warning("%s; trying again", error)

    def _report(self) -> None:
        """It leaves this process only while some viewer listens."""
        report = LinkReport(
            member=self._member, process=self.router.id, peers=self.neighbours.states()
        )
        key = self.keys.between(LINKS, VIEWER)
        self.router.send([(key, to_json(report), False)])

    async def close(self) -> None:
        if self._watcher:
            self._watcher.cancel()
        self.neighbours.close()
        await self.router.close()
