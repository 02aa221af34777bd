"""Standard output and error for commands that run a ring, which a slow reader must not stop."""

import asyncio
import contextlib
import logging
import os
import select
import sys

MAX_BACKLOG_BYTES = 2**20
# A pipe that is ready takes this much without blocking.
_PIECE_BYTES = 4096
_POLL_S = 0.1
_LAST_WAIT_S = 1.0


class Outlet:
    """Writes what the reader can take now, and the rest later. Callers keep the backlog bounded."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._backlog = bytearray()
        self._flusher: asyncio.Task[None] | None = None
        self._lost = 0

    @property
    def is_full(self) -> bool:
        return len(self._backlog) > MAX_BACKLOG_BYTES

    def write(self, data: bytes) -> None:
        """Raises BrokenPipeError if the reader has gone."""
        self._backlog += data
        self._flush()
        if self._backlog and (self._flusher is None or self._flusher.done()):
            with contextlib.suppress(RuntimeError):  # With no event loop, `close` writes the rest.
                self._flusher = asyncio.get_running_loop().create_task(self._keep_flushing())

    def print(self, line: str) -> None:
        encoding = getattr(sys.stdout, "encoding", "utf-8")
        self.write(f"{line}\n".encode(encoding, "backslashreplace"))

    def print_or_drop(self, line: str, what: str) -> None:
        """Drop the line if the backlog is full, and say so once there is room again."""
        if self.is_full:
            self._lost += 1
            return
        lost, self._lost = self._lost, 0
        if lost:
            logging.getLogger("ringavg").warning("%d %s were lost, as nobody read them", lost, what)
        self.print(line)

    async def drain(self, room_only: bool = False) -> None:
        """Wait until everything is written, or with `room_only` until the backlog is not full."""
        while self.is_full if room_only else self._backlog:
            await asyncio.to_thread(self._is_ready, _POLL_S)
            self._flush()

    async def _keep_flushing(self) -> None:
        with contextlib.suppress(OSError):  # The next write meets the same error.
            await self.drain()

    def close(self) -> bool:
        """Write the rest for as long as the reader keeps reading. False if anything was lost."""
        with contextlib.suppress(OSError):
            while self._backlog and self._is_ready(_LAST_WAIT_S):
                self._flush()
            return not self._backlog and not self._lost
        return True

    def _is_ready(self, wait_s: float) -> bool:
        # Windows cannot ask a pipe, so there a write may block.
        return sys.platform == "win32" or bool(select.select([], [self._fd], [], wait_s)[1])

    def _flush(self) -> None:
        while self._backlog and self._is_ready(0):
            # Whole lines where possible, since the other outlet may share this pipe.
            size = self._backlog.rfind(b"\n", 0, _PIECE_BYTES) + 1 or _PIECE_BYTES
            del self._backlog[: os.write(self._fd, self._backlog[:size])]


STDOUT, STDERR = Outlet(1), Outlet(2)


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            STDERR.print_or_drop(f"ringavg: {record.getMessage()}", "lines of this log")
