"""Which of the first rows is the header, and which are titles, units or already data.

The header is the line given to --header-line, or else the row near the top that holds the names
given to --column. With neither, the first row with a number in it starts the data, and the rows
above it are judged by what they hold over the number columns: a name there makes a header, while a
gap or a near miss makes a data row with a bad cell, which must reach the user as an error.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise, takewhile

from .cells import counts_rows, guess, has_number, is_broken, is_missing, is_mistyped, is_number
from .model import SAMPLE_ROWS, Cell, Reading, Row, bare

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
    if (given := reading.options.header_line) is not None:
        return (0, _after_units(rows, 0)) if given else (None, 0)
    numeric = [n for n, row in enumerate(rows[:SAMPLE_ROWS]) if has_number(row)]
    first = _after_details(rows, numeric) if numeric else len(rows)
    if (header := _asked_for(rows, first, reading.wanted())) is not None or not numeric:
        return header or 0, _after_units(rows, header or 0)
    body = [rows[n] for n in numeric if n >= first]
    spots = _number_spots(body)
    header = _choose(rows[:first], lines, spots)
    # A lone word may be the header of one column that has row names to its left.
    is_lone = row_names and first and len(rows[first - 1]) == 1 and not _is_title(rows[first - 1])
    if header is None and is_lone and has_row_names(body, 1):
        header = first - 1
    if header is None and _is_numbered_header(body[0], body[1:]):
        reading.note(f"took the numbers on {reading.places([lines[first]])} for column names")
        header = first
    while header is None and first and _is_data(rows[first - 1], spots):
        first -= 1
    start = first if header is None else _after_units(rows, header)
    if not reading.wanted():  # No other line holds those names.
        _offer_other_start(rows[: numeric[-1] + 1], lines, header, start, reading)
    return header, start


def has_row_names(rows: list[Row], names: int, *, quoted: bool = False) -> bool:
    """Whether every row opens with a name that has no header cell, as R writes them."""
    firsts = [row[0] for row in rows]
    is_longer = set(map(len, rows)) == {names + 1} and max(map(width, rows)) > names
    return is_longer and (quoted or counts_rows(firsts) or not has_number(firsts))


def _number_spots(rows: list[Row]) -> list[int]:
    body = islice(filter(has_number, rows), 20)
    counts = Counter(i for row in body for i, cell in enumerate(row) if is_number(cell))
    most = max(counts.values(), default=0)
    return sorted(i for i, count in counts.items() if 2 * count >= most)


def _after_units(rows: list[Row], header: int) -> int:
    """Different words over the number columns are units; one, like "offline", is a bad cell."""
    wordy = list(takewhile(lambda row: not has_number(row), rows[header + 1 :]))
    spots = _number_spots(rows[header + 1 :]) if wordy else []
    for n, row in enumerate(wordy, header + 1):
        cells = {cell for cell in _over(row, spots) if not is_missing(cell)}
        are_words = not any(is_mistyped(cell) or is_broken(cell) for cell in cells)
        if not (spots and ((are_words and len(cells) > 1) or _is_units(row, spots))):
            return n
    return header + 1 + len(wordy)


def _asked_for(rows: list[Row], first: int, wanted: set[str]) -> int | None:
    """The widest row with the most wanted names. A data row's label is no name."""

    def count(n: int) -> int:
        spots = {bare(cell): i for i, cell in enumerate(rows[n]) if bare(cell) in wanted}
        below = (_over(row, list(spots.values())) for row in rows[n + 1 : n + SAMPLE_ROWS])
        is_label = spots and n >= first and has_number(rows[n]) and not any(map(has_number, below))
        return 0 if is_label else len(spots)

    for end in (first, len(rows)) if wanted else ():
        best = max(range(end), key=lambda n: (count(n), width(rows[n])), default=None)
        if best is not None and count(best) >= (len(wanted) if end == first else 1):
            return best
    return None


