"""From the rows of a text file or worksheet to a table, accounting for every row left out."""

import re

from .cells import counts_rows, is_missing, is_mistyped, is_number
from .header import find_header, width
from .model import Reading, Row, Table, counted, quote, tabulate

_FOOTNOTE = re.compile(r"[^\W\d][\w ]*: .*|\(\d+ rows?\b.*|\*.*|(\S+ ){3,}\S+")


def arrange(rows: list[Row], lines: list[int], reading: Reading, *, quoted: bool = False) -> Table:
    """Find the table among the rows. `quoted` says that the last row opens with a quote."""
    if not rows:
        raise reading.error("is empty; give at least one number")
    if len(rows) == 1 and _is_list(rows[0]) and not reading.options.columns:
        cells = rows[0][: width(rows[0])]
        reading.unit = f"{reading.unit} {lines[0]}, item"
        return Table(None, [cells], range(1, len(cells) + 1))

    # Unquoted decimal commas also make rows one cell too long, so commas need R's quotes.
    row_names = quoted or reading.delimiter not in (",", None)
    header, start = find_header(rows, lines, reading, row_names=row_names)
    above = start if header is None else header
    if above:
        reading.note(f"skipped {reading.places(lines[:above])} above the table: {_show(rows[0])}")
    if header is not None and start > header + 1:
        units = reading.places(lines[header + 1 : start])
        reading.note(f"skipped {units} as units: {_show(rows[header + 1])}")
    body, places = _without_footnotes(rows[start:], lines[start:], reading)
    if header is None:
        _note_doubtful_first_row(body, places, reading)
        return tabulate(None, body, places, reading)

    head = rows[header]
    if head in body:
        again = [line for row, line in zip(body, places, strict=True) if row == head]
        reading.note(f"skipped the header repeated on {reading.places(again)}")
        places = [line for row, line in zip(body, places, strict=True) if row != head]
        body = [row for row in body if row != head]
    names = [" ".join(str(cell).replace("\0", "").split()) for cell in head]
    if body and sum(map(bool, names)) == 1:
        reading.note(f"took {_show(head)} on {reading.places([lines[header]])} for the header")
    if row_names and body and _has_row_names(names, body, quoted):
        names.insert(0, "")
    _refuse_long_rows(len(names), body, places, reading)
    return tabulate(names, body, places, reading)


def _show(row: Row) -> str:
    return quote(", ".join(str(cell).strip() for cell in row if str(cell).strip()))


def _is_list(row: Row) -> bool:
    opening = is_number(row[0]) or is_mistyped(row[0]) or is_missing(row[0])
    return opening and 2 * sum(map(is_number, row[:100])) >= width(row[:100])


def _without_footnotes(
    rows: list[Row], lines: list[int], reading: Reading
) -> tuple[list[Row], list[int]]:
    end = len(rows)
    while end > 1 and width(rows[end - 1]) == 1 < width(rows[0]):
        if not _FOOTNOTE.fullmatch(str(rows[end - 1][0]).strip()):
            break
        end -= 1
    if end < len(rows):
        reading.note(f"skipped {reading.places(lines[end:])} below the table: {_show(rows[end])}")
    return rows[:end], lines[:end]


def _note_doubtful_first_row(rows: list[Row], lines: list[int], reading: Reading) -> None:
    first = tuple(cell for cell in rows[0] if cell != "")
    counting = [str(cell) for cell in first] == [str(n) for n in range(len(first))]
    if len(first) > 1 and (counting or not all(map(is_number, first))):
        reading.note(f"found no header, so {reading.places(lines[:1])} is data: {_show(first)}")


def _has_row_names(names: list[str], rows: list[Row], quoted: bool) -> bool:
    """Whether every row opens with a name that has no header cell, as R writes them."""
    if any(len(row) != len(names) + 1 for row in rows) or max(map(width, rows)) == len(names):
        return False
    firsts = [row[0] for row in rows]
    return quoted or counts_rows(firsts) or not any(map(is_number, firsts))


def _refuse_long_rows(limit: int, rows: list[Row], lines: list[int], reading: Reading) -> None:
    # A worksheet's cells cannot slip sideways, so there a long row is only a remark in the margin.
    if reading.delimiter is None or max(map(len, rows), default=0) <= limit:
        return
    for row, line in zip(rows, lines, strict=True):
        if len(row) > limit and width(row) > limit:
            raise reading.error(
                f"has {counted(width(row), 'cell')} but the header has {limit}; put quotes around "
                "a cell that holds the delimiter, name every column, or pass --delimiter",
                line,
            )
