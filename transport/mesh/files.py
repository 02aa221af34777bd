"""The certificates and lists of peers that a process on a mesh reads again when they change.

A mesh has no hub at which to admit or shut out a device. Its neighbours do that, with no restart.
"""

import contextlib
import hashlib
from collections.abc import Iterable
from pathlib import Path

_MAX_BYTES = 2**22


class WatchedFiles:
    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = list(paths)
        self._taken = self._seen = self._digest()

    def have_changed(self) -> bool:
        """True once for each change, when two looks agree: a key may come after its certificate."""
        before, self._seen = self._seen, self._digest()
        if self._seen != before or self._seen == self._taken:
            return False
        self._taken = self._seen
        return True

    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for path in self._paths:
            with contextlib.suppress(OSError), path.open("rb") as file:
                digest.update(file.read(_MAX_BYTES))
        return digest.digest()
