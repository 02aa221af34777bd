"""From the rows of a text file or worksheet to a table, accounting for every row left out."""

import re
from itertools import dropwhile, islice, takewhile
from statistics import mode

from .cells import has_number, is_number, is_value, masked
from .header import find_header, mentions_number, width
from .model import TOP_ROWS, Reading, Row, Rows, Table, quote, tabulate
from .rows import DELETE_OR_KEEP, SUMMARY

# "Source: ...", "(3 rows)", "* estimated", or three words.
_PHRASE = re.compile(r"[^\W\d][\w ]*:( |$)|\(\d+ rows?\b|\*|(?>.*?\b[^\W\d]{2,}\b){3}")


def arrange(rows: Rows, reading: Reading) -> Table:
    """Find the table among the rows, and take all others out of them."""
    options, given = reading.options, reading.options.header_line
    if given and given not in rows:
        raise reading.error("is blank or past the end; name the header's with --header-line", given)
    top = {n: tuple(masked(rows[n], options.missing)) for n in islice(rows, TOP_ROWS)}
    header, start = find_header(top, reading)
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
        return Table([""], [row[: width(row)]], range(1, width(row) + 1))
    if given is None and not header and width(row) > 1:
        cure = f"if it names the columns, pass --header-line {line}"
        reading.note(f"found no header, so took {reading.places(line)} as data; {cure}")
    if given is None and width(head) == 1:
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
        if has_number(row := rows[line]):
            return is_phrase(row) and len(row) != len(first) and not as_is
        return is_phrase(row) or not mentions_number(row)

    def may_be_data(line: int) -> bool:
        is_lone = width(row := rows[line]) == 1 or is_spaced
        if line - 1 in rows:
            return has_number(row) or not (is_lone and is_phrase(row))
        return not (is_phrase(row) or (is_lone and len(first) > 1))

    tail = list(takewhile(is_text, islice(reversed(rows), len(rows) - 1)))
    footnotes = list(dropwhile(may_be_data, reversed(tail)))
    line, last = next(islice(reversed(rows.items()), len(footnotes), None))
    is_dated = re.search(r": |\b(19|20)\d\d$", " ".join(map(str, last)).strip())
    is_signed = is_phrase(last) and not is_phrase(first) and (is_dated or line - 1 not in rows)
    is_renamed = str(first[0])[:1].isdigit() and str(last[0])[:1].isalpha()
    is_short = any(map(is_number, first[len(last) :]))
    is_doubtful = is_signed or is_renamed or is_short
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
    long = [n for n, row in rows.items() if len(row) > count and any(row[width(head) or count :])]
    short = [n for n, row in rows.items() if len(row) < count and reading.delimiter == " "]
    usual = {places(row) for row in top if len(row) == count} if long or short else set()
    for line in sorted(long + short):
        if places(row := rows[line]) not in usual and not SUMMARY.fullmatch(str(row[0])):
            cure = "quote any cell that holds the delimiter, and write NA for a gap"
            cure += f", or if line {header} is no header, pass --skip-lines {header}" * bool(header)
            raise reading.error(f"has {width(row)} cells in a table of {count}; {cure}", line)
        rows[line] = row[:count]
    if long:
        reading.note(f"left out the words after the last column on {reading.places(*long)}")
