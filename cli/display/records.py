"""What `run` and `simulate` leave behind: the result, and the files of `--trace` and `--plot`."""

import contextlib
import importlib.util
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...algorithm.schedules import Schedule
from ...coordinator import Result
from ...local.history import History
from ...protocol.errors import InputError
from ...protocol.text import printable
from ...settings.inputs import RecordSettings, TableSettings
from ...values.contribution import Contribution
from .results import print_whole
from .trace import write_trace


def history_if_wanted(
    flags: RecordSettings, source: TableSettings, schedule: Schedule, inputs: list[Contribution]
) -> History | None:
    """An empty history, if a trace or a plot was asked for."""
    check_files(flags.trace, flags.plot, source.file)
    return History(schedule, inputs) if flags.trace or flags.plot else None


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


def report(
    result: Result,
    as_json: bool,
    history: History | None,
    flags: RecordSettings,
    pids: Mapping[int, int] | None = None,
) -> None:
    try:
        print_whole(result, as_json, pids)
    finally:  # Even if the reader of our output has gone.
        if history and flags.trace:
            with writing(flags.trace):
                write_trace(history, flags.trace, pids)
        if history and flags.plot:
            from .plot import draw

            with writing(flags.plot):
                draw(history, flags.plot)


def _unwritable(path: Path, cause: str | None) -> InputError:
    return InputError(f"cannot write {printable(str(path))}: {cause}; name another file")
