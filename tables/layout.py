"""Finds the table among the rows of a text or worksheet, and accounts for every other row.

Most rows of a table have one shape: one width, and numbers in the same columns. The header is a row
of words above the first of them. If there are several, all but one must plainly be titles or units.
"""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import dropwhile, islice, takewhile
from statistics import mode

from .cells import has_number, is_missing, is_number, is_unit, is_value, masked
from .model import TOP_ROWS, Cell, Reading, Row, Rows, Table, fold, quote, tabulate
from .rows import DELETE_OR_KEEP, SUMMARY

# Campbell's loggers write these under the names, as they do units.
_LOGGER_WORDS = {"TS", "RN", "Avg", "Min", "Max", "Smp", "Tot"}
# Such as "Site: North" and "Exported 2024-01-05".
_DETAIL = re.compile(r"[^\W\d].*(:.*[^: ]|\d{4}-\d\d-\d\d.*) *")
_SENTENCE = re.compile(r" (by|of|the|for|per|and|with|at|in)\b|[:,] |^[A-Z][a-z]+( [a-z]+){2,}$")
_YEAR = re.compile(r"(1[5-9]|2[0-4])\d\d")
# "Source: ...", "(3 rows)", "* estimated", or three words.
_PHRASE = re.compile(r"[^\W\d][\w ]*:( |$)|\(\d+ rows?\b|\*|(?>.*?\b[^\W\d]{2,}\b){3}")


def arrange(rows: Rows, reading: Reading) -> Table:
    """Find the table among the rows, and take all others out of them."""
    options, given = reading.options, reading.options.header_line
    if given and given not in rows:
        raise reading.error("is blank or past the end; name the header's with --header-line", given)
    top = {n: tuple(masked(rows[n], options.missing)) for n in islice(rows, TOP_ROWS)}
    header, start = _find_header(top, reading)
    head = rows.pop(header, ())
    _skip(rows, [n for n in top if n < (header or start)], "above the table", reading)
    _skip(rows, [n for n in top if (header or start) < n < start], "as units", reading)
    _skip(rows, [n for n, row in rows.items() if row == head], "as a repeated header", reading)
    if not rows:
        raise reading.error("has no rows of numbers; add some")
    line, row = next(iter(rows.items()))
    _skip(rows, _footnotes(rows, row, reading), "below the table", reading)
    if not header and len(rows) == 1 and is_value(row[0]) and not options.column:
        reading.unit = f"{reading.places(line)}, item"
        return Table([""], [row[: _width(row)]], range(1, _width(row) + 1))
    if given is None and not header and _width(row) > 1:
        cure = f"if it names the columns, pass --header-line {line}"
        reading.note(f"found no header, so took {reading.places(line)} as data; {cure}")
    if given is None and _width(head) == 1:
        reading.note(f"took {quote(*head)} on {reading.places(header)} for the header")
    if reading.delimiter:  # A worksheet's cells cannot slip sideways.
        _check_widths(rows, head, header, reading)
    return tabulate(head, rows.values(), list(rows), reading)


def _skip(rows: Rows, lines: list[int], why: str, reading: Reading) -> None:
    if skipped := [rows.pop(line) for line in lines]:
        reading.note(f"skipped {reading.places(*lines)} {why}: {quote(*skipped[0])}")


def _footnotes(rows: Rows, first: Row, reading: Reading) -> list[int]:
    """The last lines, from one that is a phrase or is set apart, if none is like a row of data."""
    is_spaced, as_is = reading.delimiter == " ", reading.options.as_is

    def is_phrase(row: Row) -> bool:
        return bool(_PHRASE.match(" ".join(map(str, row if is_spaced else row[:1]))))

    def is_text(line: int) -> bool:
        if not has_number(row := rows[line]):
            return is_phrase(row) or not _mentions_number(row)
        has_the_numbers = set(_shape(first)[1]) <= set(_shape(row)[1])
        return is_phrase(row) and len(row) != len(first) and not (has_the_numbers or as_is)

    def may_be_data(line: int) -> bool:
        is_lone = _width(row := rows[line]) == 1 or is_spaced
        if line - 1 in rows:
            return has_number(row) or not (is_lone and is_phrase(row))
        return not (is_phrase(row) or (is_lone and len(first) > 1))

    tail = list(takewhile(is_text, islice(reversed(rows), len(rows) - 1)))
    footnotes = list(dropwhile(may_be_data, reversed(tail)))
    line, last = next(islice(reversed(rows.items()), len(footnotes), None))
    is_dated = re.search(r": |\b(19|20)\d\d$", " ".join(map(str, last)).strip())
    is_signed = is_phrase(last) and not is_phrase(first) and (is_dated or line - 1 not in rows)
    is_renamed = _has_odd_label(last, (row for n, row in rows.items() if n < line))
    is_doubtful = last is not first and (is_signed or is_renamed or has_number(first[len(last) :]))
    if is_doubtful and has_number(last) and not (as_is or SUMMARY.fullmatch(str(last[0]))):
        raise reading.doubt(last, "a footnote or data", DELETE_OR_KEEP, line)
    return footnotes


