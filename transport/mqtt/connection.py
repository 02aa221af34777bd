"""A connection to the broker that comes back by itself."""

import asyncio
import logging
import random
import time
from collections.abc import Callable

from ...protocol.errors import BrokerError
from ..settings import Settings
from .session import Receiver, Session, Unreachable

logger = logging.getLogger("ringavg")

_FIRST_RETRY_S = 0.05
_MAX_RETRY_S = 0.5
_QUIET_S = 1.0


class Connection:
    """While it is down, what is sent is dropped; the protocol sends it again."""

    def __init__(
        self,
        settings: Settings,
        filters: list[str],
        on_message: Receiver,
        on_connect: Callable[[], None] = lambda: None,
        on_refusal: Callable[[BrokerError], None] = lambda _: None,
    ) -> None:
        self._settings = settings
        self._filters = filters
        self._on_message = on_message
        self._on_connect = on_connect
        self._on_refusal = on_refusal
        self._session: Session | None = None
        self._keeper: asyncio.Task[None] | None = None
        self._cause = "no answer"

    @property
    def is_up(self) -> bool:
        return self._session is not None

    def unreachable(self, waited_s: float) -> BrokerError:
        return BrokerError(
            f"cannot reach the broker at {self._settings.url} ({self._cause}), after "
            f"{waited_s:g} s; start it, or check --broker"
        )

    async def open(self, patience_s: float) -> None:
        try:
            async with asyncio.timeout(patience_s):
                await self._connect(_QUIET_S)
        except TimeoutError:
            raise self.unreachable(patience_s) from None
        self._keeper = asyncio.create_task(self._keep())

    async def _connect(self, warn_after_s: float | None) -> None:
        delay_s, began = _FIRST_RETRY_S, time.monotonic()
        while True:
            session = Session(self._settings, self._on_message)
            try:
                await session.open(self._filters)
            except BaseException as error:
                session.abandon()
                if not isinstance(error, Unreachable):
                    raise
                self._cause = str(error)
            else:
                self._session = session
                return self._on_connect()
            if warn_after_s is not None and time.monotonic() - began > warn_after_s:
                logger.warning("waiting for the broker at %s (%s)", self._settings.url, self._cause)
                warn_after_s = None
            await asyncio.sleep(delay_s * random.uniform(0.5, 1))
            delay_s = min(2 * delay_s, _MAX_RETRY_S)

    async def _keep(self) -> None:
        while session := self._session:
            await session.lost.wait()
            self._session, self._cause = None, "the connection was lost"
            session.abandon()
            logger.warning("lost the broker at %s; reconnecting", self._settings.url)
            await asyncio.sleep(_FIRST_RETRY_S)
            try:
                await self._connect(None)
            except BrokerError as error:
                self._on_refusal(error)

    def send(self, messages: list[tuple[str, bytes]]) -> None:
        if self._session:
            self._session.send(messages)

    async def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
        session, self._session = self._session, None
        if session:
            try:
                await session.flush(self._filters[0])
            finally:
                session.abandon()
