"""`--where` and `--time-field`: which device a message is from, and when it was made."""

import logging
import time
from collections.abc import Sequence
from datetime import datetime

from ..protocol.errors import BadValueError, InputError
from ..protocol.text import printable
from .fields import ABSENT, as_number, as_text, find, suggestion

logger = logging.getLogger("ringavg")

# As seconds this would be the year 5138, and as milliseconds it is 1973.
_MILLISECONDS_FROM = 1e11
_MAX_AHEAD_S = 60


class Origin:
    def __init__(self, where: Sequence[str], time_field: str | None) -> None:
        self._wanted = [_condition(text) for text in where]
        self._time_field = time_field
        self._has_logged = False
        if time_field is not None and not (time_field and time_field.isprintable()):
            raise InputError("bad --time-field: write it like last_seen or params.ts")

    def is_ours(self, document: object) -> bool:
        for path, wanted in self._wanted:
            found = find(document, path)
            if found is ABSENT or not _is_same(found, wanted):
                if not self._has_logged:  # Once, so that a mistyped --where shows.
                    has = f"no {path}" if found is ABSENT else f"{path}={as_text(found)}"
                    logger.info("passing over other messages, as one with %s", printable(has, 100))
                self._has_logged = True
                return False
        return True

    def age_s(self, document: object) -> float | None:
        """None if messages carry no time. Raises BadValueError if this one's is of no use."""
        if (path := self._time_field) is None:
            return None
        if (found := find(document, path)) is ABSENT:
            raise BadValueError("its --time-field is missing", f": {path}{suggestion(document)}")
        now, shown = time.time(), f": {path} is {printable(as_text(found), 60)}"
        try:
            age_s = now - _seconds_since_1970(found, now)
        except (ValueError, TypeError, OverflowError, OSError):
            cure = "; it takes ISO 8601, or seconds or milliseconds since 1970"
            raise BadValueError("its --time-field holds no time", shown + cure) from None
        if age_s < -_MAX_AHEAD_S:
            cure = f", {-age_s:,.0f} s from now; check both clocks and their time zones"
            raise BadValueError("its --time-field is in the future", shown + cure)
        return age_s


def _condition(text: str) -> tuple[str, str]:
    path, equals, value = text.partition("=")
    if not (path and equals and text.isprintable()):
        raise InputError(f"bad --where '{printable(text, 60)}': write it like channel=2 or id=A7")
    return path, value


def _is_same(found: object, wanted: str) -> bool:
    """Text must match to the letter, since the ids "01" and "1" may be two devices."""
    return as_text(found) == wanted or (type(found) in (int, float) and found == as_number(wanted))


def _seconds_since_1970(found: object, now: float) -> float:
    if not isinstance(found, bool) and (number := as_number(found)) is not None:
        return number / 1000 if number >= _MILLISECONDS_FROM else float(number)
    moment = datetime.fromisoformat(found)  # type: ignore[arg-type]
    # With no zone it is local time, in which one hour of the year comes twice.
    both = (moment.replace(fold=fold).timestamp() for fold in (0, 1))
    return min(both, key=lambda seconds: abs(seconds - now))
