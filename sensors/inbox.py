"""Messages between their arrival and their parsing, which takes far longer than receiving them.

A reading's age counts from its arrival, so a message must not wait unseen in a pipe or at the
broker. Each is therefore dated and queued at once, and of a backlog only the newest are parsed.
"""

import asyncio
import math
from collections import deque
from typing import NamedTuple

from ..transport.clock import uptime
from .latest import Latest

_MAX_MESSAGES = 1000
_MAX_CHARACTERS = 4 * 2**20
_TICK_S = 1.0


class _Message(NamedTuple):
    text: str | None
    what: str
    arrived_at: float


class Inbox:
    def __init__(self, latest: Latest) -> None:
        self._latest = latest
        self._messages: deque[_Message] = deque()
        self._characters = 0
        self._has_skipped = False
        self._has_messages = asyncio.Event()
        self._clock = _ArrivalClock()

    def put(self, text: str | None, what: str, *, is_retained: bool = False) -> None:
        """`text` is None if it was too long to keep. `what` names it in the log."""
        messages = self._messages
        messages.append(_Message(text, what, -math.inf if is_retained else self._clock.read()))
        self._characters += len(text or "")
        while len(messages) > (1 if self._characters > _MAX_CHARACTERS else _MAX_MESSAGES):
            self._characters -= len(messages.popleft().text or "")
            self._has_skipped = True
        self._has_messages.set()

    def parse(self) -> None:
        messages, self._messages, self._characters = self._messages, deque(), 0
        self._has_messages.clear()
        if self._has_skipped:
            # One of those may have said that a field has no reading.
            self._latest.forget("messages came too fast to read, and the newest held no reading")
            self._has_skipped = False
        for message in messages:
            self._latest.offer(*message)

    async def keep_parsing(self) -> None:
        """Takes at most half of the time, and leaves the rest for receiving."""
        while True:
            self._clock.read()
            try:
                async with asyncio.timeout(_TICK_S):
                    await self._has_messages.wait()
            except TimeoutError:
                continue
            began = uptime()
            self.parse()
            await asyncio.sleep(min(uptime() - began, _TICK_S))


class _ArrivalClock:
    """It is read at least once a tick, so a longer gap means that the process was paused.

    What it receives just after a pause may have waited since the pause began.
    """

    def __init__(self) -> None:
        self._read_at = self._paused_at = uptime()
        self._resumed_at = -math.inf

    def read(self) -> float:
        before, self._read_at = self._read_at, uptime()
        if self._read_at - before > 2 * _TICK_S:
            self._paused_at, self._resumed_at = before, self._read_at
        return self._paused_at if self._read_at < self._resumed_at + _TICK_S else self._read_at
