"""The size of the whole ring, from which a program may work out its share."""

import asyncio
import contextlib

from ..protocol.errors import RefusedError

# A coordinator that is up answers in far less.
_WAIT_S = 2.0


class SizeOfRing:
    """`announced` is from RINGAVG_SIZE, which a host may keep after the ring has been resized."""

    def __init__(self, announced: int) -> None:
        self._announced = announced
        self._was_believed = False
        # What the coordinator has said last, or 0.
        self.heard = 0
        self._has_heard = asyncio.Event()

    async def wait_for_coordinator(self) -> None:
        if self._announced and not self.heard:
            self._has_heard = asyncio.Event()  # The agent may be entered on another loop.
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_heard.wait(), _WAIT_S)

    def read(self) -> int:
        self._was_believed |= not self.heard
        return self.heard or self._announced

    def hear(self, size: int) -> RefusedError | None:
        """Gives the error with which the agent must end, if its program has read another size."""
        is_misled = self._was_believed and self._announced not in (0, size)
        self.heard, self._was_believed = size, False
        self._has_heard.set()
        if not is_misled:
            return None
        return RefusedError(
            f"the ring has {size} agents, but this program has read a ring_size of "
            f"{self._announced} from RINGAVG_SIZE; start it again, or correct that variable",
            field="ring_size",
        )
