"""Text as rows of cells: comments, the choice of delimiter, and quoting."""

import csv
import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from .cells import has_number, is_number, parse
from .model import MAX_CELLS, NEAR_TOP_ROWS, SAMPLE_ROWS, SHARED_CELLS, Reading, Row, bare, quote

_SAMPLE_CHARS = 2000
_COMMENT = re.compile(
    r"\s*(#+\s|#\d+[.)]\s|#$|##+[^#]|//|```|[|+][-+|:= ]*--[-+|:= ]*$|-{3,}[-+| ]+-$)"
)
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.I)
_QUOTED = re.compile(r'"[^"]*"')
_DELIMITERS = "\t;|, "
_END = "\ufeff"


def split_rows(lines: list[str], reading: Reading) -> tuple[list[Row], list[int]]:
    """Return the rows that are not blank, and the line on which each starts. Empties `lines`."""
    delimiter, header = reading.options.delimiter, reading.options.header_line
    if declared := _DECLARED.fullmatch(lines[0]):
        delimiter, lines[0] = delimiter or declared[1], ""
    if header and header <= len(lines):
        lines[:header] = [""] * (header - 1) + [_unmarked(lines[header - 1])]
    comments = {n: line for n, line in enumerate(lines) if _COMMENT.match(line)}
    for n in comments:
        lines[n] = ""
    reading.delimiter = delimiter = delimiter or _detect(_sample(lines, reading), reading)
    if header is None:
        _restore_header(lines, comments, reading)
    reading.top = [line[:_SAMPLE_CHARS] for line in lines[:NEAR_TOP_ROWS]]
    if comments:
        reading.note(f"skipped comments on {reading.places([n + 1 for n in comments])}")
    if sum(map(len, lines)) + len(lines) > MAX_CELLS:
        unquoted = (_QUOTED.sub("x", line) if '"' in line else line for line in lines if line)
        counts = (len(s.split()) if delimiter == " " else s.count(delimiter) + 1 for s in unquoted)
        # The header's cells do not count.
        reading.check_size(1, sum(islice(counts, len(lines) > 2, None)))
    return _read_rows(lines, reading)


def _unmarked(line: str) -> str:
    return re.sub(r"^ *(#+(?=\s)|##+|//)", lambda mark: " " * len(mark[0]), line)


def _sample(lines: list[str], reading: Reading) -> list[str]:
    """The lines that decide the delimiter: from the header on, if a preamble can be told."""
    top = list(islice((line[:_SAMPLE_CHARS] for line in lines if line.strip()), NEAR_TOP_ROWS))
    wanted = reading.wanted()
    # A legend may hold the names too, but only between spaces.
    holders = [n for n, line in enumerate(top[:-1]) if wanted and _holds(line, wanted)]
    start = min(holders, key=lambda n: not _holds(top[n], wanted, _DELIMITERS[:-1]), default=0)
    top = top[start : start + SAMPLE_ROWS]
    # Bare numbers suit every delimiter, so numbers in a preamble above them would decide.
    words = [n for n, line in enumerate(top) if not is_number(line)]
    frees = [any(has_number(_split(top[n], d)) for d in _DELIMITERS[:-1]) for n in words]
    is_list = any(frees) and not frees[-1] and len(words) - 1 == words[-1] < len(top) - 2
    return top[words[-1] :] if is_list else top


def _holds(line: str, wanted: set[str], delimiters: str = _DELIMITERS) -> bool:
    return any(wanted <= set(map(bare, _split(line, delimiter))) for delimiter in delimiters)


def _reader(lines: Iterable[str], delimiter: str) -> Any:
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
        numeric = sum(map(has_number, clean))
        # Spaces also free the numbers in titles and in names like "Room 1", so they count less.
        if delimiter == " ":
            return (numeric + 1) // 2, -1
        return numeric, sum(len(row) > 1 for row in clean)

    best = max(_DELIMITERS, key=score)
    if best not in ";|" and not any("\t" in line.strip() for line in sample):
        for mark in "," if best == "," else ", ":
            if verdict := _inside_numbers(sample, mark, reading):
                return verdict
    return " " if best == "," and _has_spaced_numbers(sample, reading) else best


