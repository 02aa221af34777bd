"""Text as rows of cells: comments, the choice of delimiter, and quoting."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from .cells import guess, is_number
from .model import Reading, Row, quote

_SAMPLE_LINES = 200
_SAMPLE_CHARS = 2000
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_COMMENT = re.compile(r"\s*(#+\s|#$|##+[^#]|//|```|[|+][-+|:= ]*--[-+|:= ]*$|-{3,}[-+| ]+-$)")
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.I)
_END = "\ufeff"


def split_rows(text: str, reading: Reading) -> tuple[list[Row], list[int]]:
    """Return the rows that are not blank, and the line on which each starts."""
    reading.check_size(text.count("\n") - 1)
    lines = text.split("\n")
    delimiter = _given_delimiter(reading)
    if declared := _DECLARED.fullmatch(lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    comments = {n: line for n, line in enumerate(lines) if _COMMENT.match(line)}
    for n in comments:
        lines[n] = ""
    filled = (line[:_SAMPLE_CHARS] for line in lines if line.strip())
    reading.delimiter = delimiter or _detect(list(islice(filled, _SAMPLE_LINES)), reading)
    _restore_header(lines, comments, reading.delimiter)
    if comments:
        reading.note(f"skipped comments on {reading.places([n + 1 for n in comments])}")
    reading.check_size(1, text.count(reading.delimiter) if reading.delimiter != " " else 1)
    return _read_rows(lines, reading)


def _given_delimiter(reading: Reading) -> str | None:
    given = reading.options.delimiter
    if given is None:
        return None
    delimiter = _SPELLED.get(given.lower(), given)
    if len(delimiter) != 1 or delimiter in '"\r\n\0.-' or delimiter.isalnum():
        raise reading.error(
            f"--delimiter {quote(given)} cannot separate numbers; give one mark such as ';', "
            "or the word tab or space"
        )
    return delimiter


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    return next(_reader([line[:_SAMPLE_CHARS]], delimiter), [])


def _detect(sample: list[str], reading: Reading) -> str:
    """Choose the delimiter that frees numbers on most lines; on a tie, the least usual in text.

    A tab also stands for "one column", since it never occurs inside a number.
    """

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_split(line, delimiter) for line in sample]
        clean = [row for row in rows if not any(c.endswith((",", ";", "|")) for c in row[:-1])]
        numeric = sum(any(map(is_number, row)) for row in clean)
        # Spaces also free the numbers in titles and in names like "Room 1", so they count less.
        if delimiter == " ":
            return (numeric + 1) // 2, -1
        return numeric, sum(len(row) > 1 for row in clean)

    best = max("\t;|, ", key=score)
    if best not in ";|" and not any("\t" in line.strip() for line in sample):
        for mark in "," if best == "," else ", ":
            if verdict := _inside_numbers(sample, mark, reading):
                return verdict
    return " " if best == "," and _has_spaced_numbers(sample, reading) else best


def _has_spaced_numbers(sample: list[str], reading: Reading) -> bool:
    """Whether lines are like "1,5 2,5", whose commas belong to their numbers."""
    rows = [line.split() for line in sample]
    body = [word for row in rows[1:] or rows for word in row]
    if min(map(len, rows)) < 2 or any(
        "," in w and (w[-1] == "," or not is_number(w)) for w in body
    ):
        return False
    if reading.options.decimal == "," or all(map(is_number, body)):
        return True
    if "," not in sample[0] and len(set(map(len, rows))) == 1:
        raise reading.error(
            f"{quote(sample[-1])} may split at its space or at its comma; pass --delimiter space "
            "or --delimiter ,"
        )
    return False


def _inside_numbers(sample: list[str], mark: str, reading: Reading) -> str | None:
    """Settle lines like "1,250", which are both one number and two; None if there are none."""
    decimal = reading.options.decimal
    numeric = [n for n, line in enumerate(sample) if any(map(is_number, _split(line, mark)))]
    whole = [n for n in numeric if guess(sample[n], decimal) is not None]
    # Titles may hold numbers, but every line from the first whole number on must be one.
    if not whole or whole != numeric[-len(whole) :] or len(whole) < len(numeric) / 2:
        return None
    body = [sample[n].strip() for n in whole]
    widths = {line.count(mark) + 1 for line in body}
    if widths == {1} and mark == " ":
        return "\t"
    if widths == {1} or (mark == "," and any(line.endswith(",") for line in body)):
        return None
    if len(whole) < len(numeric) and guess(sample[whole[0] - 1].replace(mark, "")) is not None:
        return None
    above = sample[whole[0] - 1] if whole[0] else ""
    names = len(_split(above, mark))
    if names >= max(widths) and (", " not in above if mark == "," else widths == {names}):
        if mark == " ":
            reading.note(f"read {quote(body[0])} as columns; for one number, pass --delimiter tab")
        return mark
    if decimal or names == 1 or (len(widths) > 1 and (not names or mark == " ")):
        return "\t"
    padded = re.search(f"{mark}0\\d", body[0])
    if len(sample) == 1 and not padded and (mark == " " or min(widths) > 2):
        return mark
    example = next(line for line in body if mark in line)
    flag = "--delimiter ," if mark == "," else "--delimiter space"
    one = "--decimal , for a decimal comma or " if mark == "," else ""
    raise reading.error(
        f"{quote(example)} may be one number or several; pass {flag} for columns, "
        f"{one}--decimal . for thousands"
    )


def _restore_header(lines: list[str], comments: dict[int, str], delimiter: str) -> None:
    """Take back a header that was written as a comment, as numpy and gnuplot users do."""
    first = next((n for n, line in enumerate(lines) if line.strip()), 0)
    if not comments.get(first - 1, "").startswith("#"):
        return
    header = comments[first - 1].lstrip("# ")
    names, cells = _split(header, delimiter), _split(lines[first], delimiter)
    words = not any(is_number(name) or ":" in name for name in names)
    if words and len(names) == len(cells) > 1 and any(map(is_number, cells)):
        lines[first - 1] = header
        del comments[first - 1]


def _read_rows(lines: list[str], reading: Reading) -> tuple[list[Row], list[int]]:
    rows: list[Row] = []
    starts: list[int] = []
    joined: list[int] = []
    start = 1
    # csv accepts a quote that is never closed; a last line of our own shows if one swallowed it.
    ended = (line + "\n" for line in chain(lines, [_END]))
    reader = _reader(ended, reading.delimiter or "\t")
    try:
        for cells in reader:
            end: int = reader.line_num  # type: ignore[attr-defined]
            if end > len(lines):
                break
            if end > start:
                joined.append(start)
            # A lone "" is how CSV writers tell a missing value from a blank line.
            if "".join(cells).strip() or lines[start - 1] == '""':
                rows.append(tuple(cells))
                starts.append(start)
            start = end + 1
    except csv.Error:
        raise reading.error(
            "a cell is too long; close its quote, or name the delimiter with --delimiter", start
        ) from None
    if start <= len(lines):
        raise reading.error("a quote is opened and never closed; close or remove it", start)
    if joined:
        reading.note(f"a quoted cell runs on into the next line on {reading.places(joined)}")
    return rows, starts
