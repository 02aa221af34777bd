"""JSON and JSON Lines: as a table, or as one agent's value in the shape it was written."""

import json
import math
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from .cells import is_number, parse
from .columns import ROW_LABELS
from .model import SHARED_CELLS, Cell, Number, Reading, Table, bare, fold, listed, quote, tabulate

MAX_DEPTH = 32

_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep; flatten it"
_COMMENT = re.compile(r"^[ \t]*(//|```).*", re.M)
_OPENING = re.compile(r'\s*(\{\s*["\'}]|\[\s*([-\[\]{"\']|null|true|false|NaN|$|[\d.]+\s*[\],eE]))')
_SPACE = re.compile(r"\s*")


def is_json(text: str, reading: Reading) -> bool:
    """A bracket alone does not make JSON: "[kW]" is a header, and "[10:00]" a time."""
    head = _COMMENT.sub("", text[:10_000]).lstrip()
    named = reading.name.lower().endswith((".json", ".jsonl", ".ndjson"))
    return head.startswith(("[", "{")) and (named or bool(_OPENING.match(head)))


def parse_documents(text: str, reading: Reading) -> tuple[list[Any], list[int]]:
    """Return each JSON value in the text, and the line on which it starts."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        record = {sys.intern(key): item for key, item in pairs}
        if len(record) < len(pairs):
            raise KeyError(Counter(key for key, _ in pairs).most_common(1)[0][0])
        return record

    text = _COMMENT.sub("", text) if "//" in text or "```" in text else text
    # In JSON Lines, a line end stands where a list has a comma.
    reading.check_size(1, text.count(",") + text.count("}\n{") + text.count("]\n["))
    floats, ints = lru_cache(SHARED_CELLS)(float), lru_cache(SHARED_CELLS)(int)
    decoder = json.JSONDecoder(object_pairs_hook=unique, parse_float=floats, parse_int=ints)
    documents: list[Any] = []
    lines: list[int] = []
    line, start, end = 1, 0, 0
    while (blank := _SPACE.match(text, end)) and blank.end() < len(text):
        line += text.count("\n", start, blank.end())
        start = blank.end()
        try:
            document, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            comma = text[: error.pos].rstrip().endswith(",") and text[error.pos :][:1] in "]}"
            cause = "a comma follows the last item" if comma else error.msg.removesuffix(" at")
            complaint = f"is not valid JSON ({cause}); correct it"
            raise reading.error(complaint, error.lineno, str(error.colno)) from None
        except KeyError as error:
            twice = quote(error.args[0])
            raise reading.error(f"an object has the key {twice} twice; rename one", line) from None
        except RecursionError:
            raise reading.error(_TOO_DEEP) from None
        except ValueError:
            raise reading.error("a number is too large for float64; correct it", line) from None
        # From the second on, these are rows, and a flat row takes far less memory.
        is_row = documents and isinstance(document, dict)
        documents.append(dict(_flatten(document, reading)) if is_row else document)
        lines.append(line)
        reading.check_size(len(lines))
    return documents, lines


def plain_value(document: Any, numbers: list[Number], depth: int = 0) -> Any | None:
    """The document, if it is finite numbers in even lists or objects. They go to `numbers` too."""
    if isinstance(document, int | float) and not isinstance(document, bool):
        numbers.append(parse(document, ".") or 0.0)
        return numbers[-1] if math.isfinite(numbers[-1]) else None
    if depth >= MAX_DEPTH or not document:
        return None
    if isinstance(document, list) and not isinstance(document[0], dict):
        items = [plain_value(item, numbers, depth + 1) for item in document]
        return items if None not in items and len(set(map(_shape, items))) == 1 else None
    if isinstance(document, dict) and not any(fold(key) in ROW_LABELS for key in document):
        fields = {key: plain_value(item, numbers, depth + 1) for key, item in document.items()}
        return None if None in fields.values() else fields
    return None


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list):
        return (len(value), *_shape(value[0]))
    return (-1,) if isinstance(value, dict) else ()


def json_table(documents: list[Any], lines: list[int], reading: Reading, *, many: bool) -> Table:
    """Make a table of the documents. With `many`, an object of numbers is one row for each key."""
    if len(documents) > 1:
        return _from_items(documents, reading, lines)
    reading.unit = "item"
    if isinstance(document := documents[0], list):
        return _from_items(document, reading)
    lists = {key: item for key, item in document.items() if isinstance(item, list)}
    nested, items = dict(_row_lists(document, reading)), list(document.values())
    if len(near := [key for key in nested if key in lists]) == 1 or len(nested) == 1:
        rows = nested[key := (near or [*nested])[0]]
        reading.note(f"read the rows under {quote(key)}, and no other key")
        if isinstance(rows[0], list) and "columns" in lists and key != "columns":
            return _from_items([lists["columns"], *rows], reading, range(len(rows) + 1))
        return _from_items(rows, reading)
    if lists:
        if others := [quote(key) for key in document if key not in lists]:
            reading.note(f"read the lists as columns, and left out {listed(others)}")
        count = max(map(len, lists.values()))
        records = ({k: v[n] for k, v in lists.items() if n < len(v)} for n in range(count))
        return _from_records(records, range(1, count + 1), reading)
    is_objects = bool(items) and all(isinstance(item, dict) for item in items)
    # pandas writes each column as an object by row number.
    if is_objects and all(key.isdecimal() for item in items for key in item):
        inner = dict.fromkeys(key for item in items for key in item)
        records = ({name: item.get(key) for name, item in document.items()} for key in inner)
        return _from_records(records, range(1, len(inner) + 1), reading)
    if is_objects or (many and _is_value_by_agent(document, reading)):
        reading.note(f"read each of {listed(map(quote, document))} as one row")
        return _from_items(items, reading)
    return _from_items([document], reading)


def _row_lists(node: dict[str, Any], reading: Reading, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each list of rows, by its path. Of several, those that have a column that is asked for."""
    wanted = reading.wanted()
    for key, item in node.items():
        if isinstance(item, dict) and path.count(".") < MAX_DEPTH:
            yield from _row_lists(item, reading, f"{path}{key}.")
        elif isinstance(item, list) and item and isinstance(first := item[0], dict | list):
            cells = _flatten(first, reading) if wanted and isinstance(first, dict) else None
            if cells is None or any(bare(name) in wanted for name, _ in cells):
                yield path + key, item


