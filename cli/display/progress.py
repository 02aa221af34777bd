"""A progress bar on a terminal, and an occasional line anywhere else."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Update = Callable[[str, int, int], None]

_LINE_EVERY_S = 5.0
_DRAW_EVERY_S = 0.1


@contextlib.contextmanager
def progress() -> Iterator[Update]:
    """Gives a function to call, as often as is convenient, with what, how far and of how many."""
    if not sys.stderr.isatty():
        yield _throttled(_print_line, _LINE_EVERY_S, _LINE_EVERY_S)
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    columns = ("{task.description}", MofNCompleteColumn(), BarColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task = bar.add_task("starting", total=None)

        def draw(what: str, done: int, total: int) -> None:
            bar.update(task, description=what, completed=done, total=total, refresh=True)

        yield _throttled(draw, 0, _DRAW_EVERY_S)


def _print_line(what: str, done: int, total: int) -> None:
    print(f"ringavg: {what} {done:,} of {total:,}", file=sys.stderr)


def _throttled(show: Update, first_s: float, every_s: float) -> Update:
    due, last = time.monotonic() + first_s, ""

    def update(what: str, done: int, total: int) -> None:
        nonlocal due, last
        if time.monotonic() >= due or (what != last and not first_s):
            due, last = time.monotonic() + every_s, what
            show(what, done, total)

    return update
