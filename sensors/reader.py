"""From the text of a line or a message to what it says of each field."""

from typing import Any, NamedTuple

from ..protocol.errors import BadValueError
from ..settings.inputs import SensorSettings
from .fields import Fields, document_of
from .origin import Origin
from .screen import Screen


class Said(NamedTuple):
    # By name: a value, or the `BadValueError` of why there is none.
    parts: dict[str, Any]
    # None unless the message has a time.
    age_s: float | None


class Reader:
    def __init__(self, settings: SensorSettings) -> None:
        self.fields = Fields(settings.field)
        self.is_topic_shared = bool(settings.where)
        self._origin = Origin(settings.where, settings.time_field)
        is_device = bool(settings.every or settings.field)
        self._screen = Screen(self.fields, settings.range, settings.missing, is_device=is_device)

    def read(self, text: str) -> Said | None:
        """None if it is another device's. Raises BadValueError if it cannot be parsed."""
        document = document_of(text, is_all_used=not self.fields.paths)
        if not self._origin.is_ours(document):
            return None
        parts = self._screen.apply(self.fields.pick(document))
        try:
            return Said(parts, self._origin.age_s(document))
        except BadValueError as error:
            # A number of unknown age is no reading.
            undated = {n: p if isinstance(p, BadValueError) else error for n, p in parts.items()}
            return Said(undated, None)

    def whole(self, text: str) -> Any:
        """The value of a text that must give every part."""
        said = self.read(text)
        assert said
        for part in said.parts.values():
            if isinstance(part, BadValueError):
                raise part
        return self.fields.joined(said.parts)
