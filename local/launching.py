"""`ringavg.launch`: one function as every agent of a real ring, each on a thread of its own."""

import contextlib
import ctypes
import inspect
import queue
import secrets
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, Literal, TypeVar, Unpack

from ..agent import BlockingAgent
from ..coordinator import Coordinator
from ..coordinator.options import checked_grace
from ..protocol.errors import InputError
from ..protocol.specs import BarrierMode, ScheduleName, Topology
from ..transport.mqtt import embedded
from ..transport.settings import Options, Settings
from ..transport.sockets import allow_many_files
from .hub import running_hub
from .members import checked_links, member_keywords, options_of
from .mesh import local_mesh

T = TypeVar("T")

MAX_LAUNCHED = 256
# How long an agent's work has to end by itself, once the ring is gone, before it is interrupted.
_GRACE_S = 0.5
# RINGAVG_* variables with these are meant for some other broker.
_NO_LOGIN: Options = {
    "username": "",
    "password": "",
    "password_file": "",
    "ca_file": "",
    "cert_file": "",
    "key_file": "",
}


def launch(
    work: Callable[[BlockingAgent], T],
    size: int,
    *,
    schedule: ScheduleName | None = None,
    topology: Topology | None = None,
    coloring: Sequence[int] | None = None,
    barrier: BarrierMode | None = None,
    fast: bool | None = None,
    links: Literal["broker", "direct", "mesh"] | None = None,
    min_agents: int | None = None,
    grace: float | None = None,
    max_message_bytes: int | None = None,
    private: bool | None = None,
    colluders: int | None = None,
    share_result: bool | None = None,
    **options: Unpack[Options],
) -> list[T]:
    """Call `work(agent)` for each of `size` real agents, and give the returns in order of id.

    Each runs on a thread of this process, so `work` may be a lambda or a closure, in a script or a
    notebook. The first exception that any raises is raised here, once all have been stopped.

    Args:
        work: It is given a connected `BlockingAgent`.
        size: The number of agents, up to 256.
        links: "direct" has partners trade over loopback TCP, as `fast` does by default.
            "mesh" uses no broker, and has each agent dial only the next.
        **options: Connection keywords. Without `broker`, the ring has an embedded one.

    The others are those of `Coordinator` and of `Agent`.
    """
    if not callable(work) or inspect.iscoroutinefunction(work):
        raise InputError("launch takes a plain function of one agent first, and then the size")
    if not (isinstance(size, int) or hasattr(size, "__index__")) or not 1 <= size <= MAX_LAUNCHED:
        raise InputError(
            f"launch takes 1 to {MAX_LAUNCHED} agents, not {size!r}; for more, use `simulate`, or "
            "the command `ringavg launch`"
        )
    member = member_keywords(size, fast, links, private, colluders, share_result)
    allow_many_files()
    with contextlib.ExitStack() as stack:
        listener, wiring = None, {}
        if checked_links(links, fast) == "mesh":
            wiring = stack.enter_context(local_mesh(size, options))
        elif options.get("mesh") or options.get("peers"):
            raise InputError('launch gives each agent its own place on a mesh; use links="mesh"')
        elif options.get("broker") is None:
            listener, url = embedded.listen("127.0.0.1", 0)
            stack.enter_context(listener)
            options = {**options, **_NO_LOGIN, "broker": str(url)}
        options["ring"] = options.get("ring") or f"run-{secrets.token_hex(4)}"
        options.update({"mesh": "", "peers": ""})
        options["client_id"] = None if wiring else Settings(**options).client_id
        coordinator = Coordinator(
            size,
            schedule=schedule,
            topology=topology,
            coloring=coloring,
            barrier=barrier,
            fast=fast,
            min_agents=size if min_agents is None else min_agents,
            grace=grace if grace is None else checked_grace(grace, min_agents),
            forever=False,
            standby=False,
            max_message_bytes=max_message_bytes,
            **options_of("coordinator", options, wiring),
        )
        agents = [
            _Launched(id, size, **member, **options_of(id, options, wiring))
            for id in range(1, size + 1)
        ]
        stack.enter_context(running_hub(coordinator, listener))
        return _run_all(work, agents)


class _Launched(BlockingAgent):
    def __init__(self, id: int, size: int, **keywords: Any) -> None:
        super().__init__(id, **keywords)
        self._connection.size.hear(int(size))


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
