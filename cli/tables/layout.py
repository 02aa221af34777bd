"""From the rows of a text file or worksheet to a table, accounting for every row left out."""

import re

from .cells import counts_rows, has_number, is_missing, is_mistyped, is_number, marked_missing
from .header import find_header, width
from .model import NEAR_TOP_ROWS, Reading, Row, Table, counted, show, tabulate

_FOOTNOTE = re.compile(r"[^\W\d][\w ]*: .*|\(\d+ rows?\b.*|\*.*|(\S+ ){3,}\S+")
_NOT_A_NAME = re.compile(r"[#%!;/*]+|[(\[].*[)\]]")


def arrange(rows: list[Row], lines: list[int], reading: Reading, *, quoted: bool = False) -> Table:
    """Find the table among the rows. `quoted` says that the last row opens with a quote."""
    if not rows:
        raise reading.error("is empty; give at least one number")
    given = reading.options.header_line
    if given and lines[0] != given:
        raise reading.error(f"is empty, so it is no header; the next is {lines[0]}", given)
    words = [text for text in reading.options.missing if not is_number(text)]
    top = [tuple(marked_missing(row, words, "NA")) for row in rows[:NEAR_TOP_ROWS]]
    if len(rows) == 1 and _is_list(top[0]) and not (reading.options.columns or given):
        cells = rows[0][: width(rows[0])]
        reading.unit = f"{reading.unit} {lines[0]}, item"
        return Table(None, [cells], range(1, len(cells) + 1))

    # Unquoted decimal commas also make rows one cell too long, so commas need R's quotes.
    row_names = quoted or reading.delimiter not in (",", None)
    header, start = None, 0
    if given != 0:
        header, start = find_header(top, lines, reading, row_names=row_names)
    reading.skipped(lines[: start if header is None else header], "above the table", rows[0])
    body, places = _without_footnotes(rows[start:], lines[start:], reading)
    if header is None:
        first = tuple(cell for cell in body[0] if cell != "")
        counting = all(str(cell) == str(n) for n, cell in enumerate(first))
        if given is None and len(first) > 1 and (counting or not all(map(is_number, first))):
            reading.note(f"found no header, so {reading.places(places[:1])} is data: {show(first)}")
        return tabulate(None, body, places, reading)

    head = rows[header]
    reading.skipped(lines[header + 1 : start], "as units", rows[min(header + 1, start - 1)])
    if head in body:
        again = [line for row, line in zip(body, places, strict=True) if row == head]
        reading.note(f"skipped the header repeated on {reading.places(again)}")
        places = [line for row, line in zip(body, places, strict=True) if row != head]
        body = [row for row in body if row != head]
    names = [" ".join(str(cell).replace("\0", "").split()) for cell in head]
    if body and given is None and sum(map(bool, names)) == 1:
        reading.note(f"took {show(head)} on {reading.places([lines[header]])} for the header")
    if row_names and body and _has_row_names(names, body, quoted):
        names.insert(0, "")
    widest = max(map(len, body), default=len(names))
    if reading.delimiter == " " and len(names) > widest:
        names = _fitted(names, widest, lines[header], reading)
    # A worksheet's cells cannot slip sideways, so there a long row is only a remark in the margin.
    for row, line in zip(body, places, strict=True) if widest > len(names) else ():
        if reading.delimiter and width(row) > len(names):
            raise reading.error(
                f"has {counted(width(row), 'cell')} but the header has {len(names)}; put quotes "
                "around a cell that holds the delimiter, or name every column",
                line,
            )
    return tabulate(names, body, places, reading)


def _fitted(names: list[str], count: int, line: int, reading: Reading) -> list[str]:
    """Spaces part a comment mark or a unit from its name, which would shift the names after it."""
    if len(words := [name for name in names if not _NOT_A_NAME.fullmatch(name)]) == count:
        return words
    reading.note(
        f"line {line} has {len(names)} names for {counted(count, 'column')}, so they may be "
        "shifted; put quotes around a name that holds a space"
    )
    return names


def _is_list(row: Row) -> bool:
    opening = is_number(row[0]) or is_mistyped(row[0]) or is_missing(row[0])
    return opening and 2 * sum(map(is_number, row[:100])) >= width(row[:100])


def _without_footnotes(
    rows: list[Row], lines: list[int], reading: Reading
) -> tuple[list[Row], list[int]]:
    """A last row is a footnote if it shows two of three signs: prose, no numbers, too few cells."""
    end = len(rows)
    while end > 1:
        row = rows[end - 1]
        is_prose, is_short = _FOOTNOTE.fullmatch(str(row[0]).strip()), len(row) < len(rows[0])
        # With no blank line above it, it must also be a lone cell.
        is_apart = lines[end - 1] - lines[0] >= end and lines[1] - lines[0] == 1
        signs = bool(is_prose) + is_short + (not has_number(row))
        if not ((is_prose and width(row) == 1 < width(rows[0])) or (is_apart and signs >= 2)):
            break
        end -= 1
    if end < len(rows):
        reading.skipped(lines[end:], "below the table", rows[end])
    return rows[:end], lines[:end]


def _has_row_names(names: list[str], rows: list[Row], quoted: bool) -> bool:
    """Whether every row opens with a name that has no header cell, as R writes them."""
    if any(len(row) != len(names) + 1 for row in rows) or max(map(width, rows)) == len(names):
        return False
    firsts = [row[0] for row in rows]
    return quoted or counts_rows(firsts) or not has_number(firsts)
