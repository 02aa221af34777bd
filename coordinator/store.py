"""A coordinator's state folder. `Floor` in core/jobs.py says what it is for."""

from pathlib import Path

from ..protocol.addresses import COORDINATOR
from ..protocol.turns import Turn
from ..transport.state_folder import Header, Owner, StateFolder, StoredTurn


class _Record(Header):
    floor: StoredTurn | None


class Store:
    """It writes on the event loop, since nothing may be sent before the write has ended."""

    def __init__(self, path: Path, ring: str) -> None:
        self._folder = StateFolder(path, Owner(ring=ring, id=COORDINATOR))

    def read(self) -> Turn | None:
        if (found := self._folder.read("record", _Record)) is None:
            self.write(None)
        return found[0].floor.turn() if found and found[0].floor else None

    def write(self, floor: Turn | None) -> None:
        stored = StoredTurn.model_validate(floor) if floor else None
        self._folder.write("record", _Record(owner=self._folder.owner, floor=stored))

    def close(self) -> None:
        self._folder.close()
