"""An agent's state folder. agent/core/journal.py says what is written, and when.

Each write replaces one of two files. `record` has the agent's record alone, so that a promise never
waits for a large state to be written again. `state` has the record too, and then a loop's state.
The record with the higher `serial` counts.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec

from ..protocol.messages import Accepted
from ..transport.state_folder import Header, Owner, StateFolder, Stored, StoredTurn
from .core import KeptState, Saved, SyncState, Write


class _Voters(Stored):
    ids: str
    quorum: int
    spare: int


class _Job(Stored):
    id: str
    term: int
    voters: tuple[_Voters, ...]
    number: int
    turn: StoredTurn
    done: bool


class _Accepted(Stored):
    job: str
    term: int
    number: int
    version: int


class _State(Stored):
    accepted: _Accepted
    ancestors: tuple[_Accepted, ...] = ()
    sha256: str
    flaws: int


class _Record(Header):
    serial: int
    highest: int
    job: _Job | None
    accepted: _Accepted | None
    sent: StoredTurn
    counted: tuple[str, int] | None
    group: tuple[tuple[int, str], ...]
    # Whether the folder has a state file, and in that file, what its payload is.
    has_state: bool
    state: _State | None = None


class Store:
    """All its work is done in order on one thread, so that no disk holds up the event loop."""

    def __init__(self, path: Path, ring: str, agent: int) -> None:
        self._path, self._owner = path, Owner(ring=ring, id=agent)
        self._thread = ThreadPoolExecutor(1, "ringavg store")
        self._folder: StateFolder | None = None
        self._serial, self._has_state = 0, False

    async def open(self) -> Write:
        """Lock the folder, and give what it holds. Call `close` even if this raises."""
        return await asyncio.wrap_future(self._thread.submit(self._open))

    def write(self, write: Write, on_end: Callable[[str | None], None]) -> None:
        """`on_end` is called on the event loop, with the problem if there was one."""
        ended = asyncio.wrap_future(self._thread.submit(self._write, write))
        ended.add_done_callback(lambda _: on_end(str(e) if (e := ended.exception()) else None))

    async def close(self) -> None:
        closed = self._thread.submit(self._close)
        self._thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closed))

    def _open(self) -> Write:
        folder = self._folder = StateFolder(self._path, self._owner)
        alone, with_state = folder.read("record", _Record), folder.read("state", _Record)
        if alone is None and with_state is None:
            self._write(Write())
            return Write()
        if alone is None or (alone[0].has_state and with_state is None):
            raise folder.damage("state" if alone else "record", "is missing")
        newest = max((alone, with_state or alone), key=lambda file: file[0].serial)[0]
        self._serial, self._has_state = newest.serial, alone[0].has_state
        try:
            saved = msgspec.convert(newest, Saved, from_attributes=True)
        except msgspec.ValidationError:
            name = "record" if newest is alone[0] else "state"
            raise folder.damage(name, "holds a value that is out of range") from None
        return Write(saved, with_state and _kept(folder, *with_state))

    def _close(self) -> None:
        if self._folder:
            self._folder.close()

    def _write(self, write: Write) -> None:
        assert self._folder
        if kept := write.kept:
            self._folder.write("state", self._header(write.saved, True, kept), kept.state.data)
        if not (kept and self._has_state):
            self._folder.write("record", self._header(write.saved, self._has_state or bool(kept)))
            self._has_state |= bool(kept)

    def _header(self, saved: Saved, has_state: bool, kept: KeptState | None = None) -> _Record:
        self._serial += 1
        own = {"owner": self._owner, "serial": self._serial, "has_state": has_state}
        state = kept and {
            "accepted": kept.accepted,
            "ancestors": kept.ancestors,
            "sha256": kept.state.digest.hex(),
            "flaws": kept.state.flaws,
        }
        return _Record.model_validate({**msgspec.structs.asdict(saved), **own, "state": state})


def _kept(folder: StateFolder, header: _Record, payload: bytes) -> KeptState:
    state = SyncState(payload, header.state.flaws if header.state else 0)
    if header.state is None or state.digest.hex() != header.state.sha256:
        raise folder.damage("state", "does not match its checksum")
    ancestors = tuple(Accepted(**dict(ancestor)) for ancestor in header.state.ancestors)
    return KeptState(Accepted(**dict(header.state.accepted)), state, ancestors)
