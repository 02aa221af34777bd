"""`ringavg.launch`: one function as every agent of a real ring, each on a thread of its own."""

import contextlib
import ctypes
import inspect
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from ..agent import BlockingAgent
from ..protocol.errors import InputError
from ..settings.model import DEFAULT, takes
from ..settings.ring import LaunchSettings
from ..transport.sockets import allow_many_files
from .hub import running_hub
from .wiring import LocalRing

T = TypeVar("T")

MAX_LAUNCHED = 256
# How long an agent's work has to end by itself, once the ring is gone, before it is interrupted.
_GRACE_S = 0.5


@takes(LaunchSettings)
def launch(work: Callable[[BlockingAgent], T], size: int, **keywords: Any) -> list[T]:
    """Call `work(agent)` for each of `size` real agents, and give the returns in order of id.

    Each runs on a thread of this process, so `work` may be a lambda or a closure, in a script or a
    notebook. The first exception that any raises is raised here, once all have been stopped.

    Args:
        work: It is given a connected `BlockingAgent`.
        size: The number of agents, up to 256.

    The keywords are the flags that `ringavg launch --help` explains. Without `broker` and `ring`,
    the ring has an embedded broker and a random name, whatever the variables say.
    """
    if not callable(work) or inspect.iscoroutinefunction(work):
        raise InputError("launch takes a plain function of one agent first, and then the size")
    if not (isinstance(size, int) or hasattr(size, "__index__")) or not 1 <= size <= MAX_LAUNCHED:
        raise InputError(
            f"launch takes 1 to {MAX_LAUNCHED} agents, not {size!r}; for more, use `simulate`, or "
            "the command `ringavg launch`"
        )
    own = {name: keywords.get(name) or DEFAULT for name in ("broker", "ring")}
    settings = LaunchSettings.read(**keywords | own)
    allow_many_files()
    with LocalRing(settings, int(size)) as ring:
        agents = [BlockingAgent(**ring.agent_keywords(id)) for id in range(1, size + 1)]
        with running_hub(ring.coordinator(forever=False), ring.listener):
            return _run_all(work, agents)


class _Stopped(BaseException):
    """Raised in the work of an agent whose ring is gone."""


class _Worker(Generic[T]):
    """Reports once: with None when its work has returned, or with what that raised."""

    def __init__(
        self,
        work: Callable[[BlockingAgent], T],
        agent: BlockingAgent,
        report: Callable[[BaseException | None], None],
    ) -> None:
        self._work, self._agent, self._report = work, agent, report
        self.returned: list[T] = []
        # Held to connect or leave, and to start or end the work, which alone may be interrupted.
        self._lock = threading.Lock()
        self._is_working = self._has_left = False
        self.thread = threading.Thread(target=self._run, name=f"ringavg {agent.id}", daemon=True)

    def _run(self) -> None:
        error = None
        with contextlib.suppress(_Stopped):
            try:
                with self._lock:
                    if self._has_left:
                        return
                    self._agent.__enter__()
                    self._is_working = True
                self.returned.append(self._work(self._agent))
            except BaseException as raised:
                error = raised
                error.add_note(f"raised in agent {self._agent.id}")
            with self._lock:
                self._is_working = False
            # Before leaving, or the errors that this causes at the others could come first.
            self._report(error)
            self.leave(error)

    def leave(self, error: BaseException | None) -> None:
        with self._lock:
            if not self._has_left:
                self._has_left = True
                self._agent.__exit__(None if error is None else type(error), error, None)

    def interrupt(self) -> None:
        """It takes effect when the work next runs Python code."""
        with self._lock:
            if self._is_working and self.thread.ident:
                thread = ctypes.c_ulong(self.thread.ident)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(_Stopped))


def _run_all(work: Callable[[BlockingAgent], T], agents: Sequence[BlockingAgent]) -> list[T]:
    reports = queue.SimpleQueue[BaseException | None]()
    workers = [_Worker(work, agent, reports.put) for agent in agents]
    try:
        for worker in workers:
            worker.thread.start()
        for _ in workers:
            if (error := reports.get()) is not None:
                raise error
    except BaseException as error:
        _stop(workers, error)
        raise
    for worker in workers:
        worker.thread.join()
    return [worker.returned[0] for worker in workers]


def _stop(workers: list[_Worker[T]], error: BaseException) -> None:
    leavers = [threading.Thread(target=worker.leave, args=(error,)) for worker in workers]
    for thread in leavers:
        thread.start()
    for thread in leavers:
        thread.join()
    for worker in workers:
        while worker.thread.is_alive():
            worker.thread.join(_GRACE_S)
            for other in workers if worker.thread.is_alive() else ():
                other.interrupt()
