"""Which of the first rows is the header, and which are titles, units or already data.

The header is the line given to --header-line, or else the row near the top that holds the names
given to --column. With neither, the first row with a number in it starts the data, and the rows
above it are judged by what they hold over the number columns: a name there makes a header, while a
gap or a near miss makes a data row with a bad cell, which must reach the user as an error.
"""

import re
from collections import Counter
from collections.abc import Sequence

from .cells import counts_rows, guess, has_number, is_broken, is_missing, is_mistyped, is_number
from .model import NEAR_TOP_ROWS, SAMPLE_ROWS, Cell, Reading, Row, bare

_YEAR = re.compile(r"(19|20)\d\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?:?|\S*[%\u00b0\u00b2\u00b3$\u20ac\u00a3]\S*|[^\W\d]{1,4}/\w{1,4}"
    r"|[kMGmcn\u00b5\u03bch]?(W|Wh|V|VA|[vV][aA][rR]|A|Ah|Hz|Pa|J|N|g|m|s|l|L|B|bar|mol|[oO]hm)"
    r"|[dD]eg ?[CF]?|[CFKht]|min|sec|ppm|ppb|rpm|psi|dBm?|lux|p\.?u\.?|pcs|lbs?|ft|EUR|USD|GBP|CHF"
)


def width(row: Row) -> int:
    """The length of a row without its empty end."""
    return next((n for n in range(len(row), 0, -1) if str(row[n - 1]).strip()), 0)


def find_header(
    rows: list[Row], lines: list[int], reading: Reading, *, row_names: bool
) -> tuple[int | None, int]:
    """Return the index of the header, if there is one, and that of the first data row."""
    sample = rows[:SAMPLE_ROWS]
    numeric = [n for n, row in enumerate(sample) if has_number(row)]
    first = _after_details(sample, numeric) if numeric else len(sample)
    header = 0 if reading.options.header_line else _asked_for(rows, first, reading.wanted())
    if header is None:
        body = [sample[n] for n in numeric if n >= first]
        spots = _number_spots(body)
        header = _choose(sample[:first], lines, spots) if body else 0
        if header is None and row_names and first and _names_one_column(sample[first - 1], body):
            header = first - 1
        if header is None and _is_numbered_header(body):
            reading.note(f"took the numbers on {reading.places([lines[first]])} for column names")
            header = first
        while header is None and first and _is_data(sample[first - 1], spots):
            first -= 1
        start = first if header is None else _after_units(rows, header)
        if numeric and (other := _other_header(sample, header, start, numeric[-1])) is not None:
            reading.other_header = lines[other]
        return header, start
    return header, _after_units(rows, header)


def _number_spots(rows: list[Row]) -> list[int]:
    body = list(filter(has_number, rows))[:20]
    counts = Counter(i for row in body for i, cell in enumerate(row) if is_number(cell))
    most = max(counts.values(), default=0)
    return sorted(i for i, count in counts.items() if 2 * count >= most)


def _after_units(rows: list[Row], header: int) -> int:
    start = header + 1
    if rows[start:] and not has_number(rows[start]):
        spots = _number_spots(rows[start : start + SAMPLE_ROWS])
        while spots and not has_number(rows[start]) and _is_units(rows[start], spots):
            start += 1
    return start


def _asked_for(rows: list[Row], first: int, wanted: set[str]) -> int | None:
    """The widest row with the most wanted names. Among the data, they need numbers below them."""

    def count(n: int) -> int:
        spots = {bare(cell): i for i, cell in enumerate(rows[n]) if bare(cell) in wanted}
        below = (_over(row, list(spots.values())) for row in rows[n + 1 : n + SAMPLE_ROWS])
        return len(spots) if spots and (n <= first or any(map(has_number, below))) else 0

    for end in (first, min(len(rows), NEAR_TOP_ROWS)) if wanted else ():
        best = max(range(end), key=lambda n: (count(n), width(rows[n])), default=None)
        if best is not None and count(best) >= (len(wanted) if end == first else 1):
            return best
    return None


def _other_header(rows: list[Row], header: int | None, start: int, last: int) -> int | None:
    """The widest row of words that was taken for data, if it could name the rows below it."""

    def is_names(row: Row) -> bool:
        names = [cell for cell in row if cell != ""]
        is_words = not any(is_number(name) or is_missing(name) for name in names)
        return is_words and len(set(names)) == len(names) and width(row) >= width(rows[last])

    # One word in the only number column, below a header or in a list, is a bad cell.
    if sum(map(is_number, rows[last])) < 2 and (header is not None or width(rows[last]) == 1):
        last = start + (header is None)
    found = [n for n in range(start, last) if is_names(rows[n]) and rows[n] != rows[header or last]]
    return max(found, key=lambda n: width(rows[n]), default=None)


