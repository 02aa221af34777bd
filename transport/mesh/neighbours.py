"""Which of its peers this process dials, which are up, and why the others are not.

Of two that dial each other, one must stop. Zenoh joins both connections into one session, and says
only at its start how it abbreviates keys and routers. After a cut, one end may hold the old session
while the other begins a new one, or both may dial at once. They then never understand each other.
"""

import asyncio
import contextlib
import logging
import ssl
from dataclasses import dataclass, field

from ...protocol.errors import BrokerError
from ...protocol.status import PeerState
from ...settings.addresses import Address
from ..sockets import look_up
from .config import VIEWER, member_name, member_of
from .diagnosis import PORT_IS_OPEN, why_unreachable
from .place import MeshPlace
from .router import Link

logger = logging.getLogger("ringavg")

# Peers start in any order, and leave one by one at the end, so a short wait goes unmentioned.
_QUIET_S = 2.0
# A peer that was left to dial, and listens but has not dialled for so long, is dialled again.
_DIAL_AGAIN_S = 8.0


@dataclass
class _Peer:
    address: Address
    down_since: float | None
    # Zenoh names a link by the address that the peer's name stood for.
    resolved: set[Address] = field(default_factory=set)
    # Who answered there last.
    member: int | None = None
    is_left_to_dial: bool = False
    # Set once the outage has been logged.
    cause: str | None = None
    inquiry: asyncio.Task[None] | None = None

    def __str__(self) -> str:
        if self.member is None:
            return str(self.address)
        return f"{member_name(self.member)} at {self.address}"


class Neighbours:
    def __init__(self, place: MeshPlace, tls: ssl.SSLContext | None) -> None:
        self._place, self._tls = place, tls
        self._loop = asyncio.get_running_loop()
        self._peers = [_Peer(address, self._loop.time(), {address}) for address in place.peers]
        self._links: set[Link] = set()

    @property
    def is_linked(self) -> bool:
        return any(link.member != VIEWER for link in self._links)

    @property
    def dialled(self) -> tuple[Address, ...]:
        return tuple(peer.address for peer in self._peers if not peer.is_left_to_dial)

    def update(self, links: list[Link], own_router: str) -> bool:
        """Whether any link has come or gone."""
        has_news, self._links = self._links != set(links), set(links)
        for peer in self._peers:
            if own := next((link for link in links if link.far_end in peer.resolved), None):
                peer.member = own.member
                is_lower = (member_of(own_router), own_router) < (own.member, own.router)
                peer.is_left_to_dial |= is_lower and self._is_dialled_by(own.router)
            # Coordinators share one address, so a link from one need not be from this peer.
            may_dial = peer.member or peer.is_left_to_dial
            has_dialled = may_dial and any(link.member == peer.member for link in links)
            self._note(peer, bool(own or has_dialled))
        return has_news

    def _is_dialled_by(self, router: str) -> bool:
        ends = (link.far_end for link in self._links if link.router == router)
        return any(all(end not in peer.resolved for peer in self._peers) for end in ends)

    def _note(self, peer: _Peer, is_up: bool) -> None:
        if is_up:
            if peer.cause:
                logger.info("the link to %s is up", peer)
            peer.down_since = peer.cause = None
        elif peer.down_since is None:
            peer.down_since = self._loop.time()
        elif peer.inquiry is None or peer.inquiry.done():
            peer.inquiry = asyncio.create_task(self._inquire(peer, peer.down_since))

    async def _inquire(self, peer: _Peer, down_since: float) -> None:
        with contextlib.suppress(OSError):
            found = await look_up(*peer.address)
            peer.resolved |= {Address(str(info[4][0]), peer.address.port) for info in found}
        if peer.cause:
            await asyncio.sleep(_QUIET_S)
            if peer.is_left_to_dial and self._loop.time() - down_since > _DIAL_AGAIN_S:
                await self._dial_again_if_it_listens(peer, down_since)
        elif self._loop.time() - down_since > _QUIET_S:
            cause = await why_unreachable(peer.address, self._tls)
            if peer.down_since == down_since:
                peer.cause = cause
                logger.warning("no link to %s (%s); trying again", peer, cause)

    async def _dial_again_if_it_listens(self, peer: _Peer, down_since: float) -> None:
        if (await why_unreachable(peer.address, self._tls)).startswith(PORT_IS_OPEN):
            await asyncio.sleep(_QUIET_S)  # It may have come back just now.
            peer.is_left_to_dial &= peer.down_since != down_since

    def states(self) -> tuple[PeerState, ...]:
        return tuple(
            PeerState(address=str(peer.address), member=peer.member, up=peer.down_since is None)
            for peer in self._peers
        )

    def unreachable(self, waited_s: float) -> BrokerError:
        if not self._peers:
            return BrokerError(
                f"no peer has dialled {self._place.listen} for {waited_s:g} s; give that address "
                "to a neighbour as --peer, or give this process a --peer"
            )
        causes = " or ".join(f"{peer} ({peer.cause or 'no link'})" for peer in self._peers)
        return BrokerError(
            f"cannot reach the mesh through {causes}, after {waited_s:g} s; start a peer, or check "
            "--peer"
        )

    def close(self) -> None:
        for peer in self._peers:
            if peer.inquiry:
                peer.inquiry.cancel()
