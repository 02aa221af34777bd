"""Which of the first rows is the header, and where the data start.

Most rows of a table have one shape: one width, and numbers in the same columns. The header is a row
of words above the first of them. If there are several, all but one must plainly be titles or units.
"""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple, Self

from .cells import has_number, is_missing, is_number, is_unit, is_value
from .model import Cell, Reading, Row, Rows, fold

# Campbell's loggers write these under the names, as they do units.
_LOGGER_WORDS = {"TS", "RN", "Avg", "Min", "Max", "Smp", "Tot"}
_DETAIL = re.compile(r"[^\W\d].*(:.*[^: ]|\d{4}-\d\d-\d\d.*) *")
_SENTENCE = re.compile(r" (by|of|the|for|per|and|with|at|in)\b|[:,] |^[A-Z][a-z]+( [a-z]+){2,}$")
_YEAR = re.compile(r"(1[5-9]|2[0-4])\d\d")


def width(row: Row) -> int:
    """The length of a row without its empty end."""
    return next((n for n in range(len(row), 0, -1) if row[n - 1] != ""), 0)


def mentions_number(row: Row) -> bool:
    """Whether it would be a row of numbers with another delimiter."""
    return has_number(re.split(r"[\s,;|]", " ".join(map(str, row))))


class Shape(NamedTuple):
    width: int
    number_columns: tuple[int, ...]

    @classmethod
    def of(cls, row: Row) -> Self:
        return cls(width(row), tuple(islice((i for i, c in enumerate(row) if is_number(c)), 50)))

    def cells(self, row: Row) -> list[Cell]:
        return [row[i] if i < len(row) else "" for i in self.number_columns]

    def words(self, row: Row) -> set[Cell]:
        """The words that a row has where the table has numbers."""
        return {cell for cell in self.cells(row) if not is_value(cell)}

    def is_named_by(self, row: Row) -> bool:
        return bool(self.words(row)) and not has_number(row) and not width(row) == 1 < self.width


def find_header(rows: Rows, reading: Reading) -> tuple[int, int]:
    """Return the line of the header, or 0 if there is none, and the line where the data start."""
    given = reading.options.header_line
    asked = [given] if given else [n for n in rows if _is_asked(n, rows, reading)]
    data = {n: row for n, row in rows.items() if n > min(asked, default=0) and has_number(row)}
    if given == 0 or not data:
        return (header := min(rows, default=0) if given != 0 else 0), header + 1
    data = {n: row for n, row in data.items() if not str(row[0]).endswith(":")} or data
    shapes = Counter(map(Shape.of, data.values()))
    shape = max(shapes, key=lambda s: (shapes[s], len(s.number_columns), -s.width))
    first = next(n for n, row in data.items() if width(row) == shape.width and not shape.words(row))
    named = [n for n, row in rows.items() if shape.is_named_by(row)]
    if is_spaced := reading.delimiter == " ":
        named = [n for n in named if len(rows[n]) == shape.width and _lines_up(n, first, reading)]
    asked = [n for n in asked if n < first]
    header = _choose(asked or [n for n in named if n < first], rows, shape, reading)
    if is_spaced and header and not given and not _lines_up(header, first, reading):
        cure = f"--skip-lines {header} and give columns by position, or --header-line {header}"
        raise reading.doubt(rows[header], "a title or the header", f"pass {cure}", header)
    if not asked and _has_numbers_for_names(data, first, header, reading):
        return first, first + 1
    skipped = Counter(Shape.of(row) for n, row in data.items() if n < header)
    if any(count > 1 and (asked or other.width > 2) for other, count in skipped.items()):
        cure = f"pass --header-line {header} to skip the first"
        raise reading.doubt(
            rows[header], "the header of the only table or of a second", cure, header
        )
    between = {n: row for n, row in rows.items() if header < n < first}
    start = next((n for n in between if _is_data(n, between, header, shape, reading)), first)
    for n in (n for n in named if start <= n < max(data) and rows[n] != rows.get(header)):
        # Amid the data, one word like "offline" is refused later, as a bad cell.
        if not given and (
            n < first or len(shape.words(rows[n])) > 1 or header == 0 < shape.width - 1
        ):
            cure = f"pass --header-line {n} for the first, or --header-line {header} for the second"
            raise reading.doubt(rows[n], "the header, or a row below it", cure, n)
    return header, start


