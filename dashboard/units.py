"""`--unit`: what the numbers are measured in. It labels them, and converts nothing."""

import logging
from collections.abc import Sequence

from ..protocol.errors import InputError
from ..protocol.status import MAX_CALLS
from ..protocol.text import printable
from .results import SeenResult

logger = logging.getLogger("ringavg")

_MAX_LENGTH = 32


class Units:
    """Each is `NAME=UNIT` for a field or a call, or a `UNIT` for all other numbers.

    A name that no result has had may be misspelt, and the number that it means would pass for one
    of the others. So those have no unit until every name has been seen.
    """

    def __init__(self, given: Sequence[str]) -> None:
        self._by_name: dict[str, str] = {}
        for text in given:
            field, _, unit = text.rpartition("=")
            if not (text.isprintable() and 0 < len(unit) <= _MAX_LENGTH):
                raise InputError(
                    f"bad --unit '{printable(text, 60)}': write up to {_MAX_LENGTH} characters, "
                    "like °C or humidity=%"
                )
            if field in self._by_name:
                raise InputError("--unit is given twice; say which field has which, as FIELD=UNIT")
            self._by_name[field] = unit
        self._unseen = self._by_name.keys() - {""}
        self._results = 0

    def note(self, result: SeenResult) -> None:
        self._unseen -= {result.call, *result.fields}
        self._results += bool(result.fields)
        if result.fields and self._results == MAX_CALLS and self.problem:
            logger.warning("%s", self.problem)

    @property
    def problem(self) -> str | None:
        if not (self._unseen and self._results):
            return None
        names = ", ".join(sorted(self._unseen))
        effect = f", so none is labelled {self._by_name['']}" if "" in self._by_name else ""
        return f"no result has had a field or call named {names}{effect}; check --unit"

    @property
    def in_force(self) -> dict[str, str]:
        """By name. That of all other numbers has the name ""."""
        return {name: unit for name, unit in self._by_name.items() if name or not self._unseen}

    def of(self, call: str, field: str) -> str | None:
        units = self.in_force
        return next(
            (units[name] for name in (field, call) if name and name in units), units.get("")
        )
