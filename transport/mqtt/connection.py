"""A connection to the broker that comes back by itself, on the next node if there are several."""

import asyncio
import logging
import math
import random
import secrets
import time
from collections.abc import Callable
from functools import partial

from ...protocol.errors import BrokerError, InputError
from ...settings.urls import BrokerUrl
from ..access import Access
from .failures import NO_ANSWER, explain
from .session import Receiver, Session

logger = logging.getLogger("ringavg")

# Long enough to hear of a wrong password at once, or to log that the broker is away.
PATIENT_OPEN_S = 1.2

_POLL_S = 0.05
_FIRST_RETRY_S = 0.05
_MAX_RETRY_S = 0.5
_RETRY_AFTER_REFUSAL_S = 2.0
# How long a wait for the broker goes unmentioned: if tries fail, and if one is still under way.
_QUIET_S = 1.0
_QUIET_IN_ONE_TRY_S = 10.0
# How long one of several nodes has at first to let us in. It doubles whenever it runs out.
_FIRST_TURN_S = 3.0
# This many connections in a row that each end this soon are no accident.
_SHORT_LIVES = 3
_SHORT_LIFE_S = 5.0


def _check_event_loop() -> None:
    if type(asyncio.get_running_loop()).add_reader is asyncio.AbstractEventLoop.add_reader:
        raise InputError(
            "this event loop cannot watch a socket, as is the case with the default one on "
            "Windows; use BlockingAgent, or run your coroutine with "
            "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop).run(main())"
        )


