"""The kinds of field that messages have, each checked as it is read.

These checks run only on bytes from outside, and not when a message is made.
"""

import functools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from msgspec import Meta, Struct, json

from .addresses import MAX_AGENTS
from .text import id_ranges, spelled_out

MAX_NAME_LENGTH = 64
MAX_COLLUDERS = 100
MAX_TEXT = 1_500
# How deep a result may be nested. Python's limit on recursion is far higher.
_MAX_DEPTH = 200

T = TypeVar("T")


class Model(Struct, omit_defaults=True, gc=False):
    """A message or a part of one. It never refers to what holds it, so needs no collector."""


class Frozen(Struct, omit_defaults=True, gc=False, frozen=True):
    """A part that never changes, so that an empty one can be a field's default."""


Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
AgentId = Annotated[int, Meta(ge=1, le=MAX_AGENTS)]
Colluders = Annotated[int, Meta(ge=0, le=MAX_COLLUDERS)]
Seconds = Annotated[float, Meta(ge=0)]

_IDS = re.compile("(?:[0-9]{1,5}(?:-[0-9]{1,5})?(?:,[0-9]{1,5}(?:-[0-9]{1,5})?)*)?")


def checked_ids(packed: object) -> str:
    if not (isinstance(packed, str) and _IDS.fullmatch(packed)):
        raise ValueError("not ids")
    last = 0
    for run in id_ranges(packed):
        if not last < run.start < run.stop <= MAX_AGENTS + 1:
            raise ValueError("not ascending ids")
        last = run.stop - 1
    return packed


def _token(text: object) -> str:
    if not (isinstance(text, str) and re.fullmatch("[0-9a-f]{16}", text)):
        raise ValueError("not a token")
    return text


def _shown(max_length: int, text: object) -> str:
    if not isinstance(text, str) or len(text) > max_length:
        raise ValueError("not a short text")
    return spelled_out(text, max_length)


def _turn_part(part: object) -> int:
    """msgspec has no bound past 2**63, and a sync may move a turn on past that."""
    if type(part) is not int or not 0 <= part < 2**64:
        raise ValueError("no part of a turn")
    return part


def check_depth(value: Any) -> None:
    level = [value]
    for _ in range(_MAX_DEPTH):
        nested = [part for part in level if type(part) in (dict, list)]
        groups = (part.values() if type(part) is dict else part for part in nested)
        if not (level := [item for group in groups for item in group]):
            return
    raise ValueError("nested too deep")


class _Checked(type):
    """A type that msgspec leaves to our hook, which calls its `read`. Any value passes for it."""

    __instancecheck__ = object.__instancecheck__


if TYPE_CHECKING:
    Token = str
    Text = str
    Name = str
    Ids = str
    TurnPart = int
else:

    class Token(metaclass=_Checked):
        read = _token

    class Text(metaclass=_Checked):
        read = functools.partial(_shown, MAX_TEXT)

    class Name(metaclass=_Checked):
        read = functools.partial(_shown, MAX_NAME_LENGTH)

    class Ids(metaclass=_Checked):
        read = checked_ids

    class TurnPart(metaclass=_Checked):
        read = _turn_part


def reader(kind: type[T]) -> Callable[[bytes], T]:
    """Reads JSON as this model. Raises ValueError, or for deep nesting RecursionError."""
    return json.Decoder(kind, dec_hook=_read_checked).decode


# The same few tokens and ids come in every message, and are quicker looked up than checked again.
@functools.lru_cache(maxsize=512, typed=True)
def _read_checked(kind: Any, value: object) -> Any:
    return kind.read(value)


def _as_builtin(value: object) -> object:
    """Lets msgspec write subclasses of Python's numbers and text, such as numpy's."""
    for kind in (float, int, str):
        if isinstance(value, kind):
            return kind(value)
    raise NotImplementedError(f"{type(value).__name__} is no JSON")


# It leaves out the fields that have their default.
to_json = json.Encoder(enc_hook=_as_builtin).encode
