"""Writes or changes a deployment whole, or not at all."""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pydantic import RootModel

from ..protocol.errors import InputError
from ..protocol.text import printable


@dataclass(frozen=True, repr=False)
class Secret:
    """A file that only its owner may read."""

    text: str


Files = Mapping[str, str | Secret]

IGNORE_SECRETS = "# This folder holds secrets.\n*\n"
_STAGING, _JOURNAL = ".ringavg-", "journal.json"
_ANY_BYTES = "surrogateescape"


@dataclass(frozen=True, repr=False)
class Mounted:
    """A secret that a container's user must read, though the file is another user's.

    Its mode lets anyone read it, and its folder is closed to all but the owner instead. A container
    that mounts the file alone does not pass through that folder.
    """

    text: str


Content = str | Secret | Mounted


class _Entry(NamedTuple):
    name: str
    existed: bool


class _Journal(RootModel[list[_Entry]]):
    """The files of a change. The staging folder holds entry N's contents as old-N and new-N.

    It is stored with the json module, since pydantic's own JSON refuses a name that is not UTF-8.
    """


def write_folder(out: Path, files: Mapping[str, Content], force: bool) -> None:
    with _errors(out, "choose another --out"), contextlib.ExitStack() as undo:
        for name in files:
            _check(out / name, force)
        _make_folder(out, undo)
        with locked(out):
            _replace(out, {**files, **_kept_out_of_git(out, files)})
        undo.pop_all()


def _kept_out_of_git(out: Path, files: Mapping[str, Content]) -> Files:
    """A .gitignore for the secrets directly in `out`. It keeps any lines that the user wrote."""
    path = out / ".gitignore"
    secrets = [name for name in files if isinstance(files[name], Secret) and "/" not in name]
    lines = path.read_text("utf-8", _ANY_BYTES).splitlines() if secrets and path.exists() else []
    missing = [f"/{name}" for name in secrets if f"/{name}" not in lines]
    return {path.name: "".join(f"{line}\n" for line in lines + missing)} if missing else {}


def change_folder(folder: Path, changes: Mapping[str, Content | None]) -> None:
    """None removes a file. The caller must hold the folder `locked`."""
    with _errors(folder, "nothing was changed"):
        _replace(folder, changes)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps other commands out, and first undoes any that was killed half-way."""
    import fcntl  # Windows has none, and needs none for the other commands.

    with contextlib.ExitStack() as stack:
        with _errors(folder, "give the folder that `ringavg deploy hosts` wrote"):
            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX)
            for staging in folder.glob(f"{_STAGING}*"):
                _finish(folder, staging)
        yield


@contextlib.contextmanager
def _errors(folder: Path, cure: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"cannot write to {printable(str(folder))}: {error.strerror}; {cure}"
        raise InputError(message) from None


def _replace(out: Path, files: Mapping[str, Content | None]) -> None:
    """While the journal exists, the change has not happened, and `_finish` would undo it."""
    staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=out))
    try:
        for number, content in enumerate(files.values()):
            if content is not None:
                _write(staging / f"new-{number}", content)
        journal = _Journal([_Entry(name, os.path.lexists(out / name)) for name in files])
        (staging / "draft").write_text(json.dumps(journal.model_dump()))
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


def _entries(journal: Path) -> list[_Entry]:
    try:
        return _Journal.model_validate(json.loads(journal.read_text())).root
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
    shown = printable(str(target))
    if target.is_dir():
        raise InputError(f"{shown} is a folder, not a file; move it, or choose another --out")
    if os.path.lexists(target) and not force:
        raise InputError(
            f"{shown} exists; choose another --out, or overwrite it with --force. To change a "
            "ring of hosts and keep its secrets, use deploy add, remove or renew"
        )


def _make_folder(folder: Path, undo: contextlib.ExitStack) -> None:
    for missing in (*reversed(folder.parents), folder):
        if not missing.is_dir():
            missing.mkdir()
            undo.callback(missing.rmdir)


def _write(path: Path, content: Content) -> None:
    text, mode = (content, 0o666) if isinstance(content, str) else (content.text, 0o600)
    # The mode is set as the file is made, so that a secret is never open to others.
    with open(path, "xb", opener=partial(os.open, mode=mode)) as file:
        file.write(text.encode("utf-8", _ANY_BYTES))
    if isinstance(content, Mounted):
        path.chmod(0o644)  # Whatever the umask.
