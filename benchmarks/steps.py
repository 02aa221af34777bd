"""What a step of `agent.loop` costs: time, flushes, writes to a card, and memory."""

import re
import shutil
import tempfile
import time
from pathlib import Path

from .loop_rig import IDS, Card, LoopRing
from .looper import PERIOD_S
from .report import figure, heading, ratios, row, target
from .rig import Job, Team, cpu_ratios, mosquitto, pooled, resident_mb

_FLUSHES = "fsync,fdatasync,sync,syncfs,sync_file_range,msync"
_WATCH_S = 6.0
# A step that times out is tried again, and writes again. With this timeout, none does.
_TIMEOUT_S = 10.0


def _job(port: int, call: str) -> Job:
    """The grace is long, so that no agent is left out when the machine stalls."""
    return Job("ringavg", len(IDS), port, call=call, min_agents=3, grace_s=10)


def cost(turns: int) -> None:
    with mosquitto() as (port, broker):
        step, pair = _job(port, "step"), _job(port, "pair")
        cases = {"through the broker": (step, pair, 8), "--fast": (step.fast(), pair.fast(), 20)}
        for case, (top, bottom, count) in cases.items():
            found = [r for _ in range(2) for r in cpu_ratios(top, bottom, broker, turns, count)]
            target(f"{case}: a step's CPU time, over a sync's and an average's", found, most=1.15)


def cost_of_turns(turns: int) -> None:
    with mosquitto() as (port, _):
        jobs = [_job(port, call).fast() for call in ("timed", "named", "sync")]
        counted, named, sync = pooled(jobs, 10 * turns, 0.04, starts=3)
    target("a named average, over a counted one", ratios(named, counted), most=1.15)
    target("a sync of equal small states, over a counted average", ratios(sync, counted), most=2)


def flushes() -> None:
    """Counts the system calls of agent 1 and of the coordinator, which both have a folder."""
    if not shutil.which("strace"):
        raise SystemExit("step-flushes needs strace")
    for kind, is_private in (("plain", False), ("private", True)):
        with tempfile.TemporaryDirectory() as folder:
            folders = {name: Path(folder, str(name)) for name in ("coordinator", *IDS)}
            traces = {name: Path(folder, f"{name}.trace") for name in ("coordinator", 1)}
            strace = ("strace", "-f", "--seccomp-bpf", "-ttt", "-e", f"trace={_FLUSHES}", "-o")
            wrappers = {name: (*strace, trace) for name, trace in traces.items()}
            with LoopRing(folders, wrappers, timeout_s=_TIMEOUT_S, is_private=is_private) as ring:
                first = ring.states(1)[-1]
                time.sleep(_WATCH_S)
                last = ring.states(1)[-1]
            assert first.version and last.version
            for name, who in ((1, "an agent"), ("coordinator", "the coordinator")):
                times = re.findall(r"(\d+\.\d+) \w+\(", traces[name].read_text())
                count = sum(first.at < float(at) < last.at for at in times)
                each = count / (last.version - first.version)
                target(f"a {kind} loop: flushes for each step at {who}", [each], most=2)


def wear() -> None:
    """The loop device counts all that reaches it: the file, its folder and the journal."""
    with Card() as card, LoopRing({1: card.path / "agent"}, timeout_s=_TIMEOUT_S) as ring:
        before, steps = card.written_bytes(), len(ring.states(1))
        time.sleep(2 * _WATCH_S)
        each = (card.written_bytes() - before) / (len(ring.states(1)) - steps)
    heading("a 100 ms loop on ext4", "KiB written for a step", "GB for a day")
    row(["a small state", figure(each / 1024), figure(each * 86_400 / PERIOD_S / 1e9)])


def memory(steps: int = 100_000) -> None:
    """Two agents on direct links, back to back. Their folders are in memory, to save time."""
    sizes = []
    with (
        mosquitto() as (port, _),
        tempfile.TemporaryDirectory(dir="/dev/shm") as folders,
        Team(Job("ringavg", 2, port, call="step", folders=folders).fast()) as team,
    ):
        for _ in range(10):
            team.read(steps // 10)
            sizes.append({id: resident_mb(pid) for id, pid in sorted(team.pids.items())})
    early, late = sizes[0], sizes[-1]
    heading("process", f"MB after {steps // 10:,} steps", f"after {steps:,}")
    for id in early:
        row([f"agent {id}" if id else "coordinator", f"{early[id]:.1f}", f"{late[id]:.1f}"])
    growth = max(late[id] / early[id] for id in early)
    target(f"memory after {steps:,} steps, over a tenth of them", [growth], most=1.05)
