"""Which of the first rows is the header, and which are titles, units or already data.

The first row with a number in it starts the data. The rows above it are judged by what they hold
over the number columns: a name there makes a header, while a gap or a near miss makes a data row
with a bad cell, which must reach the user as an error.
"""

import re
from collections import Counter
from collections.abc import Sequence

from .cells import counts_rows, guess, is_broken, is_missing, is_mistyped, is_number
from .model import Cell, Reading, Row, fold

_SAMPLE_ROWS = 200
_YEAR = re.compile(r"(19|20)\d\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?:?|\S*[%\u00b0\u00b2\u00b3$\u20ac\u00a3]\S*|[^\W\d]{1,4}/\w{1,4}"
    r"|[kMGmcn\u00b5\u03bch]?(W|Wh|V|VA|[vV][aA][rR]|A|Ah|Hz|Pa|J|N|g|m|s|l|L|B|bar|mol|[oO]hm)"
    r"|deg ?[CF]?|[CFKht]|min|sec|ppm|ppb|rpm|psi|dBm?|lux|p\.?u\.?|pcs|lbs?|ft|EUR|USD|GBP|CHF"
)


def width(row: Row) -> int:
    """The length of a row without its empty end."""
    return next((n for n in range(len(row), 0, -1) if str(row[n - 1]).strip()), 0)


def find_header(
    rows: list[Row], lines: list[int], reading: Reading, *, row_names: bool
) -> tuple[int | None, int]:
    """Return the index of the header, if there is one, and that of the first data row."""
    sample = rows[:_SAMPLE_ROWS]
    numeric = [n for n, row in enumerate(sample) if any(map(is_number, row))]
    if not numeric:
        named = _asked_for(sample, reading) or 0
        return named, named + 1
    first = _after_details(sample, numeric)
    body = [sample[n] for n in numeric if n >= first]
    counts = Counter(i for row in body[:20] for i, cell in enumerate(row) if is_number(cell))
    spots = sorted(i for i, count in counts.items() if 2 * count >= max(counts.values()))

    header = _asked_for(sample[:first], reading)
    if header is None:
        header = _choose(sample[:first], lines, spots)
    if header is None and _asked_for([sample[first]], reading) is not None:
        header = first
    if header is None and row_names and first and _names_one_column(sample[first - 1], body):
        header = first - 1
    if header is None and _is_numbered_header(body):
        reading.note(f"took the numbers on {reading.places([lines[first]])} for column names")
        header = first
    if header is None:
        while first and _is_data(sample[first - 1], spots):
            first -= 1
        return None, first
    start = header + 1
    while start < first and _is_units(sample[start], spots):
        start += 1
    return header, start


def _asked_for(rows: list[Row], reading: Reading) -> int | None:
    """The widest row that holds every name given to --column and --weight-column."""
    wanted = reading.wanted()
    found = [n for n, row in enumerate(rows) if wanted <= {fold(str(cell)) for cell in row}]
    return max(found, key=lambda n: width(rows[n])) if wanted and found else None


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
    return width(row) < table_width or key.endswith((":", "="))


def _over(row: Row, spots: Sequence[int]) -> list[Cell]:
    return [row[i] if i < len(row) else "" for i in spots]


def _is_data(row: Row, spots: list[int]) -> bool:
    cells = _over(row, spots)
    if len(cells) == 1 and is_mistyped(cells[0]):
        return True
    if len(row) == 1 and row[0] == "":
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
    return unlabelled or 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= len(filled)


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
        dirty = any(map(is_number, " ".join(map(str, _over(row, spots))).split()))
        if not complete or (title and not dirty and not _is_units(row, spots)):
            break
        header = candidates.pop()
    return header


def _names_one_column(row: Row, body: list[Row]) -> bool:
    """Whether a lone word is the header of one column that has row names to its left."""
    if len(row) > 1 or _is_title(row) or any(len(data) != 2 for data in body):
        return False
    firsts = [data[0] for data in body]
    return counts_rows(firsts) or not any(map(is_number, firsts))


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
