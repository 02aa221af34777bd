"""Results in SQLite, so arranged that a chart of any length reads only a few thousand.

Time is cut into slots of 1 s at level 1, and each level's slots hold four of the level below.
Within a slot, a chart needs only the results that `_notable` picks. A row's `level` is the highest
at which it is one of those. So every point of a chart is a real result, and no peak is lost.

A row's `id` gives the order of arrival. Its `time` does not, since a clock may jump.
"""

import itertools
import json
import math
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import TypeAdapter, ValidationError

from .naming import place_in_step
from .results import LeftOut, SeenResult

SCHEMA = """
CREATE TABLE results (
    id INTEGER PRIMARY KEY AUTOINCREMENT, level INTEGER NOT NULL, checksum INTEGER NOT NULL,
    time REAL NOT NULL, number INTEGER NOT NULL, turn TEXT, operation TEXT NOT NULL,
    summarised INTEGER NOT NULL, withheld INTEGER NOT NULL, seconds REAL NOT NULL,
    size INTEGER NOT NULL, missing INTEGER NOT NULL, absent TEXT NOT NULL,
    left_out TEXT NOT NULL, fields TEXT NOT NULL, call TEXT, listened_s REAL,
    UNIQUE (time, number));
CREATE INDEX results_by_level ON results (level, time);
CREATE TABLE names (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
"""
# A row of format 1 keeps its checksum, which covers only the cells that it had.
FROM_FORMAT_1 = """
ALTER TABLE results ADD COLUMN call TEXT;
ALTER TABLE results ADD COLUMN listened_s REAL;
"""
_CELLS_OF_FORMAT_1 = 12

_COLUMNS = ", ".join(("checksum", *SeenResult._fields))
_TOP_LEVEL = 11
_MAX_SLOTS = 700
_MAX_SERIES = 32
_MAX_ABSENCES = 16
# The share of the results that goes when a table is too large.
_EVICTED_SHARE = 0.02
# The JSON of two columns, such as [[3, "Attic", "late"]] and {"t": 0.2, "volts.0": 231.0}.
_LEFT_OUT, _FIELDS = TypeAdapter(tuple[LeftOut, ...]), TypeAdapter(dict[str, float])

# Results by the ids of their rows.
Rows = dict[int, SeenResult]
# A result's time and number. No two rows have the same.
Key = tuple[float, int]


class DamagedError(sqlite3.DatabaseError):
    """SQLite checks the structure of a file, but not the values in it."""


def slot_s(level: int) -> int:
    return 1 << 2 * (level - 1)


