"""Text as rows of cells: comments, the choice of delimiter, and quoting."""

import csv
import re
from collections import Counter
from functools import lru_cache
from itertools import islice

from .cells import has_number, is_number, parse
from .model import MAX_CELLS, SHARED_CELLS, TOP_ROWS, Reading, Rows, fold

# Each as it is typed. Text is less likely to hold one than the next, so the earlier wins a tie.
_DELIMITERS = {"\t": "tab", ";": "';'", "|": "'|'", ",": ",", " ": "space"}
# Numbers never hold a tab, so it leaves the lines of a list whole.
_ONE_COLUMN = "\t"
# Beside comments: Markdown's fences and rules, and the line that tells Excel the delimiter.
_COMMENT = re.compile(r' *(#+(\d+\.)?(?!\S)|##+\b|% |//|```.*|[-+|: ]*--[-+|: ]*[|+]$|"?sep=.*)')


def split_rows(lines: list[str], reading: Reading) -> Rows:
    if header := reading.options.header_line:
        lines[: header - 1] = [""] * len(lines[: header - 1])
    marks = ((n, _COMMENT.match(line)) for n, line in enumerate(lines))
    comments = {n: " " * mark.end() + lines[n][mark.end() :] for n, mark in marks if mark}
    for n in comments:
        lines[n] = ""
    reading.delimiter = delimiter = reading.options.delimiter or _choose_delimiter(lines, reading)
    n = _commented_header(lines, comments, reading) if header is None else header - 1
    if n in comments:
        lines[n] = comments.pop(n)
    if comments:
        reading.note(f"skipped comments on {reading.places(*(n + 1 for n in comments))}")
    if sum(map(len, lines)) + len(lines) > MAX_CELLS:
        unquoted = (re.sub('"[^"]*"', "x", line) for line in lines if line)
        counts = (len(s.split()) if delimiter == " " else s.count(delimiter) + 1 for s in unquoted)
        reading.check_size(1, sum(islice(counts, 1, None)))
    reading.top = dict(enumerate(lines[:TOP_ROWS], 1))
    return _read_rows(lines, delimiter, reading)


def _read_rows(lines: list[str], delimiter: str, reading: Reading) -> Rows:
    rows: Rows = {}
    texts = (f"{s.expandtabs().strip() if delimiter == ' ' else s}\n" for s in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
    start, shared = 1, lru_cache(SHARED_CELLS)(str.strip)
    try:
        for cells in reader:
            # A lone "" is how CSV writers tell a missing value from a blank line.
            if any(row := tuple(map(shared, cells))) or lines[start - 1] == '""':
                rows[start] = row
            for cell in cells if reader.line_num > start and not reading.options.as_is else ():
                if "\n" in cell and has_number(cell.split("\n")[0].split(delimiter)[1:]):
                    cure = "remove the quotes, or pass --as-is"
                    raise reading.doubt((cell,), "rows, or one quoted cell", cure, start)
            start = reader.line_num + 1
    except csv.Error as error:
        raise reading.error(f"a cell is badly quoted ({error}); correct it", start) from None
    # R numbers its rows, and gives that column no name.
    n = next((n for n, line in reading.top.items() if line.startswith('"1"')), 0)
    if n in rows and len(rows.get(n - 1, ())) == len(rows[n]) - 1 > 0:
        rows[n - 1] = ("", *rows[n - 1])
    return rows


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:2000].strip(" ")], delimiter=delimiter, skipinitialspace=True))


def _has_names(line: str, delimiter: str, reading: Reading) -> bool:
    return not reading.wanted.isdisjoint(map(fold, _split(line, delimiter)))


def _choose_delimiter(lines: list[str], reading: Reading) -> str:
    """Take the one that makes the most rows with a number, unless they can be read another way."""
    sample = list(islice(filter(str.strip, lines), TOP_ROWS))
    named = (n for n, s in enumerate(sample[:-1]) for d in "\t;|," if _has_names(s, d, reading))
    sample = sample[next(named, 0) :]
    tables = {
        d: [line for line in sample if len(row := _split(line, d)) > 1 and has_number(row)]
        for d in _DELIMITERS
    }
    votes = Counter(next((d for d in tables if line in tables[d]), None) for line in sample)
    # Spaces also free the numbers in titles, and in labels such as "Room 1", so they count half.
    best = max(tables, key=lambda d: votes[d] / (2 if d == " " else 1))
    if not (body := tables[best]):
        return next((d for d in "\t;|," if d in "".join(sample[-1:])), _ONE_COLUMN)
    if sum(is_number(line) and line not in body for line in sample) > len(body):
        return _ONE_COLUMN
    first, above = body[0], ["", *sample][sample.index(body[0])]
    has_header = len(_split(above, best)) >= len(_split(first, best))
    may_be_inside = best == " " or (best == "," and (", " in above or not has_header))
    if may_be_inside and _are_single_numbers(body, above, best, reading):
        return _ONE_COLUMN
    for rival in (d for d in _DELIMITERS if not has_header and set(body) <= set(tables[d])):
        cells = _split(first, rival)
        has_decimal_comma = rival == " " and any("," in cell and is_number(cell) for cell in cells)
        is_likely = len(_split(above, rival)) == len(cells) or (has_decimal_comma and best == ",")
        if is_likely and cells != _split(first, best):
            ways = f"--delimiter {_DELIMITERS[best]} or --delimiter {_DELIMITERS[rival]}"
            raise reading.doubt((first,), "split in two ways", f"pass {ways}")
    return best


def _are_single_numbers(body: list[str], above: str, delimiter: str, reading: Reading) -> bool:
    """Settle lines like "1,250" and "1 250", which are both one number and two."""
    lines = [line for line in body if not line[0].isalpha()]
    decimal = reading.options.decimal
    marks = [m for m in decimal or ",." if all(parse(line, m) is not None for line in lines)]
    if not marks or 2 * len(lines) < len(body):
        return False
    if decimal or re.fullmatch(r"[^\s,]+( [(\[].*)?", above) or fold(above) in reading.wanted:
        return True
    is_list = len(body) == 1 and not above and (delimiter == " " or lines[0].count(",") > 1)
    if is_list and f"{delimiter}0" not in lines[0]:
        return False
    ways = {parse(lines[0], mark): mark for mark in marks}.items()
    cures = "".join(f", or --decimal {mark} to read it as {value:.15g}" for value, mark in ways)
    cure = f"pass --delimiter {_DELIMITERS[delimiter]} for columns{cures}"
    raise reading.doubt((lines[0],), "one number or several", cure)


def _commented_header(lines: list[str], comments: dict[int, str], reading: Reading) -> int:
    """Find a header that was written as a comment, as numpy and gnuplot write it, or give -1."""
    first = next((n for n, line in enumerate(lines) if line.strip()), 0)
    cells = _split(lines[first], delimiter := reading.delimiter)
    for n in reversed([n for n in comments if n < first and has_number(cells)]):
        names = _split(comments[n], delimiter)
        is_next = n == first - 1 and len(names) > 1 and not (has_number(names) or reading.wanted)
        if len(names) == len(cells) and (is_next or _has_names(comments[n], delimiter, reading)):
            return n
    return -1