def _check_widths(rows: Rows, head: Row, header: int, reading: Reading) -> None:
    """A cell too many, or between spaces too few, shifts the rest, unless only words differ."""

    def places(row: Row) -> tuple[int, ...]:
        cells = takewhile(lambda cell: not re.match("#( |$)", str(cell)), row)
        return tuple(i for i, cell in enumerate(cells) if cell != "" and is_value(cell))

    top = list(islice(rows.values(), TOP_ROWS))
    count = len(head) or mode(map(len, top))
    long = [n for n, row in rows.items() if len(row) > count and any(row[_width(head) or count :])]
    short = [n for n, row in rows.items() if len(row) < count and reading.delimiter == " "]
    usual = {places(row) for row in top if len(row) == count} if long or short else set()
    for line in sorted(long + short):
        if places(row := rows[line]) not in usual and not SUMMARY.fullmatch(str(row[0])):
            cure = "quote any cell that holds the delimiter, and write NA for a gap"
            cure += f", or if line {header} is no header, pass --skip-lines {header}" * bool(header)
            raise reading.error(f"has {_width(row)} cells in a table of {count}; {cure}", line)
        rows[line] = row[:count]
    if long:
        reading.note(f"left out the words after the last column on {reading.places(*long)}")


def _find_header(rows: Rows, reading: Reading) -> tuple[int, int]:
    """Return the line of the header, or 0 if there is none, and the line where the data start."""
    if (given := reading.options.header_line) == 0 or not rows:
        return 0, 0
    asked = [given] if given else [n for n in rows if _has_asked_name(n, rows, reading)]
    data = {n: row for n, row in rows.items() if n > min(asked, default=0) and has_number(row)}
    if not data:
        return min(rows), min(rows) + 1
    without_details = {n: row for n, row in data.items() if not str(row[0]).endswith(":")}
    return _HeaderSearch(rows, without_details or data, reading).run(asked)


def _has_asked_name(line: int, rows: Rows, reading: Reading) -> bool:
    """It counts only with a number below it, so that a row's label is not taken for it."""
    columns = (i for i, cell in enumerate(rows[line]) if fold(cell) in reading.wanted)
    below = (row[i : i + 1] for i in columns for n, row in rows.items() if n > line)
    return bool(reading.wanted) and any(map(has_number, below))


def _mentions_number(row: Row) -> bool:
    """Whether it would be a row with a number under some other delimiter."""
    return has_number(re.split(r"[\s,;|]", " ".join(map(str, row))))


def _has_odd_label(row: Row, others: Iterable[Row]) -> bool:
    """Whether it opens with a word, and all the others with a number, a date or a time."""
    return str(row[0])[:1].isalpha() and all(str(other[0])[:1].isdigit() for other in others)


def _width(row: Row) -> int:
    """The length of a row without its empty end."""
    return next((n for n in range(len(row), 0, -1) if row[n - 1] != ""), 0)


def _shape(row: Row) -> tuple[int, tuple[int, ...]]:
    return _width(row), tuple(islice((i for i, cell in enumerate(row) if is_number(cell)), 50))


