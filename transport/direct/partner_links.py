"""Makes and watches one member's direct links.

Partners trade cards through the broker until each knows the other's key. Then whoever has an
address to dial does so: the lower id at once, and the other if that has not soon worked. A link
that cannot be made, breaks or goes silent is tried again, ever more rarely, for as long as the two
are partners. Nothing here sends a message twice; the agents ask again for whatever was lost.

A shortcut joins the coordinator to an agent that listens, and is made in the same way. But no
message waits for it, and it carries only those that a machine hands over as a `Shortcut`.
"""

import asyncio
import logging
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from ...protocol.addresses import COORDINATOR
from ...protocol.machine import LinksWanted, Shortcut
from ...protocol.wire import in_one_piece
from ...settings.addresses import Address, parse_address
from ..access import Access
from ..carrier import Listener
from ..sockets import adopt, allow_many_files, cause_of, dial
from .keys import OwnKey, PairSecret
from .link import Link

logger = logging.getLogger("ringavg")

# How long messages wait for a first link, and how long a link may leave one unanswered.
_MAX_PATIENCE_S = 3.0
_TICKS_IN_PATIENCE = 6
_MAX_RETRY_S = 30.0
# Connections that have yet to prove themselves. One more pushes out the oldest.
MAX_STRANGERS = 64
_CARD = struct.Struct("<3s?32s32s9p")
_CARD_MAGIC = b"RL\x01"
_NO_KEY = bytes(32)


class Card(NamedTuple):
    """It says where its sender stands, so any may be lost or repeated."""

    wants_answer: bool
    key: bytes
    # The receiver's key as the sender knows it. A dialler waits to see its own here.
    heard: bytes
    # For a shortcut: the incarnation at the coordinator's end. All coordinators share their topics.
    coordinator: bytes
    address: Address | None

    def encode(self) -> bytes:
        return _CARD.pack(_CARD_MAGIC, *self[:-1]) + str(self.address or "").encode()

    @classmethod
    def decode(cls, payload: bytes) -> Self | None:
        if len(payload) < _CARD.size or not payload.startswith(_CARD_MAGIC):
            return None
        _, wants_answer, key, heard, coordinator = _CARD.unpack_from(payload)
        address = parse_address(payload[_CARD.size :].decode("latin-1"))
        return cls(wants_answer, key, heard, coordinator, address)


@dataclass(slots=True, eq=False)
class Partner:
    id: int
    # As on a card. It is empty unless the link is a shortcut.
    coordinator: bytes
    # Whether the first link is still being made. Messages are held until it works or fails.
    is_new: bool = True
    held: list[bytes] = field(default_factory=list)
    card: Card | None = None
    secret: PairSecret | None = None
    # The link on which we send. With none, messages go through the broker.
    link: Link | None = None
    # Why there is no link, and whether the log has said so.
    cause: str | None = None
    is_reported: bool = False
    # How long it has had a link, or has had none.
    route_s: float = 0.0
    # With no link, the `route_s` at which to try again.
    retry_at_s: float = 0.0
    # The wait before the last try. A link that fails soon after it is made does not reset it.
    backoff_s: float = 0.0