def _slots(times: Sequence[float]) -> Iterator[tuple[int, float, float]]:
    """The level, start and end of each slot that holds one of these times, the finest first."""
    for level in range(1, _TOP_LEVEL + 1):
        width_s = slot_s(level)
        for start in {time // width_s * width_s for time in times}:
            yield level, start, start + width_s


def _notable(rows: Rows) -> set[int]:
    """Of rows in order of time: the ends and peaks of each line, and one for each absence.

    Also the first and last, the slowest, the most partial, and one that ends a pause in listening.
    """
    lines: dict[tuple[str, ...], list[tuple[float, int]]] = {}
    absences: dict[tuple[str, ...], int] = {}
    for id, result in rows.items():
        if result.missing and len(absences) < _MAX_ABSENCES:
            absences.setdefault((*result.series, result.absent), id)
        for field, value in result.charted.items():
            line = (*result.series, field)
            if line in lines or len(lines) < _MAX_SERIES:
                lines.setdefault(line, []).append((value, id))
    ids = {next(iter(rows)), next(reversed(rows)), *absences.values()}
    ids.add(max(rows, key=lambda id: rows[id].seconds))
    ids.add(max(rows, key=lambda id: rows[id].missing))
    ids.add(max(rows, key=lambda id: rows[id].listened_s is not None))
    for points in lines.values():
        peaks = (pick(points, key=lambda point: point[0]) for pick in (min, max))
        ids.update(id for _, id in (points[0], points[-1], *peaks))
    return ids


def checksum(cells: Sequence[Any]) -> int:
    return zlib.crc32(json.dumps(cells).encode())


def _to_cells(result: SeenResult) -> tuple[Any, ...]:
    """The cells must be just as SQLite will give them back, or the checksum would not match.

    SQLite drops the sign of a zero, so `abs` does too. The format's JSON is that of `json.dumps`.
    """
    stored = result._asdict() | {
        "time": abs(float(result.time)),
        "seconds": abs(float(result.seconds)),
        "summarised": int(result.summarised),
        "withheld": int(result.withheld),
        "left_out": json.dumps(result.left_out),
        "fields": json.dumps(result.fields),
    }
    cells = tuple(stored.values())
    return checksum(cells), *cells


def check(cells: Sequence[Any], stored_checksum: int, what: str) -> None:
    if bytes in map(type, cells) or checksum(cells) != stored_checksum:
        raise DamagedError(f"{what} does not match its checksum")


def _from_cells(id: int, _level: int, stored_checksum: int, *cells: Any) -> tuple[int, SeenResult]:
    older = cells[:_CELLS_OF_FORMAT_1]
    call, listened_s = cells[_CELLS_OF_FORMAT_1:] or (None, None)
    check(older if call is listened_s is None else cells, stored_checksum, f"row {id}")
    *plain, left_out, fields = older
    plain[4:6] = map(bool, plain[4:6])  # summarised and withheld
    try:
        agents, numbers = _LEFT_OUT.validate_json(left_out), _FIELDS.validate_json(fields)
    except ValidationError:
        raise DamagedError(f"row {id} holds no result") from None
    result = SeenResult._make((*plain, agents, numbers, call, listened_s))
    return id, result._replace(call=place_in_step(result)) if call is None else result


class ResultTable:
    """Each method that writes is one transaction."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database
        # Damaged text then fails its checksum, like any other damage.
        database.text_factory = lambda raw: raw.decode(errors="replace")

    def value(self, query: str) -> Any:
        """The first cell of the answer, or None."""
        return (self.database.execute(query).fetchone() or [None])[0]

    def _rows(self, clause: str, *values: float) -> Rows:
        found = self.database.execute(f"SELECT * FROM results {clause}", values)
        return dict(itertools.starmap(_from_cells, found))

    def _at_level(self, level: int, start: float, end: float) -> Rows:
        levels = ", ".join(map(str, range(level, _TOP_LEVEL + 1)))
        return self._rows(
            f"INDEXED BY results_by_level WHERE level IN ({levels}) AND time >= ? AND time < ? "
            "ORDER BY time, number",
            start,
            end,
        )

    def add(self, results: Sequence[SeenResult]) -> None:
        """A result that is already there is replaced, and gets a new id."""
        marks = ", ".join("?" * (len(SeenResult._fields) + 1))
        with self.database as database:
            database.executemany(
                f"REPLACE INTO results (level, {_COLUMNS}) VALUES ({_TOP_LEVEL}, {marks})",
                map(_to_cells, results),
            )
            for level, start, end in _slots([result.time for result in results]):
                if len(rows := self._at_level(level, start, end)) > 2:
                    plain = [(level - 1, id) for id in rows.keys() - _notable(rows)]
                    database.executemany("UPDATE results SET level = ? WHERE id = ?", plain)

    def drop(self, keys: Sequence[Key]) -> None:
        """Where a slot loses its peaks, others take their place."""
        with self.database as database:
            database.executemany("DELETE FROM results WHERE time = ? AND number = ?", keys)
            for level, start, end in _slots([time for time, _ in keys]):
                if rows := self._at_level(level - 1, start, end):
                    database.executemany(
                        "UPDATE results SET level = max(level, ?) WHERE id = ?",
                        [(level, id) for id in _notable(rows)],
                    )

    def thinned(
        self, start: float, end: float = math.inf, level: int = _TOP_LEVEL
    ) -> list[SeenResult]:
        """A slot that `start` cuts may have lost its peaks, so finer ones are used there."""
        found: Rows = {}
        for finer in range(level + 1):
            wider_s = slot_s(finer + 1)
            until = end if finer == level else min(end, math.ceil(start / wider_s) * wider_s)
            found |= self._at_level(finer, start, until)
            start = until
        return list(found.values())

    def added_after(self, id: int, count: int) -> Rows:
        return self._rows("WHERE id > ? ORDER BY id LIMIT ?", id, count)

    def later_than(self, time: float, number: int, count: int) -> list[SeenResult]:
        clause = "WHERE (time, number) > (?, ?) ORDER BY time, number LIMIT ?"
        return list(self._rows(clause, time, number, count).values())

    def at(self, key: Key) -> list[SeenResult]:
        return list(self._rows("WHERE time = ? AND number = ?", *key).values())

    def last_added(self) -> SeenResult | None:
        return next(iter(self._rows("ORDER BY id DESC LIMIT 1").values()), None)

    def drop_first_added(self, count: int, last_id: float = math.inf) -> list[Key]:
        """Drops up to `count` of the rows up to that id, and gives their keys."""
        first = "SELECT time, number FROM results WHERE id <= ? ORDER BY id LIMIT ?"
        self.drop(keys := self.database.execute(first, (last_id, count)).fetchall())
        return keys

    def shrink_to(self, max_bytes: int) -> None:
        """Drops the results that came first until the rest fit."""
        max_pages = max_bytes // self.value("PRAGMA page_size")
        while self.value("PRAGMA page_count") - self.value("PRAGMA freelist_count") > max_pages:
            count = self.value("SELECT count(*) FROM results")
            if not self.drop_first_added(math.ceil(_EVICTED_SHARE * count)):
                break

    def names(self) -> dict[int, str]:
        found = self.database.execute("SELECT id, name FROM names")
        return {id: name for id, name in found if isinstance(name, str)}

    def set_names(self, names: Mapping[int, str]) -> None:
        with self.database as database:
            database.execute("DELETE FROM names")
            database.executemany("INSERT INTO names VALUES (?, ?)", names.items())


def level_for(span_s: float) -> int:
    """The finest level at which a chart of this length has few enough slots."""
    fitting = (level for level in range(1, _TOP_LEVEL) if span_s <= _MAX_SLOTS * slot_s(level))
    return next(fitting, _TOP_LEVEL)
