"""Results in SQLite, so arranged that a chart of any length reads only a few thousand.

Time is cut into slots of 1 s at level 1, and each level's slots hold four of the level below.
Within a slot, a chart needs only the results that `notable` picks. A row's `level` is the highest
at which it is one of those. So every point of a chart is a real result, and no peak is lost.

A row's `id` gives the order of arrival. Its `time` does not, since a clock may jump.
"""

import itertools
import json
import math
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import RootModel, ValidationError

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
# A file gains this table with its first mark, so one that lacks it can be read on a full disk.
_MARKS = """
CREATE TABLE IF NOT EXISTS marks (
    uptime_s REAL PRIMARY KEY, last_id INTEGER NOT NULL, keep_s REAL NOT NULL,
    checksum INTEGER NOT NULL) WITHOUT ROWID
"""

_COLUMNS = ", ".join(("checksum", *SeenResult._fields))
_TOP_LEVEL = 11
_MAX_SLOTS = 700
_MAX_SERIES = 32
_MAX_ABSENCES = 16

# A result with the id of its row.
Row = tuple[int, SeenResult]
# A result's time and number. No two rows have the same.
Key = tuple[float, int]


class Mark(NamedTuple):
    """When dashboards had run on the file for `uptime_s`, it had the rows up to `last_id`."""

    uptime_s: float
    last_id: int
    keep_s: float


class StoredLeftOut(RootModel[tuple[LeftOut, ...]], frozen=True):
    """The JSON of the column `left_out`, such as [[3, "Attic", "late"]]."""


class StoredFields(RootModel[dict[str, float]], frozen=True):
    """The JSON of the column `fields`, such as {"t": 0.2, "volts.0": 231.0}."""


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


def notable(rows: Sequence[Row]) -> set[int]:
    """Of rows in order of time: the ends and peaks of each line, and one for each absence.

    Also the first and last, the slowest, the most partial, and one that ends a pause in listening.
    """
    lines: dict[tuple[str, ...], list[tuple[float, int]]] = {}
    absences: dict[tuple[str, ...], int] = {}
    for id, result in rows:
        if result.missing and len(absences) < _MAX_ABSENCES:
            absences.setdefault((*result.series, result.absent), id)
        for field, value in result.charted.items():
            line = (*result.series, field)
            if line in lines or len(lines) < _MAX_SERIES:
                lines.setdefault(line, []).append((value, id))
    picked = [
        rows[0],
        rows[-1],
        max(rows, key=lambda row: row[1].seconds),
        max(rows, key=lambda row: row[1].missing),
        max(rows, key=lambda row: row[1].listened_s is not None),
    ]
    ids = {id for id, _ in picked} | {*absences.values()}
    for points in lines.values():
        peaks = (pick(points, key=lambda point: point[0]) for pick in (min, max))
        ids.update(id for _, id in (points[0], points[-1], *peaks))
    return ids


def _checksum(cells: Sequence[Any]) -> int:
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
        "left_out": json.dumps(StoredLeftOut(result.left_out).model_dump()),
        "fields": json.dumps(StoredFields(result.fields).model_dump()),
    }
    cells = tuple(stored.values())
    return _checksum(cells), *cells


def _check(cells: Sequence[Any], checksum: int, what: str) -> None:
    if bytes in map(type, cells) or _checksum(cells) != checksum:
        raise DamagedError(f"{what} does not match its checksum")


def _from_cells(id: int, _level: int, checksum: int, *cells: Any) -> Row:
    call, listened_s = cells[_CELLS_OF_FORMAT_1:] or (None, None)
    _check(
        cells[:_CELLS_OF_FORMAT_1] if call is listened_s is None else cells, checksum, f"row {id}"
    )
    *plain, left_out, fields = cells[:_CELLS_OF_FORMAT_1]
    plain[4:6] = map(bool, plain[4:6])  # summarised and withheld
    try:
        agents = StoredLeftOut.model_validate_json(left_out).root
        numbers = StoredFields.model_validate_json(fields).root
    except ValidationError:
        raise DamagedError(f"row {id} holds no result") from None
    result = SeenResult._make((*plain, agents, numbers, call, listened_s))
    return id, result._replace(call=place_in_step(result)) if call is None else result