def _is_asked(line: int, rows: Rows, reading: Reading) -> bool:
    """Whether the line has a name that is asked for, with a number below it."""
    columns = (i for i, cell in enumerate(rows[line]) if fold(cell) in reading.wanted)
    below = (row[i : i + 1] for i in columns for n, row in rows.items() if n > line)
    return bool(reading.wanted) and any(map(has_number, below))


def _lines_up(line: int, first: int, reading: Reading) -> bool:
    """Between spaces, a title or names like "air temp" may have as many words as the columns."""
    text, row = (reading.top.get(n, "").expandtabs() for n in (line, first))
    names, cells = ([{*range(*w.span())} for w in re.finditer(r"\S+", s)] for s in (text, row))
    below = [[i for i, cell in enumerate(cells) if cell & name] for name in names[:50]]
    is_askew = any(under and i not in under for i, under in enumerate(below))
    is_uneven = re.search(r"\S \S", text) and "  " in text.strip()
    return '"' in text or not (_SENTENCE.search(text.strip()) or (is_uneven and is_askew))


def _choose(lines: list[int], rows: Rows, shape: Shape, reading: Reading) -> int:
    """Go up from the data, past units, and stop below the first title."""
    header = max(lines, default=0)
    for line in reversed(lines[:-1]):
        upper, lower = rows[line], rows[header]
        is_apart = not (line + 1 in rows and header - 1 in rows) and header + 1 in rows
        has_fewer = sum(map(bool, upper[1:])) < sum(map(bool, lower[1:]))
        is_title = reading.wanted or has_fewer or _DETAIL.fullmatch(" ".join(map(str, upper)))
        if is_apart or (is_title and not _are_units(lower, shape, reading)):
            break
        header = line
    return header


def _are_units(row: Row, shape: Shape, reading: Reading) -> bool:
    # Between spaces, a column without a unit leaves no empty cell.
    cells = [
        c for c in (row if reading.delimiter == " " else shape.cells(row)) if c not in ("", "-")
    ]
    known = sum(is_unit(cell) or cell in _LOGGER_WORDS for cell in cells)
    return 2 * known >= len(cells) and not has_number(row) if cells else set(row) == {"", "-"}


def _is_data(line: int, rows: Rows, header: int, shape: Shape, reading: Reading) -> bool:
    """Judge one of the rows that are below any header, and above the first of the usual shape."""
    row, words = rows[line], shape.words(rows[line])
    if header:
        are_other_units = reading.options.header_line and len(words) > 1 and not has_number(row)
        return not (are_other_units or _are_units(row, shape, reading))
    is_title = not has_number(row) and (words or width(row) < shape.width)
    if is_title and not (line + 1 in rows and mentions_number(row)):
        return False
    is_whole = len(row) >= shape.width and not str(row[0]).endswith(":")
    if is_whole and all(is_number(cell) or is_missing(cell) for cell in shape.cells(row)):
        return True
    cure = f"pass --header-line {line}, --skip-lines {max(rows)} or --header-line 0"
    raise reading.doubt(row, "the header, a title or data", cure, line)


def _has_numbers_for_names(data: Rows, line: int, header: int, reading: Reading) -> bool:
    """Several years, and pandas' ",0,1,2", are names. Another first row may stand out as much."""

    def years(row: Row) -> set[Cell]:
        numbers = set(filter(is_number, row[1:]))
        return numbers if all(_YEAR.fullmatch(str(cell)) for cell in numbers) else set()

    row, *rest = (row for n, row in data.items() if n >= line)
    own_years = set() if any(map(years, rest)) else years(row)
    is_indexed = row[0] == "" and [str(c) for c in row[1:]] == [*map(str, range(len(row) - 1))]
    if rest and not header and (is_indexed or len(own_years) > 1):
        return True
    is_labelled = str(row[0])[:1].isalpha() and all(str(r[0])[:1].isdigit() for r in rest)
    if rest and (len(own_years) > 1 or (not header and (own_years or is_labelled))):
        cure = f"pass --header-line {line} or --header-line {header}"
        raise reading.doubt(row, "the header or data", cure, line)
    return False
