"""The file of `--history`. It is written only while it is known to be this ring's, and sound.

It uses SQLite's rollback journal, so that between two writes the one file is the whole history.
A file of format 1 is read as it is, so that it opens on a full disk. The first write migrates it.
"""

import logging
import math
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ..protocol.errors import InputError
from ..protocol.text import printable
from .table import FROM_FORMAT_1, SCHEMA, DamagedError, ResultTable

logger = logging.getLogger("ringavg")

T = TypeVar("T")

FORMAT = 2
_APPLICATION = int.from_bytes(b"Ravg")
_RETRY_S = 2.0
_LOCK_WAIT_S = 0.5
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class _Unfit(Exception):
    """The file is sound, but it is not for this dashboard to write."""


class HistoryFile:
    """Use it from one thread. `problem` says what is wrong, for as long as it is."""

    def __init__(self, path: Path, ring: str) -> None:
        self._path, self._ring = path.absolute(), ring
        self._shown = printable(str(path), 200)
        try:
            if path.exists() and not path.is_file():
                raise InputError(f"--history {self._shown} is no file; name one, like history.db")
            if not self._path.parent.is_dir():
                raise InputError(f"the folder of --history {self._shown} does not exist; make it")
        except OSError as error:
            raise InputError(f"cannot use --history {self._shown}: {error.strerror}") from None
        self.problem: str | None = None
        # Counts the times that it was opened, each of which may be another file.
        self.openings = 0
        self._table: ResultTable | None = None
        # What the file was like after its last use, and whether it was then found unfit or damaged.
        self._signature: tuple[int, ...] | None = None
        self._is_rejected = False
        self._retry_at = -math.inf

    def read(self, work: Callable[[ResultTable], T]) -> T | None:
        """None if it fails."""
        if (signature := self._signature_now()) != self._signature:
            self.close()
            self._signature, self._is_rejected = signature, False
        if self._is_rejected:
            return None
        try:
            return work(self._table or self._open())
        except _Unfit as unfit:
            self._reject(str(unfit), "give --history another file")
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in _DAMAGE or isinstance(error, DamagedError):
                self._reject(f"is damaged ({error})", "move it away, and a new one is begun")
            else:
                self._retry_at = time.monotonic() + _RETRY_S
                self._report(
                    f"cannot use the history {self._shown} ({error}); check its disk's space and "
                    "its folder's permissions. The newest results wait in memory"
                )
        finally:
            self._signature = self._signature_now()
        return None

    def write(self, work: Callable[[ResultTable], object]) -> bool:
        """Whether it worked. After a failure, it is not tried again at once."""
        if time.monotonic() < self._retry_at:
            return False

        def migrate_and_work(table: ResultTable) -> bool:
            if table.value("PRAGMA user_version") == 1:
                with table.database as database:
                    migration = f"BEGIN; {FROM_FORMAT_1} PRAGMA user_version = {FORMAT};"
                    database.executescript(migration)
            work(table)
            return True

        return bool(self.read(migrate_and_work))

    def allow_retry(self) -> None:
        self._retry_at = -math.inf

    def note_recovery(self) -> None:
        if self.problem:
            logger.info("the history %s is written again", self._shown)
        self.problem = None

    def close(self) -> None:
        if self._table:
            self._table.database.close()
        self._table = None

    def _signature_now(self) -> tuple[int, ...] | None:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_mode

    def _open(self) -> ResultTable:
        table = ResultTable(database := sqlite3.connect(self._path, timeout=_LOCK_WAIT_S))
        try:
            if table.value("PRAGMA page_count"):
                self._check(table)
            elif self._path.stat().st_size:  # SQLite takes a file of one byte for an empty one.
                raise DamagedError("file is not a database")
            else:
                database.executescript(
                    f"BEGIN; PRAGMA application_id = {_APPLICATION}; {SCHEMA}"
                    f"PRAGMA user_version = {FORMAT}; CREATE TABLE ring (name TEXT NOT NULL);"
                )
                database.execute("INSERT INTO ring VALUES (?)", (self._ring,))
                database.commit()
        except BaseException:
            database.close()
            raise
        self._table, self.openings = table, self.openings + 1
        return table

    def _check(self, table: ResultTable) -> None:
        if table.value("PRAGMA application_id") != _APPLICATION:
            raise _Unfit("is another program's database")
        if (format := table.value("PRAGMA user_version")) not in (1, FORMAT):
            raise _Unfit(f"has format {format}, and this release knows none after {FORMAT}")
        if (verdict := table.value("PRAGMA quick_check(1)")) != "ok":
            raise DamagedError(str(verdict).splitlines()[-1])
        if (ring := table.value("SELECT name FROM ring")) != self._ring:
            raise _Unfit(f"is that of ring {ring!r}")

    def _reject(self, fault: str, cure: str) -> None:
        self.close()
        self._is_rejected = True
        self._report(
            f"the history {self._shown} {fault}; {cure}. It is left as it is, and the newest "
            "results wait in memory"
        )

    def _report(self, problem: str) -> None:
        if (problem := printable(problem, 600)) != self.problem:
            logger.error("%s", problem)
        self.problem = problem
