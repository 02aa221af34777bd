"""`/history.csv`: a row for each number of each result, so that all rings have the same columns."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from .results import SeenResult

# The mark at the start tells a spreadsheet that the text is UTF-8.
HEADER = "\ufefftime,number,turn,operation,field,value,agents,missing,left_out,seconds,call\r\n"

# What a spreadsheet leaves alone starts with a letter, and is no truth value and no date.
_PLAIN = re.compile(
    r"(?!(true|false)\s*$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d)[^\W\d]",
    re.I,
)
# Where the decimal mark is a comma, a spreadsheet begins a new cell at each semicolon.
_BEFORE_FORMULA = re.compile(r"""(?<=;)(?=[\s"]*[-+=@])""")


def _as_text(text: str) -> str:
    guarded = _BEFORE_FORMULA.sub("'", text)
    return guarded if not text or _PLAIN.match(text) else f"'{guarded}"


def _rows(result: SeenResult) -> Iterator[tuple[object, ...]]:
    time = datetime.fromtimestamp(result.time, UTC).isoformat(timespec="milliseconds")
    turn = result.turn or ""
    opening = (
        time.replace("+00:00", "Z"),
        result.number,
        turn if turn.isdigit() else _as_text(turn),
        result.kind,
    )
    closing = (result.size, result.missing, _as_text(result.who_is_missing), result.seconds)
    # A private result has a row too, with no value.
    for field in result.fields or [""]:
        yield *opening, _as_text(field), result.fields.get(field), *closing, _as_text(result.call)


def as_csv(results: Iterable[SeenResult]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(row for result in results for row in _rows(result))
    return text.getvalue()
