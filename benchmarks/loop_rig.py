"""A ring of real processes in a 100 ms loop, the faults that can strike it, and a card for one."""

import contextlib
import itertools
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from .looper import PERIOD_S, Event, period_at
from .rig import MOSQUITTO, NFT, RINGAVG, free_port, started

IDS = (1, 2, 3, 4, 5)
RULES = ("--size", 5, "--fast", "--min-agents", 3, "--forever")
# For states to come back after a fault.
PATIENCE_S = 15.0

Name = int | str


@contextlib.contextmanager
def _namespace(flags: Sequence[str], script: str, *arguments: object) -> Iterator[int]:
    """The pid of a process that has run `script` in new namespaces, and keeps them."""
    script += " && echo up && exec cat"
    command = ("unshare", *flags, "sh", "-c", script, "sh", *arguments)
    with started(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not (holder.stdout and holder.stdout.readline()):
            raise SystemExit(f"this part could not run `unshare {' '.join(flags)}` and `{script}`")
        yield holder.pid


class Card(contextlib.ExitStack):
    """A new ext4 filesystem with a journal, on a loop device of its own. It needs root."""

    def __enter__(self) -> "Card":
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        (mount := folder / "card").mkdir()
        # Blocks of 4 KiB, as on a card of any real size. Nothing is left to be written later.
        make = 'mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "$1" 256M >/dev/null'
        script = f'{make} && mount -o loop "$1" "$2"'
        holder = self.enter_context(_namespace(["--mount"], script, folder / "image", mount))
        self.path = Path(f"/proc/{holder}/root{mount}")
        self._device = self.path.stat().st_dev
        return self

    def written_bytes(self) -> int:
        numbers = f"{os.major(self._device)}:{os.minor(self._device)}"
        return 512 * int(Path(f"/sys/dev/block/{numbers}/stat").read_text().split()[6])

    @contextlib.contextmanager
    def blocked(self) -> Iterator[None]:
        """Every write to it waits, as on a card that has stopped answering."""
        assert self.path.is_mount(), "the machine's own disk is never frozen"
        subprocess.run(["fsfreeze", "--freeze", self.path], check=True)
        try:
            yield
        finally:
            subprocess.run(["fsfreeze", "--unfreeze", self.path], check=True)


class LoopRing(contextlib.ExitStack):
    """A broker, a coordinator and five agents.

    Args:
        folders: The state folder of each process that has one.
        wrappers: For some processes, the words of a command that runs them.
        late_s: How long agent 5 computes in each step.
        timeout_s: How long a step has.
        is_private: Whether the agents are private. Any of them may be left out.
        is_isolated: Whether it runs in a network namespace, where it can be unplugged.
    """

    def __init__(
        self,
        folders: Mapping[Name, Path] = {},
        wrappers: Mapping[Name, Sequence[object]] = {},
        late_s: float = 0.0,
        timeout_s: float = PERIOD_S,
        is_private: bool = False,
        is_isolated: bool = False,
    ) -> None:
        super().__init__()
        self._folders, self._wrappers = folders, wrappers
        self._late_s, self._timeout_s = late_s, timeout_s
        self._is_private, self._is_isolated = is_private, is_isolated
        self._prefix: tuple[object, ...] = ()
        # The coordinator has a port of its own at the broker, so that it can be unplugged alone.
        self._agents_port, self._coordinator_port = free_port(), free_port()
        self._processes: dict[Name, subprocess.Popen[str]] = {}

    def __enter__(self) -> "LoopRing":
        try:
            self._outputs = Path(self.enter_context(tempfile.TemporaryDirectory()))
            if self._is_isolated:
                network = _namespace(["--map-root-user", "--net"], "ip link set lo up")
                holder = self.enter_context(network)
                self._prefix = ("nsenter", "-t", holder, "-U", "-n", "--preserve-credentials")
            for name in ("broker", "coordinator", *IDS):
                self.start(name)
            self.settle(IDS[:4] if self._late_s else IDS, 4 * PATIENCE_S)
            time.sleep(1)  # Direct links are made, and Python specialises the code.
        except BaseException:
            self.close()
            raise
        return self

    def start(self, name: Name) -> None:
        command: tuple[object, ...]
        port = self._coordinator_port if name == "coordinator" else self._agents_port
        settings = {"BROKER": f"mqtt://127.0.0.1:{port}", "STATE_DIR": self._folders.get(name)}
        if name == "broker":
            command = (MOSQUITTO, "-c", self._broker_config())
        elif name == "coordinator":
            command = (RINGAVG, "coordinator", *RULES)
        else:
            late_s = self._late_s * (name == IDS[-1])
            command = (sys.executable, "-m", f"{__package__}.looper", late_s, self._timeout_s)
            settings |= {"ID": str(name), "LISTEN": "127.0.0.1:0"}
            settings |= {"PRIVATE": "1", "GROUP_SIZE": "1"} if self._is_private else {}
        env = os.environ | {f"RINGAVG_{key}": str(text) for key, text in settings.items() if text}
        command = (*self._prefix, *self._wrappers.get(name, ()), *command)
        out, err = (self._outputs / f"{name}.{stream}" for stream in ("out", "err"))
        with out.open("w") as stdout, err.open("w") as stderr:
            process = started(*command, env=env, stdout=stdout, stderr=stderr)
            self._processes[name] = self.enter_context(process)

    def _broker_config(self) -> Path:
        ports = (self._agents_port, self._coordinator_port)
        lines = [f"listener {port} 127.0.0.1" for port in ports]
        lines += ["allow_anonymous true", "set_tcp_nodelay true", "log_dest none"]
        lines += ["user root"] * self._is_isolated  # The namespace has no other user.
        (config := self._outputs / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        return config

    @contextlib.contextmanager
    def killed(self, *names: Name) -> Iterator[None]:
        for name in names:
            self._processes[name].kill()
        for name in names:
            self._processes[name].wait()
        yield
        for name in names:
            self.start(name)

    @contextlib.contextmanager
    def frozen(self, *names: Name) -> Iterator[None]:
        for name in names:
            self._processes[name].send_signal(signal.SIGSTOP)
        yield
        for name in names:
            self._processes[name].send_signal(signal.SIGCONT)

    @contextlib.contextmanager
    def unplugged(self, name: str) -> Iterator[None]:
        ports = f"{self._coordinator_port}" + f", {self._agents_port}" * (name == "broker")
        drops = "; ".join(f"tcp {end} {{ {ports} }} drop" for end in ("sport", "dport"))
        chain = f"chain cut {{ type filter hook input priority 0; {drops}; }}"
        self._nft(f"table inet cable {{ {chain}; }}")
        yield
        self._nft("delete table inet cable")

    def _nft(self, rules: str) -> None:
        assert self._prefix, "the machine's own firewall is never touched"
        command = [str(word) for word in (*self._prefix, NFT, "-f", "-")]
        subprocess.run(command, input=rules + "\n", text=True, check=True)

    def events(self, id: int) -> list[Event]:
        """Those of the agent's latest process."""
        lines = (self._outputs / f"{id}.out").read_text().split("\n")[:-1]
        return [Event(*json.loads(line)) for line in lines]

    def states(self, id: int) -> list[Event]:
        return [event for event in self.events(id) if event.version]

    def _check_running(self, ids: Iterable[int]) -> None:
        for id in ids:
            if self._processes[id].poll() is not None:
                words = (self._outputs / f"{id}.err").read_text()[-1000:]
                raise SystemExit(f"agent {id} has ended: {words}")

    def _served(self, ids: Sequence[int]) -> set[int]:
        """The periods in which each of these agents got the state of a step that it was in."""
        periods = (
            {period_at(state.at) for state in self.states(id) if id in (state.members or ())}
            for id in ids
        )
        return set.intersection(*periods)

    def lost(self, ids: Sequence[int], began: float, ended: float) -> int:
        """How many periods between these times left any of these agents without a step."""
        time.sleep(max(ended + PERIOD_S - time.time(), 0))
        return len(set(range(period_at(began), period_at(ended))) - self._served(ids))

    def settle(self, ids: Sequence[int] = IDS, patience_s: float = PATIENCE_S) -> float:
        """Wait for a period in which each of these agents has a step. Gives the seconds to it."""
        began = time.time()
        while time.time() < began + patience_s:
            time.sleep(3 * PERIOD_S)
            self._check_running(ids)
            if later := [period for period in self._served(ids) if period > period_at(began)]:
                return min(later) * PERIOD_S - began
        raise SystemExit(f"the loop has had no step for {patience_s:g} s")

    def lateness_s(self, id: int, began: float, ended: float) -> list[float]:
        """For each miss between these times, how long after the end of its step's period it came.

        After a timeout, the next step starts at once. Otherwise it waits for the next period.
        """
        found = []
        for before, event in itertools.pairwise(self.events(id)):
            periods = before.at / PERIOD_S
            start = round(periods) if before.has_timed_out else math.ceil(periods)
            if not event.version and before.at < ended and event.at > began:
                found.append(event.at - (start + 1) * PERIOD_S)
        return found