class _HeaderSearch:
    """`data` has the rows with a number, and `first` is the first of them in the usual shape."""

    def __init__(self, rows: Rows, data: Rows, reading: Reading) -> None:
        self.rows, self.data, self.reading = rows, data, reading
        self.is_spaced, self.is_given = reading.delimiter == " ", reading.options.header_line
        shapes = Counter(map(_shape, data.values()))
        self.width, self.number_columns = max(shapes, key=lambda s: (shapes[s], len(s[1]), -s[0]))
        self.first = next(n for n in data if _width(data[n]) == self.width and not self.words(n))

    def run(self, asked: list[int]) -> tuple[int, int]:
        named, asked = list(filter(self.has_names, self.rows)), [n for n in asked if n < self.first]
        header = self.choose(asked or [n for n in named if n < self.first])
        has_later_header = not header and any(n < max(self.data) for n in named)
        if not (asked or has_later_header) and self.has_numbers_for_names(header):
            return self.first, self.first + 1
        between = (n for n in self.rows if header < n < self.first)
        start = next((n for n in between if self.is_data(n, header)), self.first)
        if not self.is_given:
            self.check(header, [n for n in named if start <= n < max(self.data)])
        return header, start

    def cells(self, line: int) -> list[Cell]:
        """What a line has where the table has numbers."""
        return [self.rows[line][i] if i < len(self.rows[line]) else "" for i in self.number_columns]

    def words(self, line: int) -> set[Cell]:
        return {cell for cell in self.cells(line) if not is_value(cell)}

    def has_names(self, line: int) -> bool:
        row = self.rows[line]
        if has_number(row) or not self.words(line) or _width(row) == 1 < self.width:
            return False
        return not self.is_spaced or (len(row) == self.width and self.lines_up(line))

    def lines_up(self, line: int) -> bool:
        """Between spaces, a title or names like "air temp" may have one word for each column."""
        text, row = (self.reading.top.get(n, "").expandtabs() for n in (line, self.first))
        names, cells = ([{*range(*w.span())} for w in re.finditer(r"\S+", s)] for s in (text, row))
        below = ([i for i, cell in enumerate(cells) if cell & name] for name in names[:50])
        is_askew = any(under and i not in under for i, under in enumerate(below))
        is_uneven = re.search(r"\S \S", text) and "  " in text.strip()
        return '"' in text or not (_SENTENCE.search(text.strip()) or (is_uneven and is_askew))

    def has_units(self, line: int) -> bool:
        # Between spaces, a column without a unit leaves no empty cell.
        row = self.rows[line]
        cells = [c for c in (row if self.is_spaced else self.cells(line)) if c not in ("", "-")]
        known = sum(is_unit(cell) or cell in _LOGGER_WORDS for cell in cells)
        return (2 * known > len(cells) and not has_number(row)) or set(row) == {"", "-"}

    def choose(self, lines: list[int]) -> int:
        """Go up from the data, past units, and stop below the first title."""
        rows, header = self.rows, max(lines, default=0)
        for line in reversed(lines[:-1]):
            is_apart = not all(any(rows.get(n, ())) for n in (line + 1, header - 1))
            has_fewer = sum(map(bool, rows[line][1:])) < sum(map(bool, rows[header][1:]))
            is_detail = _DETAIL.fullmatch(" ".join(map(str, rows[line])))
            is_other = has_fewer or is_detail or self.reading.wanted
            if (is_other and not self.has_units(header)) or (is_apart and header + 1 in rows):
                break
            header = line
        return header

    def is_data(self, line: int, header: int) -> bool:
        """Judge a line that is below any header, and above the first row of the usual shape."""
        row, words = self.rows[line], self.words(line)
        if header:
            has_other_units = self.is_given and len(words) > 1 and not has_number(row)
            return not (has_other_units or self.has_units(line))
        is_apart = line + 1 not in self.rows
        is_short = (_width(row) if is_apart or " " in str(row[0]) else len(row)) < self.width
        if (words or is_short) and not has_number(row) and (is_apart or not _mentions_number(row)):
            return False  # It is a title.
        is_whole = len(row) >= self.width and not str(row[0]).endswith(":")
        if is_whole and all(is_number(cell) or is_missing(cell) for cell in self.cells(line)):
            return True
        cure = f"pass --header-line {line}, --skip-lines {self.first - 1} or --header-line 0"
        raise self.reading.doubt(row, "the header, a title or data", cure, line)

    def has_numbers_for_names(self, header: int) -> bool:
        """Several years, and pandas' ",0,1,2", are names. Other first rows may only look so."""
        row, *rest = (row for n, row in self.data.items() if n >= self.first)
        own, *others = ({str(cell) for cell in r[1:] if is_number(cell)} for r in (row, *rest))
        are_years = [bool(cells) and all(map(_YEAR.fullmatch, cells)) for cells in (own, *others)]
        years = len(own) if are_years[0] and not any(are_years[1:]) else 0
        is_indexed = list(map(str, row)) == ["", *map(str, range(len(row) - 1))]
        if rest and not header and (is_indexed or years > 1):
            return True
        if rest and (years > 1 or (not header and (years or _has_odd_label(row, rest)))):
            cure = f"pass --header-line {self.first} or --header-line {header}"
            raise self.reading.doubt(row, "the header or data", cure, self.first)
        return False

    def check(self, header: int, later_names: list[int]) -> None:
        """Refuse a header that may be a title, or that has a rival above or below it."""
        doubt, head, flag = self.reading.doubt, self.rows.get(header, ()), "--header-line"
        if self.is_spaced and header and not self.lines_up(header):
            cure = f"pass --skip-lines {header} and give columns by position, or {flag} {header}"
            raise doubt(head, "a title or the header", cure, header)
        above = Counter(_shape(row) for n, row in self.data.items() if n < header)
        if any(n > 1 and (self.reading.wanted or cells > 2) for (cells, _), n in above.items()):
            cure = f"pass {flag} {header} to skip all above it"
            raise doubt(head, "the header of the only table, or of a second", cure, header)
        for n in (n for n in later_names if self.rows[n] != head):
            # Amid the data, one word like "offline" is refused later, as a bad cell.
            if n < self.first or len(self.words(n)) > 1 or (not header and self.width > 1):
                cure = f"pass {flag} {n} for the first, or {flag} {header} for the second"
                raise doubt(self.rows[n], "the header, or a row below it", cure, n)