def _offer_other_start(
    rows: list[Row], lines: list[int], header: int | None, start: int, reading: Reading
) -> None:
    """Point at the widest other row of names, a first row of codes, or the end of a preamble."""
    # One word in the only number column, below a header or in a list, is a bad cell.
    is_lone = sum(map(is_number, rows[-1])) < 2 and (header is not None or len(rows[-1]) == 1)
    others = [*range(start, start + (header is None) if is_lone else len(rows) - 1)]
    others = others if header is None or _are_names(rows[header]) else [*range(header), *others]
    found = [n for n in others if _are_names(rows[n]) and rows[n] not in rows[: min(n, start)]]
    best = max(found, key=lambda n: width(rows[n]), default=start)
    are_codes = header is None and not found and _towers(rows[start], rows[start + 1 :])
    even = next((n + 1 for n in range(len(rows))[::-1] if len(rows[n]) != len(rows[-1])), 0)
    if (found and width(rows[best]) >= width(rows[-1])) or are_codes:
        reading.hint = (
            f"; if {reading.unit} {lines[best]} is the header, pass --header-line {lines[best]}"
        )
        if are_codes:
            reading.note(f"a first row of much larger numbers is read as data{reading.hint}")
    elif start < even < len(rows) - 1 and not any(is_number(row[0]) for row in rows[:even]):
        reading.hint = f"; if the table starts later, pass --skip-lines {lines[even] - 1}"


def _are_names(row: Row) -> bool:
    names = [cell for cell in row if cell != ""]
    return len(set(names)) == len(names) and not any(map(is_missing, names)) and not has_number(row)


def _towers(first: Row, rest: list[Row]) -> bool:
    """Whether half of its numbers, and at least two, are ten times any below them."""
    sizes = ([abs(guess(cell) or 0) for cell in cells] for cells in zip(first, *rest, strict=False))
    count = sum(top > 10 * max(below) > 0 for top, *below in sizes) if rest[1:] else 0
    return 2 * count >= max(4, len(first))


def _after_details(rows: list[Row], numeric: list[int]) -> int:
    """Find the first data row, past narrower export details such as "Rows:,3" above the header."""
    for count, (last, n) in enumerate(pairwise(numeric), 1):
        full = min(width(rows[n]), max(map(width, rows[last + 1 : n]), default=0))
        above = (rows[k] for k in numeric[:count])
        if full and all(_is_detail(row, full) for row in above):
            return n
    return numeric[0]


def _is_detail(row: Row, table_width: int) -> bool:
    key = str(row[0]).strip()
    return not is_number(key) and (width(row) < table_width or key.endswith((":", "=")))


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
    are_known = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= len(filled)
    return unlabelled or are_known if filled else unlabelled and set(cells) == {"-"}


def _choose(above: list[Row], lines: list[int], spots: list[int]) -> int | None:
    def names_columns(row: Row) -> bool:
        is_filled = any(str(cell).strip() for cell in _over(row, spots))
        return is_filled and not (width(row) == 1 < len(spots) or _is_data(row, spots))

    candidates = [n for n, row in enumerate(above) if names_columns(row)]
    header = candidates.pop() if candidates else None
    while candidates and header is not None:
        earlier, row = above[candidates[-1]], above[header]
        names = [str(cell).strip() for cell in earlier[: width(earlier)]]
        is_apart = lines[header] - lines[candidates[-1]] > header - candidates[-1]
        if is_apart or len(names) < width(row):
            break
        detail = len(names) <= 2 and (_is_title(earlier) or names[-1][:1].isdigit())
        title = (detail or (not names[0] and row[0] != "")) and not _is_units(row, spots)
        dirty = has_number(" ".join(map(str, _over(row, spots))).split())
        if (title and not dirty) or not all(names[1:]) or len(set(names)) < len(names):
            break
        header = candidates.pop()
    return header


def _is_numbered_header(first: Row, rest: list[Row]) -> bool:
    """Whether the first row is years, or pandas' 0, 1, 2 beside the blank corner of its index."""

    def has_years(row: Row) -> bool:
        return all(_YEAR.fullmatch(str(cell).strip()) for cell in _over(row, spots))

    spots = [i for i, cell in enumerate(first) if is_number(cell)]
    values = [guess(first[i]) for i in spots]
    if rest and first[0] == "" and values == list(range(len(first) - 1)):
        return all(is_number(row[0]) for row in rest)
    is_varied = spots != [0] and len(set(values)) == len(values)
    return bool(rest) and is_varied and has_years(first) and not any(map(has_years, rest))
