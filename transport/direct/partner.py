"""What is known of one partner, and the cards by which partners meet through the broker."""

import struct
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Self

from .keys import PairSecret
from .link import Link
from .ports import Address, parse_address

_CARD = struct.Struct("<3s?32s32s")
_CARD_MAGIC = b"RL\x01"
NO_KEY = bytes(32)


class Card(NamedTuple):
    """It says where its sender stands, so any may be lost or repeated."""

    wants_answer: bool
    key: bytes
    # The receiver's key as the sender knows it. A dialler waits to see its own here.
    heard: bytes
    address: Address | None

    def encode(self) -> bytes:
        return _CARD.pack(_CARD_MAGIC, *self[:3]) + str(self.address or "").encode()

    @classmethod
    def decode(cls, payload: bytes) -> Self | None:
        if len(payload) < _CARD.size or not payload.startswith(_CARD_MAGIC):
            return None
        _, wants_answer, key, heard = _CARD.unpack_from(payload)
        return cls(wants_answer, key, heard, parse_address(payload[_CARD.size :].decode("latin-1")))


class Route(Enum):
    # The first link is being made, and messages wait for it.
    MAKING = auto()
    DIRECT = auto()
    BROKER = auto()


@dataclass(slots=True, eq=False)
class Partner:
    id: int
    route: Route = Route.MAKING
    held: list[bytes] = field(default_factory=list)
    card: Card | None = None
    secret: PairSecret | None = None
    # The link on which we send.
    link: Link | None = None
    # Why there is no link, and whether the log has said so.
    cause: str | None = None
    is_reported: bool = False
    # How long it has been on this route, and without a link, at what such time to try again.
    route_s: float = 0.0
    retry_at_s: float = 0.0
    # The wait before the last try. A link that fails soon after it is made does not reset it.
    backoff_s: float = 0.0