def _has_spaced_numbers(sample: list[str], reading: Reading) -> bool:
    """Whether lines are like "1,5 2,5", whose commas belong to their numbers."""
    rows = [line.split() for line in sample]
    body = [word for row in rows[1:] or rows for word in row]
    has_loose_comma = any("," in w and (w[-1] == "," or not is_number(w)) for w in body)
    if min(map(len, rows)) < 2 or has_loose_comma:
        return False
    if reading.options.decimal == "," or all(map(is_number, body)):
        return True
    if "," not in sample[0] and len(set(map(len, rows))) == 1:
        cure = "pass --delimiter space or --delimiter ,"
        raise reading.error(f"{quote(sample[-1])} may split at its space or at its comma; {cure}")
    return False


def _inside_numbers(sample: list[str], mark: str, reading: Reading) -> str | None:
    """Settle lines like "1,250", which are both one number and two; None if there are none."""
    decimal = reading.options.decimal
    numeric = [n for n, line in enumerate(sample) if has_number(_split(line, mark))]
    whole = [n for n in numeric if any(parse(sample[n], d) is not None for d in decimal or ".,")]
    # Titles may hold numbers, but every line from the first whole number on must be one.
    if not whole or whole != numeric[-len(whole) :] or len(whole) < len(numeric) / 2:
        return None
    body = [sample[n].strip() for n in whole]
    widths = {line.count(mark) + 1 for line in body}
    if widths == {1} or (mark == "," and any(line.endswith(",") for line in body)):
        return "\t" if mark == " " else None
    if len(whole) < len(numeric) and is_number(sample[whole[0] - 1].replace(mark, "")):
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
    fitting = {parse(example, d): d for d in ",." if all(parse(s, d) is not None for s in body)}
    ways = [f"--delimiter {'space' if mark == ' ' else mark} for columns"]
    ways += [f"--decimal {d} to read it as {value:.15g}" for value, d in fitting.items()]
    raise reading.error(f"{quote(example)} may be one number or several; pass {', or '.join(ways)}")


def _restore_header(lines: list[str], comments: dict[int, str], reading: Reading) -> None:
    """Take back a header that was written as a comment, as numpy and gnuplot users do."""
    first = next((n for n, line in enumerate(lines) if line.strip()), 0)
    delimiter, wanted = reading.delimiter or "\t", reading.wanted()
    cells = _split(lines[first], delimiter)
    for n in [n for n in comments if n < first and has_number(cells)][:-NEAR_TOP_ROWS:-1]:
        names = _split(header := _unmarked(comments[n]), delimiter)
        is_next = n == first - 1 and comments[n].startswith("#") and len(names) > 1
        words = is_next and not any(is_number(name) or ":" in name for name in names)
        if len(names) == len(cells) and (words or (wanted and _holds(header, wanted))):
            lines[n] = header
            del comments[n]
            return


def _read_rows(lines: list[str], reading: Reading) -> tuple[list[Row], list[int]]:
    rows: list[Row] = []
    starts: list[int] = []
    joined: list[int] = []
    start, shared = 1, lru_cache(SHARED_CELLS)(str)
    # csv accepts a quote that is never closed; a last line of our own shows if one swallowed it.
    reader = _reader((line + "\n" for line in chain(lines, [_END])), reading.delimiter or "\t")
    try:
        for cells in reader:
            if (end := reader.line_num) > len(lines):
                break
            if end > start:
                joined.append(start)
            # A lone "" is how CSV writers tell a missing value from a blank line.
            if "".join(cells).strip() or lines[start - 1] == '""':
                rows.append(tuple(map(shared, cells)))
                starts.append(start)
            start = end + 1
    except csv.Error:
        raise reading.error("a cell is too long; close its quote, or split it", start) from None
    if start <= len(lines):
        raise reading.error("a quote is opened and never closed; close or remove it", start)
    if joined:
        reading.note(f"a quoted cell runs on into the next line on {reading.places(joined)}")
    lines.clear()
    return rows, starts
