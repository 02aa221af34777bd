"""Messages as bytes: JSON for control, a binary frame for estimates. Nothing is unpickled."""

import functools
import hashlib
import struct
from collections.abc import Callable
from typing import Self, get_args

from msgspec import structs

from .fields import Count, Model, Token, reader, to_json
from .messages import (
    MAX_DIRECT_BYTES,
    MAX_MESSAGE_BYTES,
    VERSION,
    Chunk,
    Control,
    Message,
    Unopened,
)
from .turns import Turn

_MAGIC = b"RA"
_CHUNK_OPENING = _MAGIC + bytes([VERSION])
_HEADER = struct.Struct("<2sBx8sQI8sQId")
HEADER_BYTES = _HEADER.size
# An estimate below this size is quicker to copy than to make a view of.
_COPIED_BYTES = 2_000

_NAMES = {kind: kind.__name__.lower() for kind in get_args(Control)}
_OPENINGS = {kind: f'{{"v":{VERSION},"kind":"{name}",'.encode() for kind, name in _NAMES.items()}
_READERS: dict[str, Callable[[bytes], Control]] = {name: reader(k) for k, name in _NAMES.items()}
_BY_OPENING = {opening: _NAMES[kind] for kind, opening in _OPENINGS.items()}
_KIND_STARTS = len(f'{{"v":{VERSION},"kind":"')


class Envelope(Model):
    """The fields that every version of the protocol keeps, so that a refusal is understood."""

    v: Count
    kind: str = ""
    incarnation: Token | None = None
    to: Token | None = None


_read_envelope = reader(Envelope)


def other_version(theirs: str, version: int, ours: str) -> str:
    return (
        f"{theirs} speaks protocol version {version} and {ours} version {VERSION}; install the "
        "same release everywhere"
    )


class Rejected(Exception):
    """These bytes are no message. `envelope` is set if they are one of another version."""

    def __init__(self, envelope: Envelope | None = None) -> None:
        self.envelope = envelope


class LongMessage(bytes):
    """A message that only a direct link can carry, kept in two parts so that neither is copied.

    These bytes are just its header. A carrier that knows no better sends only those, and the
    message is lost, as any may be.
    """

    body: memoryview | Unopened

    @classmethod
    def of(cls, header: bytes | memoryview, body: memoryview | Unopened) -> Self:
        message = cls(header)
        message.body = body
        return message


def opened(data: bytes | memoryview | Unopened) -> bytes | memoryview:
    """A chunk's data, or no bytes if it turns out to be damaged."""
    if not isinstance(data, Unopened):
        return data
    return room if data.open_into(room := memoryview(bytearray(len(data)))) else b""


def in_one_piece(payload: bytes) -> bytes:
    return payload + opened(payload.body) if isinstance(payload, LongMessage) else payload


def chunk_message(header: bytes, data: memoryview) -> bytes:
    if HEADER_BYTES + len(data) <= MAX_MESSAGE_BYTES:
        return header + data
    return LongMessage.of(header, data.toreadonly())


@functools.lru_cache(maxsize=16)  # Every average of an epoch asks for the same.
def chunk_headers(epoch: str) -> Callable[[int, int, bytes, int, int, float], bytes]:
    """Makes this epoch's headers from the fields of a `Chunk` between its epoch and its data."""
    return functools.partial(_HEADER.pack, _MAGIC, VERSION, bytes.fromhex(epoch))


def encode(message: Message) -> bytes:
    if isinstance(message, Chunk):
        epoch, *header, data = structs.astuple(message)
        return b"".join([chunk_headers(epoch)(*header), data])
    return _OPENINGS[type(message)] + to_json(message)[1:]


def digest_with(digest: bytes, turn: Turn) -> bytes:
    """What chunks carry where turns are named, so that those of two turns never combine."""
    return hashlib.blake2b(digest + to_json(turn), digest_size=8).digest()


def decode_chunk(payload: bytes) -> Chunk | None:
    if not payload.startswith(_CHUNK_OPENING):
        return None
    data: bytes | memoryview | Unopened
    if isinstance(payload, LongMessage):
        data = payload.body
    elif HEADER_BYTES < len(payload) <= MAX_DIRECT_BYTES:
        data = (payload if len(payload) < _COPIED_BYTES else memoryview(payload))[HEADER_BYTES:]
    else:
        return None
    _, _, epoch, number, exchange, digest, total, position, weight = _HEADER.unpack_from(payload)
    return Chunk(epoch.hex(), number, exchange, digest, total, position, weight, data)


def decode(payload: bytes) -> Message:
    """Gives a message or raises Rejected, whatever the bytes."""
    if chunk := decode_chunk(payload):
        return chunk
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Rejected
    try:
        # Our own opening names the kind, which saves parsing twice; any other order is as good.
        kind = _BY_OPENING.get(payload[: payload.find(b",", _KIND_STARTS) + 1])
        if kind is None:
            envelope = _read_envelope(payload)
            if envelope.v != VERSION:
                raise Rejected(envelope)
            kind = envelope.kind
        return _READERS[kind](payload)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Rejected from None
