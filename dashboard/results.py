"""Messages from the result topic."""

import itertools
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, field

from ..protocol.fields import (
    AgentId,
    Count,
    Model,
    Name,
    Seconds,
    Text,
    check_depth,
    checked_ids,
    reader,
)
from ..protocol.messages import MAX_MESSAGE_BYTES
from ..protocol.status import MAX_REASON_LENGTH
from ..protocol.text import pack_ids, printable, unpack_ids
from ..protocol.turns import MAX_PARTS

_MAX_FIELDS = 256
_MAX_LEFT_OUT = 100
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
    reasons: dict[AgentId, Text] = field(default_factory=dict)
    tag: Text | None = None
    names: dict[AgentId, Name] = field(default_factory=dict)
    turn: Count | Annotated[tuple[Count, ...], Meta(max_length=MAX_PARTS)] | None = None

    def __post_init__(self) -> None:
        check_depth(self.average)
        if isinstance(self.absent, str):
            checked_ids(self.absent)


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
    # The name of its call, which `naming` gives.
    call: str = ""
    # In the first result after the dashboard has begun to listen: for how long it had listened.
    listened_s: float | None = None

    @property
    def key(self) -> tuple[float, int]:
        return self.time, self.number

    @property
    def kind(self) -> str:
        """Its operation. A summary's numbers must not pass for those of the result itself."""
        return f"summary of {self.operation}" if self.summarised else self.operation

    @property
    def series(self) -> tuple[str, str]:
        """What the results of one call have in common."""
        return self.kind, self.call

    @property
    def turn_parts(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", self.turn or "")))

    @property
    def charted(self) -> dict[str, float]:
        return dict(itertools.islice(self.fields.items(), _CHARTED_FIELDS))

    @property
    def who_is_missing(self) -> str:
        listed = "; ".join(map(str, self.left_out))
        return listed + f"; in all, agents {self.absent}" * (len(self.left_out) < self.missing)

    def for_page(self) -> dict[str, Any]:
        return self._asdict() | {
            "fields": self.charted,
            "left_out": self.left_out[:_SHOWN_LEFT_OUT],
        }


def read_message(payload: bytes) -> Message | None:
    if len(payload) > MAX_MESSAGE_BYTES:
        return None
    try:
        return reader(Message)(payload)
    except (ValueError, RecursionError):
        return None


def seen_result(message: Message, time: float, names: Mapping[int, str]) -> SeenResult:
    """`names` serve where the message was too long to have any."""
    absent = unpack_ids(ids) if isinstance(ids := message.absent, str) else sorted(set(ids))
    left_out = tuple(
        LeftOut(
            id,
            message.names.get(id) or names.get(id),
            printable(message.reasons.get(id, "reason unknown"), MAX_REASON_LENGTH),
        )
        for id in absent[:_MAX_LEFT_OUT]
    )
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