def _is_value_by_agent(document: dict[str, Any], reading: Reading) -> bool:
    if reading.wanted() or reading.name.lower().endswith((".jsonl", ".ndjson")):
        return False
    return len(document) > 1 and all(
        fold(key) not in ROW_LABELS and (item is None or is_number(_cell(item)))
        for key, item in document.items()
    )


def _from_items(items: list[Any], reading: Reading, lines: Sequence[int] = ()) -> Table:
    lines = lines or range(1, len(items) + 1)
    reading.check_size(len(items))
    kind = next((type(item) for item in items if isinstance(item, dict | list)), None)
    if kind is None:
        return Table(None, [list(map(_cell, items))], lines)
    for item, line in zip(items, lines, strict=True):
        if item is not None and not isinstance(item, kind):
            what = "an object" if kind is dict else "a list"
            raise reading.error(f"is not {what} like the others; give all the same form", line)
        if isinstance(item, list) and any(isinstance(cell, dict | list) for cell in item):
            raise reading.error("has more than two dimensions; give one flat list a row", line)
    if kind is dict:
        return _from_records(items, lines, reading)
    rows = [tuple(map(_cell, item or ())) for item in items]
    if lines[0] == 0 or (items[0] and all(type(c) is str and not is_number(c) for c in items[0])):
        return tabulate([str(cell).strip() for cell in rows[0]], rows[1:], lines[1:], reading)
    return tabulate(None, rows, lines, reading)


def _from_records(records: Iterable[Any], lines: Sequence[int], reading: Reading) -> Table:
    columns: dict[str, list[Cell]] = {}
    for n, record in enumerate(records):
        for key, cell in _flatten(record or {}, reading):
            if key not in columns:
                reading.check_size(len(lines), len(columns) + 1)
                columns[key] = [""] * len(lines)
            columns[key][n] = cell
    return Table([name.strip() for name in columns], list(columns.values()), lines)


def _flatten(
    record: dict[str, Any], reading: Reading, prefix: str = "", depth: int = 0
) -> Iterator[tuple[str, Cell]]:
    if depth >= MAX_DEPTH:
        raise reading.error(_TOO_DEEP)
    for key, item in record.items():
        if isinstance(item, list):
            item = {str(n): inner for n, inner in enumerate(item)}
        if isinstance(item, dict):
            yield from _flatten(item, reading, f"{prefix}{key}.", depth + 1)
        else:
            yield sys.intern(prefix + key), _cell(item)


def _cell(item: Any) -> Cell:
    if item is None or isinstance(item, bool):
        return "" if item is None else str(item).lower()
    return item if isinstance(item, str | int | float) else "{...}"
