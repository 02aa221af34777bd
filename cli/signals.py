"""Ctrl-C and SIGTERM, which both end a command in good order."""

import signal
from collections.abc import Coroutine
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


def raise_interrupted(number: int, _frame: object) -> NoReturn:
    raise Interrupted(number)


def run_until_signal(work: Coroutine[Any, Any, T], *, is_last: bool = False) -> T:
    """Run `work`; a signal cancels it and, once it has tidied up, raises Interrupted.

    With `is_last`, later signals are ignored, so that a finished job keeps its exit code.
    """
    import asyncio

    from ..transport.driver import new_event_loop

    caught: list[int] = []
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        loop = runner.get_loop()
        task = loop.create_task(work)

        def cancel(number: int, _frame: object) -> None:
            caught.append(number)
            loop.call_soon_threadsafe(task.cancel)

        for number in SIGNALS:
            signal.signal(number, cancel)
        try:
            return loop.run_until_complete(task)
        except asyncio.CancelledError:
            raise Interrupted(caught[0]) from None
        finally:
            for number in SIGNALS:
                signal.signal(number, signal.SIG_IGN if is_last or caught else raise_interrupted)
