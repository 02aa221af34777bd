"""Messages from the result topic, from a coordinator of any release."""

import sys
from collections.abc import Iterator
from typing import Annotated, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError

from ...protocol.fields import Count, Seconds
from ...protocol.messages import MAX_MESSAGE_BYTES
from ...protocol.specs import Operation
from ...protocol.text import printable

_MAX_FIELDS = 256
# The last second of the year 9999.
_MAX_TIME = 253_402_300_799


class _Message(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    number: Count
    average: JsonValue
    size: Count
    seconds: Seconds
    operation: Operation = "average"
    summarised: bool = False
    withheld: bool = False
    time: Annotated[float, Field(ge=0, le=_MAX_TIME)] | None = None


class SeenResult(NamedTuple):
    """`fields` has each number by its path, as in "rooms.0". A lone number has the path ""."""

    number: int
    time: float
    seconds: float
    size: int
    operation: Operation
    summarised: bool
    withheld: bool
    # A coordinator has published it on behalf of an earlier one, which may have done so too.
    is_second_hand: bool
    fields: dict[str, float]

    @property
    def averages(self) -> dict[str, float]:
        """No fields if they are sums, extremes or a summary, which must not pass for averages."""
        return self.fields if self.operation == "average" and not self.summarised else {}


def parse_result(payload: bytes, received_at: float) -> SeenResult | None:
    if len(payload) > MAX_MESSAGE_BYTES:
        return None
    try:
        message = _Message.model_validate_json(payload)
    except ValidationError:
        return None
    fields: dict[str, float] = {}
    for keys, number in _numbers(message.average, ()):
        if len(fields) == _MAX_FIELDS:
            break
        path = printable(".".join(keys))
        while path in fields:  # The key "a.b" is not the key "b" within "a".
            path += "'"
        fields[path] = number
    facts = message.model_dump(exclude={"average", "time"})
    facts["is_second_hand"] = message.time is None and "time" in message.model_fields_set
    return SeenResult(time=message.time or received_at, fields=fields, **facts)


def _numbers(value: JsonValue, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], float]]:
    if isinstance(value, dict):
        for key in sorted(value):
            yield from _numbers(value[key], (*keys, key))
    elif isinstance(value, list):
        for at, part in enumerate(value):
            yield from _numbers(part, (*keys, str(at)))
    elif isinstance(value, int | float) and abs(value) <= sys.float_info.max:
        yield keys, float(value)
