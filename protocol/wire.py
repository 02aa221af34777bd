"""Messages as bytes: JSON for control, a binary frame for estimates. Nothing is unpickled."""

import functools
import hashlib
import struct
from collections.abc import Callable
from typing import Any, get_args

from msgspec import ValidationError, inspect, json, structs

from .fields import Count, Model, Token, reader, to_json
from .messages import (
    MAX_DIRECT_BYTES,
    MAX_MESSAGE_BYTES,
    VERSION,
    Chunk,
    Control,
    Go,
    Message,
)
from .turns import Turn

# A message, or a part of one, by the names of its model's fields.
Fields = dict[str, Any]

_MAGIC = b"RA"
_CHUNK_OPENING = _MAGIC + bytes([VERSION])
_HEADER = struct.Struct("<2sBx8sQI8sII")
HEADER_BYTES = _HEADER.size
# So few bytes are quicker to copy than to make a view of.
_COPIED_BYTES = 2_000

_KINDS: dict[str, type[Control]] = {kind.__name__.lower(): kind for kind in get_args(Control)}
_OPENINGS = {kind: f'{{"v":{VERSION},"kind":"{name}",'.encode() for name, kind in _KINDS.items()}
_READERS: dict[type[Control], Callable[[bytes], Control]] = {k: reader(k) for k in _OPENINGS}
_BY_OPENING = {opening: kind for kind, opening in _OPENINGS.items()}
_KIND_STARTS = len(f'{{"v":{VERSION},"kind":"')


class Envelope(Model):
    """The fields that every version of the protocol keeps, so that a refusal is understood."""

    v: Count
    kind: str = ""
    incarnation: Token | None = None
    to: Token | None = None
    revision: Count = 0


_read_envelope = reader(Envelope)


class Rejected(Exception):
    """These bytes are no message. `envelope` is set if they may be one of another release."""

    def __init__(self, envelope: Envelope | None = None) -> None:
        self.envelope = envelope


def chunk_headers(epoch: str) -> Callable[[int, int, bytes, int, int], bytes]:
    """Makes a header in this epoch from a chunk's number, step, digest, total and position."""
    return functools.partial(_HEADER.pack, _MAGIC, VERSION, bytes.fromhex(epoch))


def encode(message: Message) -> bytes:
    if isinstance(message, Chunk):
        epoch, *header, _ = structs.astuple(message)
        return chunk_headers(epoch)(*header) + message.data
    return _OPENINGS[type(message)] + to_json(message)[1:]


def digest_with(digest: bytes, name: Turn | Go) -> bytes:
    """What chunks carry where turns are named, so that those of two turns never combine."""
    return hashlib.blake2b(digest + to_json(name), digest_size=8).digest()


def decode_chunk(payload: bytes) -> Chunk | None:
    if not (payload.startswith(_CHUNK_OPENING) and HEADER_BYTES < len(payload) <= MAX_DIRECT_BYTES):
        return None
    _, _, epoch, number, step, digest, total_bytes, position = _HEADER.unpack_from(payload)
    data = (payload if total_bytes < _COPIED_BYTES else memoryview(payload))[HEADER_BYTES:]
    return Chunk(epoch.hex(), number, step, digest, total_bytes, position, data)


def decode(payload: bytes) -> Message:
    """Gives a message or raises Rejected, whatever the bytes."""
    if chunk := decode_chunk(payload):
        return chunk
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Rejected
    try:
        # Our own opening names the kind, which saves parsing twice; any other order is as good.
        kind = _BY_OPENING.get(payload[: payload.find(b",", _KIND_STARTS) + 1])
        if kind is None and (envelope := _envelope(payload)) and envelope.v == VERSION:
            kind = _KINDS.get(envelope.kind)
        if kind:
            return _validated(kind, payload)
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise Rejected(_envelope(payload))


def _envelope(payload: bytes) -> Envelope | None:
    try:
        return _read_envelope(payload)
    except (ValueError, RecursionError):
        return None


def _validated(kind: type[Control], payload: bytes) -> Control:
    """Any field that is 0 may be left out, even one that we ourselves always write."""
    try:
        return _READERS[kind](payload)
    except ValidationError:
        _add_zeros(fields := json.decode(payload), _layout(kind))
        return _READERS[kind](to_json(fields))


_layout = functools.cache(inspect.type_info)


def _add_zeros(part: Any, layout: inspect.Type) -> None:
    """Give a 0 to each required field that is missing, at any depth."""
    match part, layout:
        case _, inspect.UnionType(types=choices):
            for choice in choices:
                _add_zeros(part, choice)
        case dict(), inspect.StructType(fields=fields):
            for field in fields:
                value = part.setdefault(field.name, 0) if field.required else part.get(field.name)
                _add_zeros(value, field.type)
        case list(), inspect.NamedTupleType(fields=fields):
            for item, field in zip(part, fields, strict=False):
                _add_zeros(item, field.type)
        case list(), inspect.CollectionType(item_type=item_type):
            for item in part:
                _add_zeros(item, item_type)