class BrokerConnection:
    """While it is down, what is sent is dropped; the protocol sends it again.

    A refusal is final only until a login has worked. After that it may mean that the broker is
    still starting, or still counts the connection that was lost.

    Retained messages go to `on_retained`, if anywhere. `will` is a topic and a payload to retain.
    """

    def __init__(
        self,
        settings: Access,
        filters: list[str],
        on_message: Receiver,
        on_connect: Callable[[], None] = lambda: None,
        on_failure: Callable[[BrokerError], None] = lambda _: None,
        *,
        on_retained: Receiver | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self._settings = settings
        self._filters = filters
        self._on_connect = on_connect
        self._on_failure = on_failure
        # Every session has the same id, so that it replaces the last at the broker.
        id = settings.client_id or f"ringavg{secrets.token_hex(8)}"
        self._new_session = partial(Session, settings, id, on_message, on_retained, will)
        self._urls = list(settings.urls)
        self._session: Session | None = None
        self._tasks: list[asyncio.Task[None]] = []
        # Why each node failed, since the last connection was made.
        self._failures: dict[BrokerUrl, BrokerError | str] = {}
        self._turn_s = _FIRST_TURN_S
        self._has_logged_wait = False

    @property
    def is_up(self) -> bool:
        return self._session is not None

    @property
    def url(self) -> BrokerUrl:
        """The node in use, or the next to try."""
        return self._urls[0]

    def unreachable(self, waited_s: float) -> BrokerError:
        if refusals := self._refusals():
            return BrokerError(f"no connection for {waited_s:g} s: {refusals[0]}")
        causes = self._causes()
        cure = "start it, or check --broker"
        if NO_ANSWER in causes:
            cure += ", or on a slow link raise --timeout"
        return BrokerError(f"cannot reach the broker at {causes}, after {waited_s:g} s; {cure}")

    def _refusals(self) -> list[BrokerError]:
        return [error for error in self._failures.values() if isinstance(error, BrokerError)]

    def _causes(self) -> str:
        urls = self._settings.urls
        return " or ".join(f"{url} ({self._failures.get(url, NO_ANSWER)})" for url in urls)

    async def open(self, patience_s: float, is_needed: bool = True) -> None:
        """Unless the broker `is_needed` by then, the tries go on after `patience_s`."""
        _check_event_loop()
        connecting = asyncio.create_task(self._connect(is_first=True))
        self._tasks = [connecting]
        try:
            # Counted in turns of the event loop, so that a blocked loop is not the broker's fault.
            for polls in range(1, math.ceil(patience_s / _POLL_S) + 1):
                if (await asyncio.wait([connecting], timeout=_POLL_S))[0]:
                    break
                have_all_failed = len(self._failures) == len(self._urls)
                if polls * _POLL_S > (_QUIET_S if have_all_failed else _QUIET_IN_ONE_TRY_S):
                    self._log_wait()
            if connecting.done():
                connecting.result()
            elif is_needed:
                raise self.unreachable(patience_s)
        except BaseException:
            await self.close()
            raise
        self._tasks.append(asyncio.create_task(self._keep(connecting)))

    async def _connect(self, is_first: bool) -> None:
        delay_s, first, self._has_logged_wait = _FIRST_RETRY_S, self.url, False
        while not await self._try_node():
            if self.url != first:
                continue
            refusals = self._refusals()
            if is_first and len(refusals) == len(self._urls):
                raise refusals[0]
            if refusals:
                self._log_wait()
            await asyncio.sleep(delay_s * random.uniform(0.5, 1))
            delay_s = min(2 * delay_s, _RETRY_AFTER_REFUSAL_S if refusals else _MAX_RETRY_S)
        if len(self._urls) > 1 and self._failures:
            logger.info("connected to the broker at %s", self.url)
        self._failures.clear()
        self._on_connect()

    def _log_wait(self) -> None:
        if self._has_logged_wait:
            return
        self._has_logged_wait = True
        if refusals := self._refusals():
            logger.warning("%s; trying again", refusals[0])
        else:
            logger.warning("waiting for the broker at %s", self._causes())

    async def _try_node(self) -> bool:
        session = self._new_session(self.url)
        try:
            async with asyncio.timeout(self._turn_s if len(self._urls) > 1 else None) as turn:
                await session.open(self._filters)
            self._session, self._turn_s = session, max(_FIRST_TURN_S, 2 * session.handshake_s)
        except (OSError, BrokerError) as error:
            if turn.expired():
                self._turn_s = min(2 * self._turn_s, max(self._settings.timeout_s, _FIRST_TURN_S))
            self._move_on(explain(error, self.url) if isinstance(error, OSError) else error)
        return self.is_up

    def _move_on(self, cause: BrokerError | str) -> None:
        self._failures[self.url] = cause
        self._urls.append(self._urls.pop(0))

    async def _keep(self, connecting: asyncio.Task[None]) -> None:
        short_lives = 0
        try:
            await connecting
        except BrokerError as refusal:
            self._on_failure(refusal)
        while session := self._session:
            began = time.monotonic()
            await session.wait_until_lost()
            self._session = None
            short_lives = short_lives + 1 if time.monotonic() - began < _SHORT_LIFE_S else 0
            self._log_loss(short_lives)
            await session.abandon()
            self._move_on("the connection was lost")
            await asyncio.sleep(_FIRST_RETRY_S if short_lives < _SHORT_LIVES else _MAX_RETRY_S)
            try:
                await self._connect(is_first=False)
            except Exception as error:  # Left in this task, it would be seen by nobody.
                self._on_failure(BrokerError(f"internal error while reconnecting: {error!r}"))

    def _log_loss(self, short_lives: int) -> None:
        if short_lives < _SHORT_LIVES:
            logger.warning("lost the broker at %s; reconnecting", self.url)
        elif short_lives % 100 == _SHORT_LIVES:
            given = self._settings.client_id
            logger.warning(
                "lost the broker at %s %d times in a row; %sif it limits the size of a packet, "
                "give the coordinator --max-message-bytes",
                self.url,
                short_lives,
                f"check that no other client has the id {given!r}; " if given else "",
            )

    def send(self, messages: list[tuple[str, bytes]], retain: bool = False) -> None:
        if self._session:
            self._session.send(messages, retain)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        session, self._session = self._session, None
        if session:
            await session.close()
        if self._tasks:  # One that was connecting must hang up before the event loop ends.
            await asyncio.wait(self._tasks)
