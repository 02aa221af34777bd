"""The files that `--trace` and `--plot` ask for."""

import contextlib
import importlib.util
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ...local.history import History
from ...protocol.errors import InputError
from ...protocol.text import printable
from ...settings.inputs import RecordSettings, TableSettings
from ...values.forms import plain

TRACE_VERSION = 1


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
        with writing(path), path.open("w", encoding="utf-8", newline="\n") as file:
            file.writelines(json.dumps(line) + "\n" for line in _trace_lines(history, pids))
    if path := flags.plot:
        from .plot import draw

        with writing(path):
            draw(history, path)


def _trace_lines(history: History, pids: Mapping[int, int] | None) -> Iterator[dict[str, Any]]:
    schedule, restore = history.schedule, history.contributions[0].restore
    yield {
        "format": "ringavg-trace",
        "version": TRACE_VERSION,
        "source": "run" if pids else "simulate",
        "size": schedule.size,
        "schedule": schedule.name,
        "rounds": history.plan.rounds,
    } | ({} if schedule.topology == "ring" else {"topology": schedule.topology})
    for round, seats in enumerate(history.estimates):
        values = [_with_nulls(plain(restore(seat))) for seat in seats]
        for agent in range(1, schedule.size + 1):
            line = {"round": round, "agent": agent, "estimates": values[history.seats_of(agent)]}
            yield line | {"pid": pids[agent]} if pids else line


def _unwritable(path: Path, cause: str | None) -> InputError:
    return InputError(f"cannot write {printable(str(path))}: {cause}; name another file")


def _with_nulls(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _with_nulls(part) for key, part in value.items()}
    return [_with_nulls(part) for part in value]
