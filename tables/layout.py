"""From the rows of a text file or worksheet to a table, accounting for every row left out."""

import re
from itertools import pairwise

from ..protocol.text import counted
from .cells import has_number, is_missing, is_mistyped, is_number, marked_missing
from .header import find_header, has_row_names, width
from .model import NEAR_TOP_ROWS, Reading, Row, Table, show, tabulate

_FOOTNOTE = re.compile(r"[^\W\d][\w ]*: .*|\(\d+ rows?\b.*|\*.*|(\S+ ){3,}\S+")
_WORD = re.compile(r'"[^"]*"|\S+')
_NOT_A_NAME = re.compile(r"[#%!;/*]+|[(\[].*[)\]]")


def arrange(rows: list[Row], lines: list[int], reading: Reading, *, quoted: bool = False) -> Table:
    """Find the table among the rows. `quoted` says that the last row opens with a quote."""
    given = reading.options.header_line
    if given and given not in lines[:1]:
        raise reading.error("is blank or past the end; name the header's with --header-line", given)
    if not rows:
        raise reading.error("is empty; give at least one number")
    words = [text for text in reading.options.missing if not is_number(text)]
    top = [tuple(marked_missing(row, words, "NA")) for row in rows[:NEAR_TOP_ROWS]]
    if len(rows) == 1 and _is_list(top[0]) and not (reading.options.column or given):
        cells = rows[0][: width(rows[0])]
        reading.unit = f"{reading.unit} {lines[0]}, item"
        return Table(None, [cells], range(1, len(cells) + 1))

    # Unquoted decimal commas also make rows one cell too long, so commas need R's quotes.
    row_names = quoted or reading.delimiter not in (",", None)
    header, start = find_header(top, lines, reading, row_names=row_names)
    reading.skipped(lines[: start if header is None else header], "above the table", rows)
    body, places = _without_footnotes(rows[start:], lines[start:], reading)
    if header is None:
        first = tuple(cell for cell in body[0] if cell != "")
        counting = all(str(cell) == str(n) for n, cell in enumerate(first))
        if given is None and len(first) > 1 and (counting or not all(map(is_number, first))):
            reading.note(f"found no header, so {reading.places(places[:1])} is data: {show(first)}")
        return tabulate(None, body, places, reading)

    head = rows[header]
    reading.skipped(lines[header + 1 : start], "as units", rows[header + 1 : start])
    if again := [line for row, line in zip(body, places, strict=True) if row == head]:
        reading.note(f"skipped the header repeated on {reading.places(again)}")
        places = [line for row, line in zip(body, places, strict=True) if row != head]
        body = [row for row in body if row != head]
    names = [" ".join(str(cell).replace("\0", "").split()) for cell in head]
    if body and given is None and sum(map(bool, names)) == 1:
        reading.note(f"took {show(head)} on {reading.places([lines[header]])} for the header")
    if row_names and has_row_names(body, len(names), quoted=quoted):
        names.insert(0, "")
    widest = max(map(len, body), default=len(names))
    if reading.delimiter == " " and body:
        names = _fitted(names, widest, lines[header], places[0], reading)
    # A worksheet's cells cannot slip sideways, so there a long row is only a remark in the margin.
    if reading.delimiter and widest > len(names):
        body = _without_remarks(body, places, len(names), reading)
    return tabulate(names, body, places, reading)


def _fitted(names: list[str], count: int, line: int, first: int, reading: Reading) -> list[str]:
    """Spaces part a name's words, or a mark or unit from it, which shifts the names after it."""
    words = [name for name in names if not _NOT_A_NAME.fullmatch(name)]
    if len(names) > count != len(words):
        reading.note(f"line {line} has more names than columns; quote any name that holds a space")
    elif len(names) == count and _is_askew(*reading.top[line - 1 : first : first - line]):
        doubt = f"the names on line {line} do not stand over the columns, as if one held a space"
        if reading.wanted():
            raise reading.error(f"{doubt}; pass --skip-lines {line}, and give columns by position")
        reading.note(doubt)
    return words if len(names) > count == len(words) else names


def _is_askew(header: str = "", row: str = "") -> bool:
    """Whether some words lie closer than others, and one is over another's cell and not its own."""
    names, cells = (
        [range(*w.span()) for w in _WORD.finditer(s.expandtabs())] for s in (header, row)
    )
    if {right.start - left.stop == 1 for left, right in pairwise(names)} != {True, False}:
        return False
    below = [[n for n, cell in enumerate(cells) if set(cell) & set(name)] for name in names]
    return any(under and n not in under for n, under in enumerate(below))


def _without_remarks(rows: list[Row], lines: list[int], count: int, reading: Reading) -> list[Row]:
    """Words past the header's end are a remark, if the cells before them are as in other rows."""

    def kinds(row: Row) -> list[bool]:
        return [is_number(cell) or is_mistyped(cell) or is_missing(cell) for cell in row[:count]]

    usual = kinds(next((row for row in rows if width(row) <= count), (0,) * count))
    long = {line: row for row, line in zip(rows, lines, strict=True) if width(row) > count}
    for line, row in long.items():
        if any(kinds(row[count : width(row)])) or kinds(row) != usual or not usual[-1]:
            raise reading.error(
                f"has {counted(width(row), 'cell')} but the header has {count}; put quotes "
                "around a cell that holds the delimiter, or name every column",
                line,
            )
    if long:
        reading.note(f"left out the words after the last column on {reading.places([*long])}")
    return [row[:count] for row in rows]


def _is_list(row: Row) -> bool:
    opening = is_number(row[0]) or is_mistyped(row[0]) or is_missing(row[0])
    return opening and 2 * sum(map(is_number, row[:100])) >= width(row[:100])


def _without_footnotes(
    rows: list[Row], lines: list[int], reading: Reading
) -> tuple[list[Row], list[int]]:
    """Drop a lone cell of prose, or after a blank line two of: prose, no number, too few cells."""
    end, prose_labels = len(rows), rows and _FOOTNOTE.fullmatch(str(rows[0][0]).strip())
    while end > 1:
        row = rows[end - 1]
        is_prose = bool(_FOOTNOTE.fullmatch(str(row[0]).strip()))
        signs = (is_prose and not prose_labels) + (not has_number(row)) + (len(row) < len(rows[0]))
        is_apart = lines[end - 1] - lines[0] >= end
        if not ((is_apart and signs >= 2) or (is_prose and width(row) == 1 < width(rows[0]))):
            if is_apart and is_prose and not prose_labels:
                place = reading.places([lines[end - 1]])
                reading.note(f"kept {place} ({show(row)}) as data; delete it if it is a footnote")
            break
        end -= 1
    reading.skipped(lines[end:], "below the table", rows[end:])
    return rows[:end], lines[:end]
