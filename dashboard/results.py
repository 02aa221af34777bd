"""Messages from the result topic."""

import itertools
import sys
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, field

from ..protocol.fields import (
    AgentId,
    Count,
    Model,
    Name,
    Seconds,
    check_depth,
    checked_ids,
    reader,
)
from ..protocol.messages import MAX_MESSAGE_BYTES
from ..protocol.text import pack_ids, printable, unpack_ids
from ..protocol.turns import MAX_PARTS

# The operations that stand for a whole building, and so go to Prometheus and Home Assistant.
TYPICAL = ("average", "median")

_MAX_FIELDS = 256
_CHARTED_FIELDS = 6
_SHOWN_LEFT_OUT = 8
# The last second of the year 9999.
_MAX_TIME = 253_402_300_799


class Message(Model):
    number: Count
    average: Any
    size: Count
    seconds: Seconds
    operation: Annotated[str, Meta(pattern=r"\A[a-z][a-z_ ]{0,31}\Z")] = "average"
    summarised: bool = False
    withheld: bool = False
    time: Annotated[float, Meta(ge=0, le=_MAX_TIME)] | None = None
    # Ids are packed in a message that would otherwise be too long.
    absent: list[AgentId] | str = ""
    late: list[AgentId] | str = ""
    names: dict[AgentId, Name] = field(default_factory=dict)
    turn: Count | Annotated[tuple[Count, ...], Meta(max_length=MAX_PARTS)] | None = None

    def __post_init__(self) -> None:
        check_depth(self.average)
        for ids in (self.absent, self.late):
            if isinstance(ids, str):
                checked_ids(ids)

    @property
    def absent_ids(self) -> list[int]:
        return _listed(self.absent)

    @property
    def late_ids(self) -> set[int]:
        return set(_listed(self.late))


def _listed(ids: list[int] | str) -> list[int]:
    return list(unpack_ids(ids)) if isinstance(ids, str) else sorted(set(ids))


class LeftOut(NamedTuple):
    id: int
    name: str | None
    why: str

    def __str__(self) -> str:
        return f"agent {self.id}{f' ({self.name})' if self.name else ''}: {self.why}"


class SeenResult(NamedTuple):
    """`fields` has each number by its path, as in "rooms.0". A lone number has the path ""."""

    time: float
    number: int
    turn: str | None
    operation: str
    summarised: bool
    withheld: bool
    seconds: float
    size: int
    # How many agents it lacks, their packed ids, and the first of them in full.
    missing: int
    absent: str
    left_out: tuple[LeftOut, ...]
    fields: dict[str, float]

    @property
    def key(self) -> tuple[float, int]:
        return self.time, self.number

    @property
    def typical(self) -> dict[str, float]:
        """No fields if they are sums, extremes or a summary, which must not pass for averages."""
        return self.fields if self.operation in TYPICAL and not self.summarised else {}

    @property
    def charted(self) -> dict[str, float]:
        return dict(itertools.islice(self.fields.items(), _CHARTED_FIELDS))

    @property
    def who_is_missing(self) -> str:
        listed = "; ".join(map(str, self.left_out))
        return listed + f"; in all, agents {self.absent}" * (len(self.left_out) < self.missing)

    def for_page(self) -> dict[str, Any]:
        shown = self._asdict() | {
            "fields": self.charted,
            "left_out": self.left_out[:_SHOWN_LEFT_OUT],
        }
        del shown["absent"]
        return shown


def read_message(payload: bytes) -> Message | None:
    if len(payload) > MAX_MESSAGE_BYTES:
        return None
    try:
        return reader(Message)(payload)
    except (ValueError, RecursionError):
        return None


def seen_result(
    message: Message, time: float, absent: list[int], left_out: tuple[LeftOut, ...]
) -> SeenResult:
    fields: dict[str, float] = {}
    for keys, number in itertools.islice(_numbers(message.average, ()), _MAX_FIELDS):
        path = printable(".".join(keys))
        while path in fields:  # The key "a.b" is not the key "b" within "a".
            path += "'"
        fields[path] = number
    return SeenResult(
        time=time,
        number=message.number,
        turn=None if message.turn is None else str(message.turn),
        operation=message.operation,
        summarised=message.summarised,
        withheld=message.withheld,
        seconds=message.seconds,
        size=message.size,
        missing=len(absent),
        absent=pack_ids(absent),
        left_out=left_out,
        fields=fields,
    )


def _numbers(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], float]]:
    if isinstance(value, dict):
        for key in sorted(value):
            yield from _numbers(value[key], (*keys, key))
    elif isinstance(value, list):
        for at, part in enumerate(value):
            yield from _numbers(part, (*keys, str(at)))
    elif isinstance(value, int | float) and abs(value) <= sys.float_info.max:
        yield keys, float(value)
