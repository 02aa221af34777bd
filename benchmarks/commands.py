"""A ring of `ringavg` commands, each started on its own as users start them."""

import contextlib
import subprocess
from collections.abc import Iterable

from .rig import RINGAVG, started


class CommandRing(contextlib.ExitStack):
    """Address 0 is the coordinator. Agent i always contributes i."""

    def __init__(self, size: int, port: int) -> None:
        super().__init__()
        self.size = size
        self._flags = ("--broker", f"mqtt://127.0.0.1:{port}", "--timeout", 120)
        self.processes: dict[int, subprocess.Popen[str]] = {}

    def __enter__(self) -> "CommandRing":
        for address in range(self.size + 1):
            self.start(address)
        return self

    def start(self, address: int) -> None:
        # A restarted agent would count its lines from 1 again, so they carry no tags.
        agent = ("agent", "--stdin", "--no-tag-lines", "--id", address)
        role = agent if address else ("coordinator", "--size", self.size)
        output = subprocess.PIPE if address else subprocess.DEVNULL
        pipes = {"stdin": subprocess.PIPE, "stdout": output, "stderr": subprocess.DEVNULL}
        self.processes[address] = self.enter_context(started(RINGAVG, *role, *self._flags, **pipes))

    def feed(self, agents: Iterable[int] = ()) -> None:
        for agent in agents or range(1, self.size + 1):
            print(agent, file=self.processes[agent].stdin, flush=True)

    def collect(self) -> None:
        for agent in range(1, self.size + 1):
            line = next(self.processes[agent].stdout or iter(()), "nan")
            if not abs(float(line) - (self.size + 1) / 2) < 1e-11:
                raise SystemExit(f"agent {agent} answered {line}")
