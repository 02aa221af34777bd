"""Standard input as lines, for asyncio, whether it is a pipe, a file or a terminal."""

import asyncio
import contextlib
import threading
from collections.abc import AsyncIterator

MAX_LINE_BYTES = 16 * 2**20
TOO_LONG = ("the line is too long", "; use --file or the library for large values")


class Lines:
    """Yields each line that is not blank with its number, or None for one that is too long.

    Reads only a little ahead, so that a fast writer waits rather than fills our memory.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._queue: asyncio.Queue[tuple[int, str | None] | None] = asyncio.Queue()
        self._room = threading.Semaphore(16)
        threading.Thread(target=self._read, daemon=True).start()

    async def __aiter__(self) -> AsyncIterator[tuple[int, str | None]]:
        while line := await self._queue.get():
            self._room.release()
            yield line

    def _read(self) -> None:
        # Not sys.stdin: Python aborts at exit if a thread is still blocked on that.
        with contextlib.suppress(OSError), open(0, "rb", closefd=False) as stream:
            pieces = iter(lambda: stream.readline(MAX_LINE_BYTES), b"")
            for number, piece in enumerate(pieces, 1):
                text: str | None = piece.decode("utf-8-sig", errors="replace").strip()
                while len(piece) == MAX_LINE_BYTES and not piece.endswith(b"\n"):
                    text, piece = None, next(pieces, b"")
                if text != "":
                    self._put((number, text))
        self._put(None)

    def _put(self, line: tuple[int, str | None] | None) -> None:
        self._room.acquire()
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._queue.put_nowait, line)
