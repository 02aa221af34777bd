"""This member's Zenoh router, which runs in a child process. `router_process.py` says why.

The child relays for the neighbours by itself, so a program that is busy holds up nobody else's
messages. One thread writes to it and another reads from it, so the event loop never waits for it.
"""

import asyncio
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

from ...protocol.errors import BrokerError, InputError
from ...protocol.text import printable
from ...settings.addresses import Address, parse_address
from .config import member_of

# How many messages may wait to be sent or read. More are dropped, as a network would drop them.
_MAX_WAITING = 2048
_CLOSE_S = 2.0
_SCRIPT = Path(__file__).with_name("router_process.py")


class Link(NamedTuple):
    member: int
    router: str
    far_end: Address | None


class Router:
    def __init__(
        self, config: dict[str, Any], heard: str, on_message: Callable[[str, bytes], None]
    ) -> None:
        self._config, self._heard, self._on_message = config, heard, on_message
        self.id: str = config["id"]
        self._loop = asyncio.get_running_loop()
        self._process: subprocess.Popen[bytes] | None = None
        # None ends the thread that writes them.
        self._orders = queue.SimpleQueue[tuple[object, ...] | None]()
        self._answers = deque[asyncio.Future[Any]]()
        self._room = threading.Semaphore(_MAX_WAITING)
        self._ended = asyncio.Event()
        # From the moment that it is open, until it is closed or its process ends.
        self.is_running = False

    async def open(self) -> None:
        self._start_process()
        refusal = await self._ask("open", self._config, self._heard)
        if refusal:
            raise self._explain(refusal)
        if self._ended.is_set():
            raise BrokerError(
                "Zenoh's process ended as it started; check that `import zenoh` works"
            )
        self.is_running = True

    def _start_process(self) -> None:
        try:
            self._process = subprocess.Popen(
                # It finds Zenoh where this process would, and runs no site's code that might print.
                [sys.executable, "-S", "-P", _SCRIPT.resolve(strict=True)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
        except OSError as error:
            raise BrokerError(
                f"cannot start a process for Zenoh: {error.strerror}; a mesh must be able to run "
                f"{printable(str(_SCRIPT))} with {printable(sys.executable)}"
            ) from None
        self._reader = threading.Thread(
            target=self._read, args=(self._process,), name="ringavg mesh in", daemon=True
        )
        self._reader.start()

    def send(self, messages: list[tuple[str, bytes, bool]]) -> None:
        """Each is a key, a payload, and whether it is bulk, which other messages may overtake."""
        if self.is_running and self._orders.qsize() < _MAX_WAITING:
            self._orders.put(("send", messages))

    async def links(self) -> list[Link]:
        """By the time that it returns, Zenoh has taken all that was sent before."""
        ends = await self._ask("links") if self.is_running else None
        return [Link(member_of(id), id, parse_address(end)) for id, end in ends or ()]

    def declare_again(self) -> None:
        """Tell every router once more what this one wants to hear.

        Zenoh tells only the routers that are new to it. If one leaves within 0.1 s of another's
        coming, it takes the second for the first, which then never learns where to send.
        """
        self._orders.put(("declare",))

    async def close(self) -> None:
        """What has not gone out yet is lost."""
        self.is_running = False
        if self._process:
            self._process.kill()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._ended.wait(), _CLOSE_S)
                self._reader.join()  # It has only to return.

    def _ask(self, *order: object) -> asyncio.Future[Any]:
        """The answer is None if the process ends first."""
        self._answers.append(self._loop.create_future())
        self._orders.put(order)
        return self._answers[-1]

    def _write(self, pipe: IO[bytes]) -> None:
        with contextlib.suppress(OSError), pipe:
            while order := self._orders.get():
                pipe.write(pickle.dumps(order))
                pipe.flush()

    def _read(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout
        writer = threading.Thread(
            target=self._write, args=(process.stdin,), name="ringavg mesh out", daemon=True
        )
        writer.start()
        with contextlib.suppress(EOFError, pickle.UnpicklingError), process.stdout:
            while True:
                kind, content = pickle.load(process.stdout)
                if kind == "answer":
                    self._call_on_loop(self._answer, content)
                elif self._room.acquire(blocking=False):
                    self._call_on_loop(self._deliver, *content)
        process.kill()
        process.wait()
        self._orders.put(None)
        writer.join()
        self._call_on_loop(self._note_end)

    def _call_on_loop(self, function: Callable[..., None], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # The event loop has closed.
            self._loop.call_soon_threadsafe(function, *arguments)

    def _answer(self, content: object) -> None:
        if not (answer := self._answers.popleft()).cancelled():
            answer.set_result(content)

    def _deliver(self, key: str, payload: bytes) -> None:
        self._room.release()
        if self.is_running:
            self._on_message(key, payload)

    def _note_end(self) -> None:
        self.is_running = False
        self._ended.set()
        while self._answers:
            self._answer(None)

    def _explain(self, refusal: str) -> InputError:
        # Zenoh appends the lines of its source that the error passed through.
        cause = refusal.partition(" at /")[0].partition(" (os error")[0].rpartition(": ")[2]
        where = "".join(self._config["listen"]["endpoints"]).partition("/")[2]
        if not where:
            return InputError(f"cannot join the mesh: {printable(cause)}", field="peers")
        return InputError(
            f"cannot listen on {where}: {printable(cause)}; give --mesh an address of this machine "
            "and a free port",
            field="mesh",
        )
