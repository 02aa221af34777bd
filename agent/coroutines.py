"""Lets a plain method pass for an `async def`.

The body of an `async def` starts only when it is awaited. A task would then copy an input that its
caller has already changed, and one that is cancelled first would never run at all. So the calls are
plain methods that return a coroutine which has started.
"""

import asyncio
import contextlib
import functools
import types
from collections.abc import Callable, Coroutine
from operator import attrgetter
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class _Started:
    """`await` refuses a coroutine that has started, so this stands in for it.

    Its methods are the coroutine's own, so it adds no line on which Ctrl-C could land.
    """

    send, throw = property(attrgetter("_inner.send")), property(attrgetter("_inner.throw"))
    __await__ = property(attrgetter("_inner.__await__"))
    __class__ = types.CoroutineType  # type: ignore[assignment]

    def __init__(self, inner: Coroutine[Any, Any, Any]) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def close(self) -> None:
        if self.cr_frame:
            with contextlib.suppress(asyncio.CancelledError):
                self._inner.throw(asyncio.CancelledError())


def started(coroutine: Coroutine[Any, Any, Any]) -> Coroutine[Any, Any, Any]:
    """Run it up to its first `await`, which must be a bare `yield`."""
    coroutine.send(None)
    return _Started(coroutine)


async def _any_coroutine_function() -> None: ...


def marked_async(method: F) -> F:
    """Libraries that retry or mock ask `inspect.iscoroutinefunction`, which reads `__code__`.

    A cache of no size serves as a method that runs no line of its own, and takes any attribute.
    """
    marked = functools.lru_cache(maxsize=0)(method)
    vars(marked).update(
        __code__=_any_coroutine_function.__code__, __defaults__=None, __kwdefaults__=None
    )
    return cast(F, marked)
