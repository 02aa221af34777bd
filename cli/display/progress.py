"""A progress bar on a terminal, and an occasional line anywhere else."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Update = Callable[[str, int, int], None]

_LINE_EVERY_S = 5.0


@contextlib.contextmanager
def progress() -> Iterator[Update]:
    """Gives a function to call, as often as is convenient, with what, how far and of how many."""
    if not sys.stderr.isatty():
        yield _occasional_lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    columns = ("{task.description}", MofNCompleteColumn(), BarColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda what, done, of: bar.update(task, description=what, completed=done, total=of)


def _occasional_lines() -> Update:
    due = time.monotonic() + _LINE_EVERY_S

    def update(what: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LINE_EVERY_S
            print(f"ringavg: {what} {done:,} of {total:,}", file=sys.stderr)

    return update
