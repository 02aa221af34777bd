"""What an agent's state machine knows of its direct links. The carrier makes and watches them."""

import math
from collections.abc import Iterable

from ..protocol.text import pack_ids


class DirectLinks:
    """Keeps `usable` to the partners whose link is up, or has yet to fail for the first time."""

    def __init__(self, usable: set[int]) -> None:
        self._usable = usable
        self._wanted: frozenset[int] = frozenset()
        self._up: set[int] = set()
        self._told_at = -math.inf

    def want(self, partners: Iterable[int]) -> frozenset[int]:
        before, self._wanted = self._wanted, frozenset(partners)
        self._usable.update(self._wanted - before)
        self._usable &= self._wanted
        self._up &= self._wanted
        self._told_at = -math.inf
        return self._wanted

    def note(self, peer: int, is_up: bool) -> None:
        for peers in (self._usable, self._up):
            (peers.add if is_up else peers.discard)(peer)
        self._told_at = -math.inf

    def news(self, now: float, beat_s: float) -> str | None:
        """The links that are up: after each change, and once a beat in case that was lost."""
        if now - self._told_at < beat_s / 2:
            return None
        self._told_at = now
        return pack_ids(self._up)
