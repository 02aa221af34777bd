"""Named turns: a 100 ms loop with late agents and faults, and what naming a turn costs."""

import contextlib
import functools
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from .looper import PERIOD_S, TIMEOUT_S, Call, period_at
from .report import ratios, target
from .rig import MOSQUITTO, RINGAVG, Job, free_port, mosquitto, pooled, started

IDS = (1, 2, 3, 4, 5)
RULES = ("--size", 5, "--fast", "--min-agents", 3, "--grace", 0.03, "--forever")
LATE_S = 0.05
AGENT_FAULT_S = 2.0
HUB_FAULT_S = 3.0
# For results to come back after a fault.
PATIENCE_S = 15.0
NFT = shutil.which("nft", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


class Loop(contextlib.ExitStack):
    """A broker, a coordinator and five agents. With `is_isolated`, in a network namespace."""

    def __init__(self, delays_s: tuple[float, float] = (0, 0), is_isolated: bool = False) -> None:
        super().__init__()
        # Agent 5 waits this long before each sync, and before each average.
        self._delays_s, self._is_isolated = delays_s, is_isolated
        self._prefix: tuple[object, ...] = ()
        # The coordinator has a port of its own at the broker, so that it can be unplugged alone.
        self._agents_port, self._coordinator_port = free_port(), free_port()
        self.processes: dict[int | str, subprocess.Popen[str]] = {}

    def __enter__(self) -> "Loop":
        try:
            self._folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
            if self._is_isolated:
                self._make_namespace()
            for name in ("broker", "coordinator", *IDS):
                self.start(name)
            self.settle(IDS[:4] if any(self._delays_s) else IDS, 4 * PATIENCE_S)
            time.sleep(1)  # Direct links are made, and Python specialises the code.
        except BaseException:
            self.close()
            raise
        return self

    def _make_namespace(self) -> None:
        script = "ip link set lo up && echo up && exec sleep infinity"
        command = ("unshare", "--map-root-user", "--net", "sh", "-c", script)
        holder = self.enter_context(started(*command, stdout=subprocess.PIPE))
        if not (holder.stdout and holder.stdout.readline()):
            raise SystemExit("turns-hub needs a network namespace, and could not make one")
        self._prefix = ("nsenter", "-t", holder.pid, "--user", "--net", "--preserve-credentials")

    def start(self, name: int | str) -> None:
        command: tuple[object, ...]
        if name == "broker":
            ports = (self._agents_port, self._coordinator_port)
            lines = [f"listener {port} 127.0.0.1" for port in ports]
            lines += ["allow_anonymous true", "set_tcp_nodelay true", "log_dest none"]
            lines += ["user root"] * self._is_isolated  # The namespace has no other user.
            (config := self._folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
            command = (MOSQUITTO, "-c", config)
        elif name == "coordinator":
            url = f"mqtt://127.0.0.1:{self._coordinator_port}"
            command = (RINGAVG, "coordinator", *RULES, "--broker", url)
        else:
            delays_s = self._delays_s if name == IDS[-1] else (0, 0)
            looper = (sys.executable, "-m", f"{__package__}.looper")
            command = (*looper, name, self._agents_port, *delays_s)
        out, err = (self._folder / f"{name}.{stream}" for stream in ("out", "err"))
        with out.open("w") as stdout, err.open("w") as stderr:
            process = started(*self._prefix, *command, stdout=stdout, stderr=stderr)
            self.processes[name] = self.enter_context(process)
        # A frozen process would not end when asked.
        self.callback(self.processes[name].send_signal, signal.SIGCONT)

    def kill(self, name: int | str) -> None:
        self.processes[name].kill()
        self.processes[name].wait()

    def freeze(self, name: int | str) -> None:
        self.processes[name].send_signal(signal.SIGSTOP)

    def thaw(self, name: int | str) -> None:
        self.processes[name].send_signal(signal.SIGCONT)

    def unplug(self, name: str) -> None:
        ports = f"{self._coordinator_port}" + f", {self._agents_port}" * (name == "broker")
        drops = "; ".join(f"tcp {end} {{ {ports} }} drop" for end in ("sport", "dport"))
        chain = f"chain cut {{ type filter hook input priority 0; {drops}; }}"
        self._nft(f"table inet cable {{ {chain}; }}")

    def plug_in(self, name: str) -> None:
        self._nft("delete table inet cable")

    def _nft(self, rules: str) -> None:
        assert self._prefix, "the machine's own firewall is never touched"
        command = [str(word) for word in (*self._prefix, NFT, "-f", "-")]
        subprocess.run(command, input=rules + "\n", text=True, check=True)

    def calls(self, id: int) -> list[Call]:
        """Those of the agent's latest process."""
        lines = (self._folder / f"{id}.out").read_text().split("\n")[:-1]
        return [Call(*json.loads(line)) for line in lines]

    def ended(self, ids: Iterable[int] = IDS) -> list[str]:
        """The last words of each of these agents that has ended."""
        gone = (id for id in ids if self.processes[id].poll() is not None)
        return [f"agent {id}: {(self._folder / f'{id}.err').read_text()[-1000:]}" for id in gone]

    def served(self, ids: Iterable[int]) -> set[int]:
        """The periods in which each of these agents got an average."""
        turns = ({c.turn for c in self.calls(id) if c.members and c.turn} for id in ids)
        return set.intersection(*turns)

    def lost(self, ids: Iterable[int], began: float, ended: float) -> int:
        """How many periods between these times left any of these agents without an average."""
        time.sleep(max(ended + 2 * PERIOD_S - time.monotonic(), 0))
        return len(set(range(period_at(began), period_at(ended))) - self.served(ids))

    def await_results(self, ids: Iterable[int], patience_s: float = PATIENCE_S) -> float:
        """Seconds until a period in which each of these agents gets an average, or infinity."""
        began = time.monotonic()
        while time.monotonic() < began + patience_s and not self.ended(ids):
            time.sleep(3 * PERIOD_S)
            if later := [turn for turn in self.served(ids) if turn > period_at(began)]:
                return min(later) * PERIOD_S - began
        return math.inf

    def settle(self, ids: Iterable[int] = IDS, patience_s: float = PATIENCE_S) -> None:
        if self.await_results(ids, patience_s) == math.inf:
            raise SystemExit("\n".join(["the loop has no results", *self.ended(ids)]))


def late(turns: int) -> None:
    periods = 20 * turns
    for how, delays_s in (("wakes", (LATE_S, 0)), ("computes", (0, LATE_S))):
        with Loop(delays_s) as loop:
            began = (period_at(time.monotonic()) + 0.5) * PERIOD_S
            lost = loop.lost(IDS[:4], began, began + periods * PERIOD_S)
            loop.settle(IDS[:4])
        case = f"one agent always {how} late: % of periods with a result at the other four"
        target(case, [100 * (1 - lost / periods)], least=99)


def _sleep_into_period(offset_s: float) -> float:
    at = (period_at(time.monotonic()) + 1) * PERIOD_S + offset_s
    time.sleep(max(at - time.monotonic(), 0))
    return at


def _periods_until_back(loop: Loop, id: int, witness: int) -> float:
    """From the first call of a new process to its first state, which must be the ring's."""
    calls = loop.calls(id)
    first = next(call for call in calls if call.state is not None)
    states = {c.state for c in loop.calls(witness) if c.kind == "sync" and c.turn == first.turn}
    if not first.state or states - {first.state}:
        raise SystemExit(f"agent {id} came back with the state {first.state}, and not {states}")
    return (first.ended - calls[0].began) / PERIOD_S


def agent_faults(turns: int) -> None:
    found: dict[str, list[float]] = {}

    def note(case: str, periods: float) -> None:
        found.setdefault(case, []).append(periods)

    with Loop() as loop:
        for turn in range(turns):
            # The calls are made in the first milliseconds of a period.
            id, offset_s = (1, 3, 5)[turn], (0.002, 0.005, 0.05)[turn]
            others = [other for other in IDS if other != id]
            for when, away_s in (("at once", 0), (f"after {AGENT_FAULT_S:g} s", AGENT_FAULT_S)):
                began = _sleep_into_period(offset_s)
                loop.kill(id)
                time.sleep(away_s)
                loop.start(id)
                loop.settle()
                lost = loop.lost(others, began, time.monotonic())
                note("an agent is killed and restarted: periods lost to the others", lost)
                back = _periods_until_back(loop, id, others[0])
                note(f"restarted {when}: periods from its first call to the state", back)
            began = _sleep_into_period(offset_s)
            loop.freeze(id)
            time.sleep(AGENT_FAULT_S)
            loop.thaw(id)
            loop.settle()
            lost = loop.lost(others, began, time.monotonic())
            note("an agent is frozen and goes on: periods lost to the others", lost)
    for case, periods in found.items():
        target(f"{case}, at worst", [max(periods)], most=3)


def hub_faults() -> None:
    if not (NFT and shutil.which("unshare") and shutil.which("nsenter")):
        raise SystemExit("turns-hub needs nft, unshare and nsenter")
    with Loop(is_isolated=True) as loop:
        faults: dict[str, tuple[Callable[[str], None], Callable[[str], None]]] = {
            "frozen": (loop.freeze, loop.thaw),
            "killed": (loop.kill, loop.start),
            "unplugged": (loop.unplug, loop.plug_in),
        }
        for name in ("broker", "coordinator"):
            for how, (begin, end) in faults.items():
                began = _sleep_into_period(0.002)
                begin(name)
                time.sleep(HUB_FAULT_S)
                if any(turn > period_at(time.monotonic() - 1) for turn in loop.served(IDS)):
                    raise SystemExit(f"results went on while the {name} was {how}")
                end(name)
                back_s = loop.await_results(IDS)
                calls = (call for id in IDS for call in loop.calls(id) if call.ended > began)
                longest_s = max((call.ended - call.began for call in calls), default=math.inf)
                case = f"the {name} is {how}"
                past_ms = 1000 * (longest_s - TIMEOUT_S)
                target(f"{case}: ms past the timeout, at worst", [past_ms], most=30)
                target(f"{case}: seconds from its return to a result", [back_s], most=PATIENCE_S)
        for words in (ended := loop.ended()):
            print(words, file=sys.stderr)
        target("agents that ended in those faults", [len(ended)], most=0)


def cost(turns: int) -> None:
    with mosquitto() as (port, _):
        # The grace is long, so that no agent is left out when the machine stalls.
        job = functools.partial(Job, "ringavg", len(IDS), port, min_agents=3, grace_s=10)
        jobs = [job(call=call).fast() for call in ("timed", "named", "sync")]
        counted, named, sync = pooled(jobs, 40 * turns, 0.04, starts=turns)
    target("a named average, over a counted one", ratios(named, counted), most=1.15)
    target("a sync of equal small states, over a counted average", ratios(sync, counted), most=2)
