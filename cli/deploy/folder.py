"""Writes a deployment whole, or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...protocol.errors import InputError
from ...protocol.text import printable


@dataclass(frozen=True, repr=False)
class Secret:
    """A file that only its owner may read."""

    text: str


Files = Mapping[str, str | Secret]

IGNORE_SECRETS = "# This folder holds secrets.\n*\n"


@dataclass(frozen=True, repr=False)
class Mounted:
    """A secret that a container's user must read, though the file is another user's.

    Its mode lets anyone read it, and its folder is closed to all but the owner instead. A container
    that mounts the file alone does not pass through that folder.
    """

    text: str


Content = str | Secret | Mounted


def write_folder(out: Path, files: Mapping[str, Content], force: bool) -> None:
    try:
        for name in files:
            _check(out / name, force)
        with contextlib.ExitStack() as undo:
            _make_folder(out, undo)
            staging = Path(tempfile.mkdtemp(prefix=".ringavg-", dir=out))
            undo.callback(shutil.rmtree, staging)
            for number, content in enumerate(files.values()):
                _write(staging / f"new-{number}", content)
            for number, (name, content) in enumerate(files.items()):
                target = out / name
                _make_folder(target.parent, undo)
                if isinstance(content, Mounted):
                    _close(target.parent, undo)
                if os.path.lexists(target):
                    undo.callback(target.replace(staging / f"old-{number}").replace, target)
                undo.callback((staging / f"new-{number}").replace(target).unlink)
            undo.pop_all()
        shutil.rmtree(staging)
    except OSError as error:
        raise InputError(
            f"cannot write to {printable(str(out))}: {error.strerror}; choose another --out"
        ) from None


def _check(target: Path, force: bool) -> None:
    shown = printable(str(target))
    if target.is_dir():
        raise InputError(f"{shown} is a folder, not a file; move it, or choose another --out")
    if os.path.lexists(target) and not force:
        raise InputError(f"{shown} exists; choose another --out, or overwrite it with --force")


def _make_folder(folder: Path, undo: contextlib.ExitStack) -> None:
    for missing in (*reversed(folder.parents), folder):
        if not missing.is_dir():
            missing.mkdir()
            undo.callback(missing.rmdir)


def _close(folder: Path, undo: contextlib.ExitStack) -> None:
    undo.callback(folder.chmod, folder.stat().st_mode)
    folder.chmod(0o700)


def _write(path: Path, content: Content) -> None:
    text, mode = (content, 0o666) if isinstance(content, str) else (content.text, 0o600)
    # The mode is set as the file is made, so that a secret is never open to others.
    with open(path, "xb", opener=partial(os.open, mode=mode)) as file:
        file.write(text.encode())
    if isinstance(content, Mounted):
        path.chmod(0o644)  # Whatever the umask.
