"""Copies of the user's program, each in a process group of its own, with labelled output."""

import asyncio
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import IO, Any

from ...protocol.errors import InputError
from ...protocol.text import printable
from ..display.outlets import STDERR, STDOUT, Outlet

_MAX_LINE_BYTES = 2**20

# Runs beside us and kills the groups still on its list when its input ends, as it does even if
# we are killed outright. A negative number takes a group off the list.
_GUARD = """
import os, signal, sys
groups = set()
for line in sys.stdin:
    groups.add(int(line)) if int(line) > 0 else groups.discard(-int(line))
for group in groups:
    try:
        os.killpg(group, signal.SIGKILL)
    except OSError:
        pass
"""


@contextlib.contextmanager
def guard() -> Iterator[IO[bytes]]:
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _GUARD],
        stdin=subprocess.PIPE,
        bufsize=0,
        start_new_session=True,
    ) as process:
        assert process.stdin
        yield process.stdin


class Copy(asyncio.SubprocessProtocol):
    """`exited` resolves to its exit code, and `drained` once its output has ended too."""

    def __init__(self, label: str, guard: IO[bytes]) -> None:
        self._label = label.encode()
        self._guard = guard
        self._partial = {1: b"", 2: b""}
        self._paused: dict[int, asyncio.Task[None]] = {}
        self._group = 0
        self.is_unheard = False
        loop = asyncio.get_running_loop()
        self.exited: asyncio.Future[int] = loop.create_future()
        self.drained: asyncio.Future[None] = loop.create_future()

    async def start(self, command: list[str], environment: dict[str, str]) -> None:
        try:
            await asyncio.get_running_loop().subprocess_exec(
                lambda: self,
                *command,
                stdin=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            name = printable(command[0], 100)
            cure = f"write: -- python {name}" if name.endswith(".py") else "check the command"
            raise InputError(f"cannot run '{name}': {error.strerror}; {cure}") from None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.SubprocessTransport = transport  # type: ignore[assignment]
        self._group = self._transport.get_pid()
        self._guard.write(b"%d\n" % self._group)

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        *lines, rest = (self._partial[fd] + data).split(b"\n")
        if len(rest) > _MAX_LINE_BYTES:
            lines, rest = [*lines, rest], b""
        self._partial[fd] = rest
        outlet = STDOUT if fd == 1 else STDERR
        try:
            outlet.write(b"".join(self._label + line + b"\n" for line in lines))
        except BrokenPipeError:
            self.is_unheard = True
        if outlet.is_full and fd not in self._paused and not self.exited.done():
            self._paused[fd] = asyncio.create_task(self._pause(fd, outlet))

    async def _pause(self, fd: int, outlet: Outlet) -> None:
        """The copy waits for our reader, as in a pipeline. The coordinator does not."""
        pipe: Any = self._transport.get_pipe_transport(fd)
        pipe.pause_reading()
        try:
            await outlet.drain(room_only=True)
        except BrokenPipeError:
            self.is_unheard = True
        finally:
            del self._paused[fd]
            if not pipe.is_closing():
                pipe.resume_reading()

    def pipe_connection_lost(self, fd: int, exc: Exception | None) -> None:
        if self._partial.get(fd):
            self.pipe_data_received(fd, b"\n")

    def process_exited(self) -> None:
        self.exited.set_result(self._transport.get_returncode() or 0)
        for pause in self._paused.values():  # What is left in its pipes is little.
            pause.cancel()

    def connection_lost(self, exc: Exception | None) -> None:
        self.drained.set_result(None)

    def signal(self, number: int) -> None:
        """Signal the copy and whatever it has started."""
        with contextlib.suppress(OSError):
            if self._group:
                os.killpg(self._group, number)

    def close(self) -> None:
        if self._group:
            self._guard.write(b"%d\n" % -self._group)
            self._transport.close()