class PartnerLinks:
    def __init__(
        self,
        settings: Access,
        address: int,
        listener: Listener,
        post: Callable[[list[tuple[int, bytes]]], None],
    ) -> None:
        """`post` sends messages through the broker."""
        self._address = address
        self._on_link = listener.on_link
        self.on_message = listener.on_message
        self._post = post
        self._key = OwnKey(settings.topics.ring, address)
        self._patience_s = min(_MAX_PATIENCE_S, settings.timeout_s / 4)
        self._tick_s = self._patience_s / _TICKS_IN_PATIENCE
        self._advertised: Address | None = None
        self._partners: dict[int, Partner] = {}
        # Every open connection, oldest first, with the task that dials it until it is proven.
        self._links: dict[Link, asyncio.Task[None] | None] = {}
        self._server: asyncio.AbstractServer | None = None
        self._loop = asyncio.get_running_loop()
        self._timer = self._loop.call_later(self._tick_s, self._tick)
        if address == COORDINATOR:
            allow_many_files()

    async def serve(self, port: socket.socket) -> None:
        adopt(self, port)
        self._server = await self._loop.create_server(self._accept, sock=port)

    def advertise(self, address: Address) -> None:
        if address != self._advertised:
            self._advertised = address
            for partner in self._partners.values():
                if not partner.link:
                    self._introduce(partner)

    def _accept(self) -> Link:
        strangers = [link for link, dial in self._links.items() if not (link.is_proven or dial)]
        if len(strangers) >= MAX_STRANGERS:
            strangers[0].drop(None)
        self._links[link := Link(self, self._address)] = None
        return link

    def keep(self, wanted: LinksWanted) -> None:
        """A partner that stays keeps its timers, however often the epoch changes."""
        named = bytes.fromhex(wanted.coordinator or "")
        coordinators = {
            peer: named if COORDINATOR in (peer, self._address) else b"" for peer in wanted.peers
        }
        for partner in list(self._partners.values()):
            if partner.coordinator != coordinators.get(partner.id):
                del self._partners[partner.id]
                for link in [link for link in self._links if link.peer == partner.id]:
                    link.close()
        for peer in wanted.peers - self._partners.keys():
            self._partners[peer] = Partner(peer, coordinators[peer])
            self._introduce(self._partners[peer])

    def send(self, messages: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
        """Gives back those that must go through the broker."""
        relayed = []
        for message in messages:
            partner = self._partners.get(message[0])
            if partner is None or partner.coordinator:
                relayed.append(message)
            elif partner.link is not None:
                partner.link.send(message[1])
            elif partner.is_new:
                partner.held.append(in_one_piece(message[1]))  # Its array may change meanwhile.
            else:
                relayed.append(message)
        return relayed

    def send_shortcut(self, shortcut: Shortcut) -> None:
        for receiver in shortcut.receivers:
            if link := self._partners[receiver].link:
                link.send(shortcut.payload)

    def _introduce(self, partner: Partner) -> None:
        self._retry_soon(partner)
        self._send_card(partner, wants_answer=True)

    def _send_card(self, partner: Partner, wants_answer: bool) -> None:
        heard = partner.card.key if partner.card else _NO_KEY
        card = Card(wants_answer, self._key.public, heard, partner.coordinator, self._advertised)
        self._post([(partner.id, card.encode())])

    def take_card(self, peer: int, payload: bytes) -> None:
        partner, card = self._partners.get(peer), Card.decode(payload)
        if not (partner and card and card.coordinator == partner.coordinator):
            return
        if has_new_key := not partner.card or card.key != partner.card.key:
            try:
                partner.secret = self._key.shared_with(peer, card.key)
            except ValueError:
                return
        if has_new_key or card.heard == _NO_KEY:  # It has begun afresh, and its messages wait.
            self._retry_soon(partner)
        partner.card = card
        if card.wants_answer:
            self._send_card(partner, wants_answer=card.heard != self._key.public)
        is_first_to_dial = self._address < peer or not self._advertised
        if is_first_to_dial and (has_new_key or not partner.link):
            self._dial(partner)

    def _dial(self, partner: Partner) -> None:
        card = partner.card
        is_dialling = any(dial and link.peer == partner.id for link, dial in self._links.items())
        if card and card.address and card.heard == self._key.public and not is_dialling:
            link = Link(self, self._address, partner.id)
            partner.cause = partner.cause or f"no answer at {card.address}"
            self._links[link] = self._loop.create_task(self._connect(link, card.address))

    async def _connect(self, link: Link, address: Address) -> None:
        try:
            await self._loop.create_connection(lambda: link, sock=await dial(*address))
        except OSError as error:
            link.drop(cause_of(error))

    def secret_of(self, peer: int) -> PairSecret | None:
        return partner.secret if (partner := self._partners.get(peer)) else None

    def is_first_link(self, peer: int) -> bool:
        return self._partners[peer].is_new

    def on_proven(self, link: Link) -> None:
        partner = self._partners[link.peer]
        self._links[link] = None
        partner.link, partner.is_new, partner.route_s = link, False, 0.0
        # If both ends dialled at once, the other may be sending on the one before this.
        others = [other for other in self._proven_links(link.peer) if other is not link]
        for old in others[:-1]:
            old.close()
        while partner.held:
            link.send(partner.held.pop(0))
        if partner.is_reported and partner.coordinator:
            logger.info("agent %d has a shortcut again", partner.id)
        elif partner.is_reported:
            logger.info("the link to agent %d is direct again", partner.id)
        partner.is_reported = False
        self._on_link(partner.id, True)

    def _proven_links(self, peer: int) -> list[Link]:
        return [link for link in self._links if link.is_proven and link.peer == peer]

    def on_closed(self, link: Link, cause: str | None) -> None:
        if dial := self._links.pop(link):
            dial.cancel()
        if (partner := self._partners.get(link.peer)) is None:
            return
        if dial and partner.card and cause:
            partner.cause = f"{cause} at {partner.card.address}"
        elif link is partner.link:
            # If both ends dialled, the other may be sending on a second link, and keeps to that.
            spares = self._proven_links(link.peer)
            partner.link, partner.cause = spares[-1] if spares else None, cause
            if partner.link:
                return
            if partner.route_s >= _MAX_RETRY_S:
                partner.backoff_s = 0.0
            partner.route_s = 0.0
            self._retry_later(partner)
            self._fall_back(partner, is_fault=cause is not None)

    def _retry_soon(self, partner: Partner) -> None:
        partner.backoff_s = 0.0
        self._retry_later(partner)

    def _retry_later(self, partner: Partner) -> None:
        partner.backoff_s = min(2 * partner.backoff_s, _MAX_RETRY_S) or self._tick_s
        partner.retry_at_s = partner.route_s + partner.backoff_s

    def _fall_back(self, partner: Partner, is_fault: bool) -> None:
        partner.is_new, partner.held = False, []
        if is_fault:
            self._report(partner)
        self._on_link(partner.id, False)

    def _report(self, partner: Partner) -> None:
        """Only the coordinator tells of a shortcut, since it dials. No ring needs one to work."""
        if partner.is_reported or partner.id == COORDINATOR:
            return
        partner.is_reported, cause = True, partner.cause or "no answer"
        if partner.coordinator:
            line = "no shortcut to agent %d (%s); verdicts go through the broker"
            logger.info(line, partner.id, cause)
        else:
            line = "no direct link to agent %d (%s); trading through the broker"
            logger.warning(line, partner.id, cause)

    def _tick(self) -> None:
        self._timer = self._loop.call_later(self._tick_s, self._tick)
        for link in list(self._links):
            link.tick(self._tick_s, self._patience_s)
        for partner in self._partners.values():
            partner.route_s += self._tick_s
            if partner.link:
                continue
            if partner.route_s >= partner.retry_at_s:
                self._retry_later(partner)
                self._send_card(partner, wants_answer=True)
                self._dial(partner)
            if partner.route_s > self._patience_s and partner.is_new:
                self._fall_back(partner, is_fault=True)
            elif partner.route_s > _MAX_RETRY_S:
                self._report(partner)

    async def close(self) -> None:
        self._timer.cancel()
        self._partners = {}
        if self._server:
            self._server.close()
        dials = [dial for dial in self._links.values() if dial]
        for link in list(self._links):
            link.close()
        await asyncio.gather(asyncio.sleep(0), *dials, return_exceptions=True)
