"""The files that `--trace` and `--plot` ask for."""

import contextlib
import importlib.util
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...local.history import History
from ...protocol.errors import InputError
from ...protocol.text import printable
from ...settings.inputs import RecordSettings, TableSettings
from .trace import write_trace


def are_wanted(flags: RecordSettings, files: TableSettings) -> bool:
    """Whether a trace or a plot was asked for."""
    check_files(flags.trace, flags.plot, files.file)
    return bool(flags.trace or flags.plot)


def check_files(trace: Path | None, plot: Path | None, source: str | None = None) -> None:
    """Refuse now what would fail at the end. `source` is the file that the command reads."""
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"cannot draw {printable(str(plot))}; name a .pdf, .png or .svg file")
    if plot and not importlib.util.find_spec("matplotlib"):
        raise InputError("--plot needs matplotlib; install it with `pip install matplotlib`")
    taken = [Path(source)] if source else []
    for path in filter(None, (trace, plot)):
        if path.resolve() in [other.resolve() for other in taken]:
            raise _unwritable(path, "this command already uses that file")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise _unwritable(path, "it is a folder, or its folder is missing or read-only")
        taken.append(path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _unwritable(path, error.strerror) from None


def save(history: History, flags: RecordSettings, pids: Mapping[int, int] | None = None) -> None:
    if path := flags.trace:
        with writing(path):
            write_trace(history, path, pids)
    if path := flags.plot:
        from .plot import draw

        with writing(path):
            draw(history, path)


def _unwritable(path: Path, cause: str | None) -> InputError:
    return InputError(f"cannot write {printable(str(path))}: {cause}; name another file")
