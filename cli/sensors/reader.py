"""From the text of a line or a message to what it says of each field."""

from typing import Any, NamedTuple

from ...protocol.errors import BadValueError
from .fields import Fields, document_of
from .flags import SensorFlags
from .origin import Origin
from .screen import Screen


class Said(NamedTuple):
    # By name: a value, or the `BadValueError` of why there is none.
    parts: dict[str, Any]
    # None unless the message has a time.
    age_s: float | None


class Reader:
    def __init__(self, flags: SensorFlags, missing: list[str] | None = None) -> None:
        self.fields = Fields(flags.field or ())
        self.is_topic_shared = bool(flags.where)
        self._origin = Origin(flags.where or (), flags.time_field)
        self._screen = Screen(self.fields, flags.range or (), missing or ())

    def read(self, text: str) -> Said | None:
        """None if it is another device's. Raises BadValueError if nothing in it can be used."""
        document = document_of(text)
        if not self._origin.is_ours(document):
            return None
        parts = self.fields.pick(document)
        age_s = self._origin.age_s(document)
        return Said(self._screen.apply(document, parts), age_s)

    def whole(self, text: str) -> Any:
        """The value of a text that must give every part."""
        said = self.read(text)
        assert said
        for part in said.parts.values():
            if isinstance(part, BadValueError):
                raise part
        return self.fields.joined(said.parts)
