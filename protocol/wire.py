"""Messages as bytes: JSON for control, a binary frame for estimates. Nothing is unpickled."""

import functools
import json
import operator
import struct
from collections.abc import Callable
from typing import Any, get_args

from pydantic import TypeAdapter, ValidationError

from .fields import Count, Model, Token
from .messages import (
    MAX_DIRECT_BYTES,
    MAX_MESSAGE_BYTES,
    VERSION,
    Chunk,
    Control,
    Message,
    Report,
)

# A message, or a part of one, by the names of its model's fields.
Fields = dict[str, Any]

_MAGIC = b"RA"
_CHUNK_OPENING = _MAGIC + bytes([VERSION])
_HEADER = struct.Struct("<2sBx8sQI8sII")
HEADER_BYTES = _HEADER.size

_KINDS: dict[str, type[Control]] = {kind.__name__.lower(): kind for kind in get_args(Control)}
_OPENINGS = {kind: f'{{"v":{VERSION},"kind":"{name}",'.encode() for name, kind in _KINDS.items()}
_ADAPTERS: dict[type[Control], TypeAdapter[Control]] = {k: TypeAdapter(k) for k in _OPENINGS}
_BY_OPENING = {opening: kind for kind, opening in _OPENINGS.items()}
_KIND_STARTS = len(f'{{"v":{VERSION},"kind":"')
_FIELDS_TO_JSON = TypeAdapter(Fields).serializer.to_json


class Envelope(Model):
    """The fields that every version of the protocol keeps, so that a refusal is understood."""

    v: Count
    kind: str = ""
    incarnation: Token | None = None
    to: Token | None = None
    revision: Count = 0


class Rejected(Exception):
    """These bytes are no message. `envelope` is set if they may be one of another release."""

    def __init__(self, envelope: Envelope | None = None) -> None:
        self.envelope = envelope


def chunk_headers(epoch: str, number: int) -> Callable[[int, bytes, int, int], bytes]:
    """Makes the header of each chunk of one average, from its step, digest, total and position."""
    return functools.partial(_HEADER.pack, _MAGIC, VERSION, bytes.fromhex(epoch), number)


def encode_report(fields: Fields) -> bytes:
    """From the fields of a `Report`, without the cost of making the model."""
    said = {name: value for name, value in fields.items() if not (value is None or value is False)}
    return _OPENINGS[Report] + _FIELDS_TO_JSON(said, exclude_defaults=True)[1:]


def encode(message: Message) -> bytes:
    if isinstance(message, Chunk):
        return chunk_headers(*message[:2])(*message[2:6]) + message.data
    body = _ADAPTERS[type(message)].serializer.to_json(message, exclude_defaults=True)
    return _OPENINGS[type(message)] + body[1:]


def is_chunk(payload: bytes) -> bool:
    return payload.startswith(_CHUNK_OPENING) and HEADER_BYTES < len(payload) <= MAX_DIRECT_BYTES


def decode_chunk(payload: bytes) -> Chunk:
    """For bytes of which `is_chunk` holds."""
    _, _, epoch, number, step, digest, total_bytes, position = _HEADER.unpack_from(payload)
    data = memoryview(payload)[HEADER_BYTES:]
    # Much quicker than the constructor.
    return tuple.__new__(Chunk, (epoch.hex(), number, step, digest, total_bytes, position, data))


def decode(payload: bytes) -> Message:
    """Gives a message or raises Rejected, whatever the bytes."""
    if is_chunk(payload):
        return decode_chunk(payload)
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
        return Envelope.model_validate_json(payload)
    except ValueError:
        return None


def _validated(kind: type[Control], payload: bytes) -> Control:
    """Any field that is 0 may be left out, even one that we ourselves always write."""
    try:
        message: Control = _ADAPTERS[kind].validator.validate_json(payload)
    except ValidationError as error:
        if any(problem["type"] != "missing" for problem in error.errors()):
            raise
        fields = json.loads(payload)
        for problem in error.errors():
            *path, name = problem["loc"]
            functools.reduce(operator.getitem, path, fields)[name] = 0
        return _ADAPTERS[kind].validate_json(json.dumps(fields))
    return message
