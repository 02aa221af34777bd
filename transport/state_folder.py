"""A state folder: files that one process at a time replaces whole, and that outlast a power cut.

A file has two lines, and then any payload. The first line is `ringavg state FORMAT HASH`, with the
SHA-256 of the second. The second is a JSON header, which says whose folder this is.
"""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import TypeVar

from filelock import FileLock, Timeout
from pydantic import BaseModel, ConfigDict, ValidationError

from ..algorithm.arithmetic import Bytes
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..protocol.turns import Turn

FORMAT = 1
_OPENING = b"ringavg state "
_MAX_LINE_BYTES = 2**20
# A process that has just been killed may hold its lock for a moment longer.
_LOCK_WAIT_S = 2.0


class Stored(BaseModel):
    """A part of a header. These models are the stored format, whatever the wire's may become."""

    model_config = ConfigDict(frozen=True, extra="forbid", from_attributes=True, defer_build=True)


class StoredTurn(Stored):
    parts: tuple[int, ...]
    is_average: bool

    def turn(self) -> Turn:
        return Turn(self.parts, self.is_average)


class Owner(Stored):
    ring: str
    # An agent's id, or 0 for the coordinator.
    id: int

    def __str__(self) -> str:
        return f"{f'agent {self.id}' if self.id else 'the coordinator'} of ring {self.ring!r}"


class Header(Stored):
    owner: Owner


class _AnyHeader(Header):
    model_config = ConfigDict(extra="ignore")


H = TypeVar("H", bound=Header)


class StateFolder:
    """It is locked until `close`. Each method raises an InputError that names the folder."""

    def __init__(self, path: Path, owner: Owner) -> None:
        self._path, self.owner = path.expanduser().absolute(), owner
        self._lock = FileLock(self._path / "lock.ringavg", thread_local=False)
        try:
            new = [path for path in (self._path, *self._path.parents) if not path.exists()]
            self._path.mkdir(0o700, parents=True, exist_ok=True)
            for path in new:
                _flush_folder(path.parent)
            self._lock.acquire(_LOCK_WAIT_S)
        except Timeout:
            cure = "stop that one, or give each its own folder"
            raise self._error(f"is in use by another process; {cure}") from None
        except OSError as error:
            raise self._error(f"cannot be used ({error.strerror}); give another") from None

    def close(self) -> None:
        self._lock.release()

    def read(self, name: str, model: type[H]) -> tuple[H, bytes] | None:
        """A file's header and payload, or None if it was never written."""
        try:
            with self._file(name).open("rb") as file:
                first, second = file.readline(_MAX_LINE_BYTES), file.readline(_MAX_LINE_BYTES)
                return self._checked(name, first, second, model), file.read()
        except FileNotFoundError:
            return None
        except ValidationError:
            raise self.damage(name, "has a header that cannot be read") from None
        except OSError as error:
            raise self.damage(name, f"cannot be read ({error.strerror})") from None

    def _checked(self, name: str, first: bytes, second: bytes, model: type[H]) -> H:
        version = first.removeprefix(_OPENING).partition(b" ")[0]
        if first.startswith(_OPENING) and version.isdigit() and int(version[:9]) > FORMAT:
            raise self._error("is from a later release of ringavg; install that one")
        if first != _first_line(second):
            raise self.damage(name, "does not match its checksum")
        if (owner := _AnyHeader.model_validate_json(second).owner) != self.owner:
            raise self._error(f"belongs to {owner}, and this is {self.owner}; give each its own")
        return model.model_validate_json(second)

    def write(self, name: str, header: Header, payload: Bytes = b"") -> None:
        """One atomic rename and two flushes. If it fails, the old file stays whole."""
        second, new = header.model_dump_json().encode() + b"\n", self._file(f"new-{name}")
        try:
            with open(new, "wb", opener=_open_for_owner) as file:
                file.writelines((_first_line(second), second, payload))
                file.flush()
                os.fsync(file.fileno())
            new.replace(self._file(name))
            _flush_folder(self._path)
        except OSError as error:
            with contextlib.suppress(OSError):
                new.unlink()
            cure = "free some space there, or mend the disk"
            raise self._error(f"cannot be written ({error.strerror}); {cure}") from None

    def damage(self, name: str, how: str) -> InputError:
        return self._error(
            f"is damaged, and is left as it is: {self._file(name).name} {how}; move the folder "
            "away, and this process starts with an empty one and learns from the others"
        )

    def _file(self, name: str) -> Path:
        return self._path / f"{name}.ringavg"

    def _error(self, problem: str) -> InputError:
        message = f"the state folder {printable(str(self._path))} {problem}"
        return InputError(message, field="state_dir")


def _first_line(second: bytes) -> bytes:
    return b"%s%d %s\n" % (_OPENING, FORMAT, hashlib.sha256(second).hexdigest().encode())


def _open_for_owner(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _flush_folder(path: Path) -> None:
    """A rename is safe only once its folder is flushed. Windows has no way to do that."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
