"""Writes or changes a deployment whole, or not at all."""

import contextlib
import json
import os
import shlex
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from filelock import FileLock
from pydantic import TypeAdapter

from ..protocol.errors import InputError
from ..protocol.text import printable

IGNORE_SECRETS = "# This folder holds secrets.\n*\n"
_STAGING, _JOURNAL, _LOCK = ".ringavg-", "journal.json", ".ringavg.lock"
_ANY_BYTES = "surrogateescape"


@dataclass(frozen=True, repr=False)
class Secret:
    """A file that only its owner may read."""

    text: str


@dataclass(frozen=True, repr=False)
class Mounted:
    """A secret that a container's user must read, though the file is another user's.

    Its mode lets anyone read it, and its folder is closed to all but the owner instead. A container
    that mounts the file alone does not pass through that folder.
    """

    text: str


Content = str | bytes | Secret | Mounted
# By name. None removes a file.
Files = Mapping[str, Content | None]
# A journal has the name of each file of a change, and whether that existed. The staging folder
# holds entry N's contents as old-N and new-N. It is stored with the json module, since pydantic's
# own JSON refuses a name that is not UTF-8.
_ENTRIES = TypeAdapter(list[tuple[str, bool]])


class Draft:
    """A deployment's files, as they will be once the changes that it has been given are saved."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._changes: dict[str, Content | None] = {}

    def has(self, name: str) -> bool:
        if name in self._changes:
            return self._changes[name] is not None
        return (self.folder / name).is_file()

    def names_in(self, folder: str) -> list[str]:
        paths = (self.folder / folder).rglob("*")
        on_disk = (path.relative_to(self.folder).as_posix() for path in paths if path.is_file())
        planned = (name for name in self._changes if name.startswith(f"{folder}/"))
        return sorted(filter(self.has, {*on_disk, *planned}))

    def data(self, name: str) -> bytes:
        if (content := self._changes.get(name)) is not None:
            return _as_bytes(content)
        try:
            return (self.folder / name).read_bytes()
        except OSError as error:
            raise InputError(
                f"cannot read {printable(str(self.folder / name))}: {error.strerror}; restore it, "
                "as from its host's /etc/ringavg"
            ) from None

    def data_if_any(self, name: str) -> bytes | None:
        return self.data(name) if self.has(name) else None

    def text(self, name: str) -> str:
        return self.data(name).decode("utf-8", _ANY_BYTES)

    def write(self, name: str, content: Content | None) -> None:
        self._changes.pop(name, None)
        if self.data_if_any(name) != (None if content is None else _as_bytes(content)):
            self._changes[name] = content

    def write_all(self, folder: str, files: Files) -> None:
        for name, content in files.items():
            self.write(f"{folder}/{name}", content)

    def remove_all(self, folder: str) -> None:
        self._changes |= dict.fromkeys(self.names_in(folder))

    def has_changed(self, start: str) -> bool:
        """Whether a file whose name starts so has been written."""
        return any(n.startswith(start) and new is not None for n, new in self._changes.items())

    def save(self) -> None:
        """The caller must have held the folder `locked` since before the draft was made."""
        with _errors(self.folder, "nothing was changed"):
            _replace(self.folder, self._changes)


def shown(path: Path) -> str:
    """As a word of a command that the user may copy."""
    return printable(shlex.quote(str(path)))


def write_folder(out: Path, files: Files, force: bool) -> None:
    with _errors(out, "choose another --out"), contextlib.ExitStack() as undo:
        for name in files:
            _check(out / name, force)
        for missing in (*reversed(out.parents), out):
            if not missing.is_dir():
                missing.mkdir()
                undo.callback(shutil.rmtree if missing == out else Path.rmdir, missing)
        with _lock(out):
            _replace(out, files)
        undo.pop_all()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other commands out of a deployment. Any other folder is refused, and left as it is."""
    with contextlib.ExitStack() as stack:
        with _errors(folder, "give the --out of `ringavg deploy`"):
            if not any((folder / name).is_dir() for name in ("source", "viewer")):
                raise InputError(
                    f"{printable(str(folder))} is no deployment; give the --out of `ringavg deploy`"
                )
            stack.enter_context(_lock(folder))
        yield


