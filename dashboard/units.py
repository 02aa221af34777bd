"""`--unit`: what the numbers are measured in. It labels them, and converts nothing."""

from collections.abc import Sequence

from ..protocol.errors import InputError
from ..protocol.text import printable

_MAX_LENGTH = 32


class Units:
    """Each is `FIELD=UNIT`, or a `UNIT` for all other fields."""

    def __init__(self, given: Sequence[str]) -> None:
        self._by_field: dict[str, str] = {}
        for text in given:
            field, _, unit = text.rpartition("=")
            if not (text.isprintable() and 0 < len(unit) <= _MAX_LENGTH):
                raise InputError(
                    f"bad --unit '{printable(text, 60)}': write up to {_MAX_LENGTH} characters, "
                    "like °C or humidity=%"
                )
            if field in self._by_field:
                raise InputError("--unit is given twice; say which field has which, as FIELD=UNIT")
            self._by_field[field] = unit

    def of(self, field: str) -> str | None:
        return self._by_field.get(field, self._by_field.get(""))
