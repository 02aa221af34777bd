"""What an agent's state machine knows of its direct links. The carrier makes and watches them."""

import math
from collections.abc import Iterable

from ...protocol.addresses import COORDINATOR
from ...protocol.machine import Context, LinksWanted
from ...protocol.text import pack_ids

_MAX_KEPT = 32


class DirectLinks:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._wanted: frozenset[int] = frozenset()
        self._up: set[int] = set()
        # The partners whose link is up, or has yet to fail for the first time.
        self.usable: set[int] = set()
        self._told_at = -math.inf
        # The coordinator that may link to this agent, and whether it has.
        self._coordinator: str | None = None
        self.has_shortcut = False

    def want(
        self, partners: Iterable[int], keeps_others: bool, coordinator: str | None = None
    ) -> None:
        """Named turns keep the links to former partners, since their members change often.

        That includes a dead link, or each return of that partner would wait for it to fail again.
        """
        former = sorted(self._wanted, key=lambda peer: (peer not in self._up, peer))
        kept = former[:_MAX_KEPT] if keeps_others else ()
        before, self._wanted = self._wanted, frozenset((*partners, *kept))
        self.usable = (self.usable | (self._wanted - before)) & self._wanted
        self._up &= self._wanted
        self._told_at = -math.inf
        if coordinator != self._coordinator:
            self._coordinator, self.has_shortcut = coordinator, False
        peers = self._wanted | {COORDINATOR} if coordinator else self._wanted
        self._context.tell(LinksWanted(peers, coordinator))

    def note(self, peer: int, is_up: bool) -> None:
        if peer == COORDINATOR:
            self.has_shortcut = is_up
            return
        for peers in (self.usable, self._up):
            (peers.add if is_up else peers.discard)(peer)
        self._told_at = -math.inf

    def news(self, beat_s: float) -> str | None:
        """The links that are up: after each change, and once a beat in case that was lost."""
        if not self._wanted or self._context.now - self._told_at < beat_s / 2:
            return None
        self._told_at = self._context.now
        return pack_ids(self._up)
