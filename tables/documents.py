"""JSON and JSON Lines: as a table, or as one agent's value in the shape it was written."""

import json
import re
import sys
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import Any

from ..values.typed import Pairs, repeated_keys
from .cells import as_cell, guess, is_number, is_value
from .columns import ROW_LABELS, check_marks
from .model import SHARED_CELLS, Cell, Input, Reading, Table, fold, listed, quote, tabulate

_COMMENT = re.compile(r"^[ \t]*(//|```).*", re.M)
_OPENING = re.compile(r'\{\s*["\'}]|\[\s*([-\[\]{"\']|null|true|false|NaN|$|[\d.]+\s*[\],eE])')
_NOT_SPACE = re.compile(r"\S")
_SPARE_KEYS = 200


def is_json(text: str) -> bool:
    """A bracket alone does not make JSON: "[kW]" is a header, and "[10:00]" a time."""
    return bool(_OPENING.match(_COMMENT.sub("", text[:10_000]).lstrip()))


def read_json(text: str, reading: Reading) -> Table | Input:
    # In JSON Lines, a line end stands where a list has a comma.
    reading.check_size(1, text.count(",") + text.count("}\n{") + text.count("]\n["))
    try:
        documents = _parse(_COMMENT.sub("", text), reading)
        if len(documents) > 1:
            return _table(list(documents.values()), reading, list(documents))
        (document,), reading.unit = documents.values(), "item"
        if reading.keeps_shape and _is_plain(document):
            numbers = [guess(cell) or 0 for _, cell in _flatten(document)]
            if set(map(guess, reading.options.missing)).isdisjoint(numbers):
                check_marks(numbers, reading, "", ())
                return Input(document)
        return _table(document if isinstance(document, list) else _rows(document, reading), reading)
    except RecursionError:
        raise reading.error("is nested too deeply; flatten it") from None


def _parse(text: str, reading: Reading) -> dict[int, Any]:
    """Each JSON value in the text, by the line on which it starts."""

    def unique(pairs: Pairs) -> dict[str, Any]:
        if len(record := {sys.intern(key): item for key, item in pairs}) < len(pairs):
            raise ValueError(f"an object has the key {quote(min(repeated_keys(pairs)))} twice")
        return record

    floats, ints = lru_cache(SHARED_CELLS)(float), lru_cache(SHARED_CELLS)(int)
    decoder = json.JSONDecoder(object_pairs_hook=unique, parse_float=floats, parse_int=ints)
    documents, line, start, end = {}, 1, 0, 0
    while found := _NOT_SPACE.search(text, end):
        line, start = line + text.count("\n", start, found.start()), found.start()
        try:
            if line in documents:
                raise ValueError(f"line {line} has two values")
            documents[line], end = decoder.raw_decode(text, start)
        except ValueError as error:
            raise reading.error(f"is not valid JSON ({error}); correct it") from None
    return documents


def _is_plain(item: Any) -> bool:
    """Whether it holds only finite numbers, and is no list of records."""
    if isinstance(item, dict):
        return bool(item) and all(fold(k) not in ROW_LABELS and _is_plain(item[k]) for k in item)
    if isinstance(item, list):
        return bool(item) and all(type(part) is not dict and _is_plain(part) for part in item)
    return type(item) in (int, float) and abs(item) <= sys.float_info.max


def _rows(document: dict[str, Any], reading: Reading) -> list[Any]:
    """An object may hold a list of rows, or columns, or a row for each key, or be one row."""
    lists, wanted = dict(_row_lists(document)), reading.wanted
    named = [key for key in lists if wanted <= {fold(name) for name, _ in _flatten(lists[key][0])}]
    if len(found := named or list(lists)) > 1:
        cure = "pass --column with a name that only one has, or save one by itself"
        raise reading.error(f"the rows may be any of {listed(map(quote, found))}; {cure}")
    if found:
        reading.note(f"read the rows under {quote(found[0])}, and no other key")
        has_names = found == ["data"] and isinstance(document.get("columns"), list)
        return [document["columns"], *lists["data"]] if has_names else lists[found[0]]
    if columns := {key: item for key, item in document.items() if isinstance(item, list)}:
        reading.note(f"read the lists {listed(map(quote, columns))} as columns, and no other key")
        return [dict(zip(columns, row, strict=True)) for row in zip_longest(*columns.values())]
    items = list(document.values())
    are_objects = all(isinstance(item, dict) for item in items)
    # pandas writes each column as an object by row number.
    if are_objects and all(key.isdecimal() for item in items for key in item):
        keys = dict.fromkeys(key for item in items for key in item)
        return [{name: item.get(key) for name, item in document.items()} for key in keys]
    is_record = reading.is_one_value or wanted or any(fold(key) in ROW_LABELS for key in document)
    if are_objects or (not is_record and all(i is None or is_number(as_cell(i)) for i in items)):
        reading.note(f"read each of {listed(map(quote, document))} as one row")
        # Each key becomes a label, so that one like "total" shows.
        return [{**v, "": f"{k}:"} if are_objects else [v, f"{k}:"] for k, v in document.items()]
    return [document]


def _row_lists(node: dict[str, Any], path: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, item in node.items():
        if isinstance(item, dict):
            yield from _row_lists(item, f"{path}{key}.")
        elif isinstance(item, list) and item and isinstance(item[0], dict | list):
            yield path + key, item


def _table(items: list[Any], reading: Reading, lines: Sequence[int] = ()) -> Table:
    lines = lines or range(1, len(items) + 1)
    if not any(isinstance(item, dict) for item in items):
        rows = [tuple(map(as_cell, item if isinstance(item, list) else [item])) for item in items]
        if rows and isinstance(items[0], list) and not any(map(is_value, rows[0])):
            return tabulate(rows[0], rows[1:], lines[1:], reading)
        return tabulate((), rows, lines, reading)
    columns: dict[str, list[Cell]] = {}
    for row, item in enumerate(items):
        record = list(_flatten({} if item is None else item))
        for key, cell in record:
            if key not in columns:
                # Each key costs a cell in every row, so a new one in each row would be quadratic.
                if len(columns) > _SPARE_KEYS + 10 * len(record):
                    cause = f"has yet another new key, {quote(key)}"
                    raise reading.error(f"{cause}; give all rows the same keys", lines[row])
                reading.check_size(len(lines), len(columns) + 1)
                columns[key] = [""] * len(lines)
            columns[key][row] = cell
    return Table([name.strip() for name in columns], list(columns.values()), lines)


def _flatten(item: Any, path: str = "") -> Iterator[tuple[str, Cell]]:
    if not isinstance(item, dict | list):
        yield path[1:], as_cell(item)
        return
    for key, part in item.items() if isinstance(item, dict) else enumerate(item):
        yield from _flatten(part, f"{path}.{key}")
