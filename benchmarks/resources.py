"""Memory, idle time, and how much a healthy ring sends again."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .commands import CommandRing
from .report import heading, row, target
from .rig import RINGAVG, Job, Team, cpu_seconds, mosquitto, started


def memory() -> None:
    with mosquitto() as (port, _):
        with Team(Job("ringavg", 4, port, barrier="final")) as team:
            early, late = team.read(1_000), team.read(9_000)
        growth = max(b.resident_bytes / a.resident_bytes for a, b in zip(early, late, strict=True))
        target("an agent's memory after 10,000 averages, over 1,000", [growth], most=1.05)
        for size, barrier in ((4, "round"), (9, "round"), (9, "final"), (24, "final")):
            with Team(Job("ringavg", size, port, 1_000_000, barrier)) as team:
                peak = max(reading.peak_bytes - reading.idle_bytes for reading in team.read(2))
            case = f"peak memory above idle in arrays of 8 MB, {size} agents, `{barrier}`"
            target(case, [peak / 8e6], most=8)


def crowd() -> None:
    with mosquitto() as (port, _), CommandRing(256, port) as ring:
        ring.feed()
        ring.collect()
        agents = [process for address, process in ring.processes.items() if address]
        pages = (Path(f"/proc/{agent.pid}/statm").read_text() for agent in agents)
        largest = max(int(text.split()[1]) for text in pages) * os.sysconf("SC_PAGE_SIZE")
    target("256 `ringavg agent` processes: MB for the largest", [largest / 1e6], most=60)


def idle() -> None:
    with mosquitto() as (port, _), CommandRing(8, port) as ring:
        ring.feed()
        ring.collect()
        for case in ("idle", "waiting for another's input"):
            pids = [ring.processes[agent].pid for agent in range(1, 8)]
            before, began = list(map(cpu_seconds, pids)), time.monotonic()
            time.sleep(10)
            used = max(cpu_seconds(pid) - was for pid, was in zip(pids, before, strict=True))
            target(
                f"an agent {case}: % of a core", [100 * used / (time.monotonic() - began)], most=1
            )
            ring.feed(range(1, 8))


def resends() -> None:
    """Count every message at the broker while busy loops take most of the CPU."""
    count = 10
    with mosquitto() as (port, _), contextlib.ExitStack() as stack:
        team = stack.enter_context(Team(Job("ringavg", 64, port)))
        team.read(1)
        log = stack.enter_context(tempfile.TemporaryFile("w+"))
        listen = ("mosquitto_sub", "-h", "127.0.0.1", "-p", port, "-t", "ringavg/#", "-F", "%l")
        stack.enter_context(started(*listen, stdout=log))
        for _ in range(4 * (os.cpu_count() or 1)):
            stack.enter_context(started(sys.executable, "-c", "while True: pass"))
        while not os.fstat(log.fileno()).st_size:
            time.sleep(0.1)
        team.read(count - 1)
        time.sleep(0.5)
        sent = len(Path(f"/proc/self/fd/{log.fileno()}").read_text().splitlines())
    needed = count * (32 * (2 * 64 + 1) + 1)
    target("64 agents, CPU short: messages over those needed", [sent / needed], most=1.5)


def simulation() -> None:
    heading("`ringavg simulate --no-exact`, agents", "seconds", "peak MB")
    peaks = {}
    for size in (2, 10_000, 10_001, 20_000):
        began = time.perf_counter()
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with started(RINGAVG, "simulate", "--no-exact", "--file", "-", **pipes) as process:
            assert process.stdin and process.stdout
            with process.stdin:
                process.stdin.writelines(f"{value}\n" for value in range(size))
            answer = float(process.stdout.read().split()[1])
            peaks[size] = os.wait4(process.pid, 0)[2].ru_maxrss / 1e3
        if abs(answer - (size - 1) / 2) > 1e-8:
            raise SystemExit(f"wrong answer: {answer}")
        row([f"{size:,}", f"{time.perf_counter() - began:.1f}", f"{peaks[size]:.0f}"])
    growth = (peaks[20_000] - peaks[2]) / (peaks[10_000] - peaks[2])
    target("`simulate`: memory added by 20,000 agents, over 10,000", [growth], most=2.2)
