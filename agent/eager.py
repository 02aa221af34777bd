"""Lets a method that returns a coroutine pass for an `async def`.

The body of an `async def` starts only when it is awaited, and a task would then copy an input that
its caller has already changed. So the calls are plain methods. Libraries that retry or mock them
ask `inspect.iscoroutinefunction`, which looks through a `functools.partial`.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


async def _any_coroutine_function() -> None: ...


class _AsyncMethod(functools.partial[Any]):
    # Only `inspect` reads this. A call goes straight to the method.
    func = staticmethod(_any_coroutine_function)

    def __get__(self, instance: object, owner: object = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)


def marked_async(method: F) -> F:
    return cast(F, functools.update_wrapper(_AsyncMethod(method), method))