@contextlib.contextmanager
def _lock(folder: Path) -> Iterator[None]:
    """It first undoes any change that was killed half-way."""
    with FileLock(folder / _LOCK):
        for staging in folder.glob(f"{_STAGING}*"):
            _finish(folder, staging)
        yield


def _kept_out_of_git(out: Path, files: Files) -> Files:
    """A .gitignore for the secrets directly in `out`. It keeps any lines that the user wrote."""
    path = out / ".gitignore"
    secrets = [name for name in files if isinstance(files[name], Secret) and "/" not in name]
    lines = path.read_text("utf-8", _ANY_BYTES).splitlines() if secrets and path.exists() else []
    missing = [f"/{name}" for name in secrets if f"/{name}" not in lines]
    return {path.name: "".join(f"{line}\n" for line in lines + missing)} if missing else {}


@contextlib.contextmanager
def _errors(folder: Path, cure: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"cannot write to {printable(str(folder))}: {error.strerror}; {cure}"
        raise InputError(message) from None


def _replace(out: Path, files: Files) -> None:
    """While the journal exists, the change has not happened, and `_finish` would undo it."""
    files = {**files, **_kept_out_of_git(out, files)}
    staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=out))
    try:
        for number, content in enumerate(files.values()):
            if content is not None:
                _write(staging / f"new-{number}", content)
        entries = [(name, os.path.lexists(out / name)) for name in files]
        (staging / "draft").write_text(json.dumps(entries))
        (staging / "draft").replace(staging / _JOURNAL)
        for number, (name, content) in enumerate(files.items()):
            target = out / name
            if os.path.lexists(target):
                target.replace(staging / f"old-{number}")
            if content is None:
                _remove_empty(out, target.parent)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, Mounted):
                target.parent.chmod(0o700)
            (staging / f"new-{number}").replace(target)
        (staging / _JOURNAL).unlink()
    finally:
        _finish(out, staging)


def _finish(out: Path, staging: Path) -> None:
    """Undo the change if its journal is still there, and clear up. It is safe to run again."""
    journal = staging / _JOURNAL
    for number, (name, existed) in enumerate(_entries(journal) if journal.exists() else ()):
        target, old = out / name, staging / f"old-{number}"
        if os.path.lexists(old):
            target.parent.mkdir(parents=True, exist_ok=True)
            old.replace(target)
        elif not existed and target.parent.is_dir():
            target.unlink(missing_ok=True)
            _remove_empty(out, target.parent)
    journal.unlink(missing_ok=True)
    shutil.rmtree(staging)


def _entries(journal: Path) -> list[tuple[str, bool]]:
    try:
        return _ENTRIES.validate_python(json.loads(journal.read_text()))
    except ValueError:
        raise InputError(
            f"{printable(str(journal))} is damaged, so an interrupted change cannot be undone; "
            "restore the deployment from a copy, or check its files and delete the journal"
        ) from None


def _remove_empty(out: Path, folder: Path) -> None:
    with contextlib.suppress(OSError):
        while folder != out:
            folder.rmdir()
            folder = folder.parent


def _check(target: Path, force: bool) -> None:
    name = printable(str(target))
    if target.is_dir():
        raise InputError(f"{name} is a folder, not a file; move it, or choose another --out")
    if os.path.lexists(target) and not force:
        raise InputError(
            f"{name} exists; choose another --out, or overwrite it with --force. To change a "
            "ring and keep its secrets, use deploy update, add, remove or renew"
        )


def _as_bytes(content: Content) -> bytes:
    if isinstance(content, bytes):
        return content
    return (content if isinstance(content, str) else content.text).encode("utf-8", _ANY_BYTES)


def _write(path: Path, content: Content) -> None:
    mode = 0o666 if isinstance(content, str) else 0o600
    # The mode is set as the file is made, so that a secret is never open to others.
    with open(path, "xb", opener=partial(os.open, mode=mode)) as file:
        file.write(_as_bytes(content))
    if isinstance(content, Mounted):
        path.chmod(0o644)  # Whatever the umask.