def _after_details(rows: list[Row], numeric: list[int]) -> int:
    """Find the first data row, past export details such as "Rows:,3" above the header."""
    for count, n in enumerate(numeric):
        if count and n - 1 != numeric[count - 1]:
            details = [rows[k] for k in numeric[:count]]
            full = min(width(rows[n]), max(map(width, rows[numeric[count - 1] + 1 : n])))
            if all(_is_detail(row, full) for row in details):
                return n
    return numeric[0]


def _is_detail(row: Row, table_width: int) -> bool:
    key = str(row[0]).strip()
    if is_number(key):
        return width(row) == 1 < table_width and bool(_YEAR.fullmatch(key))
    return width(row) < table_width or key.endswith((":", "=")) or key in ("%", "!")


def _over(row: Row, spots: Sequence[int]) -> list[Cell]:
    return [row[i] if i < len(row) else "" for i in spots]


def _is_data(row: Row, spots: list[int]) -> bool:
    cells = _over(row, spots)
    if (len(cells) == 1 and is_mistyped(cells[0])) or row == ("",):
        return True
    if not any(str(cell).strip() for cell in cells):
        return len(row) > spots[-1] and not _is_title(row)
    return all(is_missing(cell) or is_broken(cell) for cell in cells)


def _is_title(row: Row) -> bool:
    text = str(row[0]).strip()
    return " " in text or ":" in text or text.startswith("#")


def _is_units(row: Row, spots: list[int]) -> bool:
    cells = [str(cell).strip() for cell in _over(row, spots)]
    filled = [cell for cell in cells if not is_missing(cell)]
    if any(is_mistyped(cell) or is_broken(cell) for cell in filled):
        return False
    labels = [str(cell).strip() for i, cell in enumerate(row) if i not in spots]
    unlabelled = bool(labels) and set(labels) <= {"", "-"}
    if not filled:
        return unlabelled and set(cells) == {"-"}
    # One word repeated is a reading that failed, such as "offline"; several words are units.
    is_varied = len(set(filled)) > 1 and len(filled) == len(cells)
    known = sum(bool(_UNIT.fullmatch(cell)) for cell in filled)
    return unlabelled or is_varied or 2 * known >= len(filled)


def _choose(above: list[Row], lines: list[int], spots: list[int]) -> int | None:
    def names_columns(row: Row) -> bool:
        if width(row) == 1 and len(spots) > 1:
            return False
        return any(str(cell).strip() for cell in _over(row, spots)) and not _is_data(row, spots)

    candidates = [n for n, row in enumerate(above) if names_columns(row)]
    if not candidates:
        return None
    header = candidates.pop()
    while candidates:
        earlier, row = above[candidates[-1]], above[header]
        names = [str(cell).strip() for cell in earlier[: width(earlier)]]
        if (
            len(names) < width(row)
            or lines[header] - lines[candidates[-1]] > header - candidates[-1]
        ):
            break
        complete = all(names[1:]) and len(set(names)) == len(names)
        detail = len(names) <= 2 and (_is_title(earlier) or names[-1][:1].isdigit())
        title = detail or (not names[0] and row[0] != "")
        dirty = has_number(" ".join(map(str, _over(row, spots))).split())
        if not complete or (title and not dirty and not _is_units(row, spots)):
            break
        header = candidates.pop()
    return header


def _names_one_column(row: Row, body: list[Row]) -> bool:
    """Whether a lone word is the header of one column that has row names to its left."""
    if len(row) > 1 or _is_title(row) or any(len(data) != 2 for data in body):
        return False
    firsts = [data[0] for data in body]
    return counts_rows(firsts) or not has_number(firsts)


def _is_numbered_header(body: list[Row]) -> bool:
    """Whether the first row is years, or pandas' 0, 1, 2 beside the blank corner of its index."""
    first, rest = body[0], body[1:]
    spots = [i for i, cell in enumerate(first) if is_number(cell)]
    values = [guess(first[i]) for i in spots]
    if rest and first[0] == "" and values == list(range(len(first) - 1)):
        return all(is_number(row[0]) for row in rest)

    def is_year(cell: Cell) -> bool:
        return bool(_YEAR.fullmatch(str(cell).strip()))

    return (
        len(first) > 1
        and bool(rest)
        and len(set(values)) == len(values)
        and (len(spots) > 1 or spots != [0])
        and all(is_year(first[i]) for i in spots)
        and not any(all(map(is_year, _over(row, spots))) for row in rest)
    )