class ResultTable:
    """Each method that writes is one transaction."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        # Damaged text then fails its checksum, like any other damage.
        database.text_factory = lambda raw: raw.decode(errors="replace")

    def _rows(self, clause: str, *values: float) -> list[Row]:
        found = self._database.execute(f"SELECT * FROM results {clause}", values)
        return list(itertools.starmap(_from_cells, found))

    def _at_level(self, level: int, start: float, end: float) -> list[Row]:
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
        with self._database as database:
            database.executemany(
                f"REPLACE INTO results (level, {_COLUMNS}) VALUES ({_TOP_LEVEL}, {marks})",
                map(_to_cells, results),
            )
            for level, start, end in _slots([result.time for result in results]):
                if len(rows := self._at_level(level, start, end)) > 2:
                    plain = {id for id, _ in rows} - notable(rows)
                    database.executemany(
                        "UPDATE results SET level = ? WHERE id = ?",
                        [(level - 1, id) for id in plain],
                    )

    def drop(self, keys: Sequence[Key]) -> None:
        """Where a slot loses its peaks, others take their place."""
        with self._database as database:
            database.executemany("DELETE FROM results WHERE time = ? AND number = ?", keys)
            for level, start, end in _slots([time for time, _ in keys]):
                if rows := self._at_level(level - 1, start, end):
                    database.executemany(
                        "UPDATE results SET level = max(level, ?) WHERE id = ?",
                        [(level, id) for id in notable(rows)],
                    )

    def thinned(
        self, start: float, end: float = math.inf, level: int = _TOP_LEVEL
    ) -> Iterator[SeenResult]:
        """A slot that `start` cuts may have lost its peaks, so finer ones are used there."""
        for finer in range(level + 1):
            wider_s = slot_s(finer + 1)
            until = end if finer == level else min(end, math.ceil(start / wider_s) * wider_s)
            yield from (result for _, result in self._at_level(finer, start, until))
            start = until

    def added_after(self, id: int, count: int) -> list[Row]:
        return self._rows("WHERE id > ? ORDER BY id LIMIT ?", id, count)

    def later_than(self, time: float, number: int, count: int) -> list[SeenResult]:
        clause = "WHERE (time, number) > (?, ?) ORDER BY time, number LIMIT ?"
        return [result for _, result in self._rows(clause, time, number, count)]

    def at(self, key: Key) -> list[SeenResult]:
        return [result for _, result in self._rows("WHERE time = ? AND number = ?", *key)]

    def last_added(self) -> SeenResult | None:
        rows = self._rows("ORDER BY id DESC LIMIT 1")
        return rows[0][1] if rows else None

    def drop_first_added(self, share: float) -> bool:
        """Whether there was any to drop."""
        (count,) = self._database.execute("SELECT count(*) FROM results").fetchone()
        first = "SELECT time, number FROM results ORDER BY id LIMIT ?"
        self.drop(self._database.execute(first, (math.ceil(share * count),)).fetchall())
        return bool(count)

    def last_mark(self, until_s: float = math.inf) -> Mark | None:
        if not self._database.execute("PRAGMA table_info(marks)").fetchall():
            return None
        last = "SELECT * FROM marks WHERE uptime_s <= ? ORDER BY uptime_s DESC LIMIT 1"
        if (found := self._database.execute(last, (until_s,)).fetchone()) is None:
            return None
        *cells, checksum = found
        _check(cells, checksum, "a mark")
        return Mark(*cells)

    def add_mark(self, uptime_s: float, keep_s: float) -> None:
        with self._database as database:
            database.execute(_MARKS)
            (last_id,) = database.execute("SELECT max(id) FROM results").fetchone()
            mark = Mark(float(uptime_s), last_id or 0, float(keep_s))
            database.execute("REPLACE INTO marks VALUES (?, ?, ?, ?)", (*mark, _checksum(mark)))

    def drop_stored_by(self, uptime_s: float, count: int) -> list[Key]:
        """Drops up to `count` of the results that were there by then, and gives them."""
        if (mark := self.last_mark(uptime_s)) is None:
            return []
        first = "SELECT time, number FROM results WHERE id <= ? ORDER BY id LIMIT ?"
        keys = self._database.execute(first, (mark.last_id, count)).fetchall()
        with self._database as database:
            database.execute("DELETE FROM marks WHERE uptime_s < ?", (mark.uptime_s,))
            self.drop(keys)
        return keys

    @property
    def used_bytes(self) -> int:
        pages, free, size = (
            int(self._database.execute(f"PRAGMA {name}").fetchone()[0])
            for name in ("page_count", "freelist_count", "page_size")
        )
        return (pages - free) * size

    def names(self) -> dict[int, str]:
        found = self._database.execute("SELECT id, name FROM names")
        return {id: name for id, name in found if isinstance(name, str)}

    def set_names(self, names: Mapping[int, str]) -> None:
        with self._database as database:
            database.execute("DELETE FROM names")
            database.executemany("INSERT INTO names VALUES (?, ?)", names.items())


def level_for(span_s: float) -> int:
    """The finest level at which a chart of this length has few enough slots."""
    fitting = (level for level in range(1, _TOP_LEVEL) if span_s <= _MAX_SLOTS * slot_s(level))
    return next(fitting, _TOP_LEVEL)
