"""Starts brokers and contenders as real processes on loopback, and times them in turn."""

import contextlib
import importlib.util
import json
import os
import resource
import secrets
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

RINGAVG = str(Path(sys.executable).with_name("ringavg"))
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
NFT = shutil.which("nft", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")

# Each of these is a contender too, whose agents and coordinator make a ring of their own.
RELEASES = {"0.3": "76cde37"}
# What `--fast` sets.
FAST: dict[str, Any] = {"schedule": "auto", "topology": "grid", "barrier": "final", "direct": True}
# Where `hosts` reach the hub. Agent I's address ends in I.
SUBNET, HUB = "10.78.0.", "10.78.0.100"

_PATIENCE_S = 600
# Each is given once, and lies below those that the kernel gives to outgoing connections.
_PORTS = iter(range(10000, 20000))
_MPIRUN = (
    "mpirun --allow-run-as-root --oversubscribe --bind-to none --mca pml ob1 --mca btl tcp,self "
    "--mca btl_tcp_if_include lo --mca oob_tcp_if_include lo --mca mpi_yield_when_idle 1 -n"
)
_NEEDS = {"mpi": ["mpi4py"], "gloo": ["torch"], "disropt": ["mpi4py", "disropt"], "mpyc": ["mpyc"]}
# MPyC listens on every interface, so it gets a network of its own that has only loopback.
_ISOLATED = (
    "unshare",
    "--map-root-user",
    "--net",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "sh",
)


class Job(NamedTuple):
    contender: str
    size: int
    port: int
    length: int = 1
    barrier: str = "round"
    schedule: str = "paper"
    topology: str = "ring"
    direct: bool = False
    exact: bool | None = None
    private: bool = False
    bound: float | None = None
    # If set, the arrays are float32, and ringavg sends them in this precision.
    precision: str = ""
    # What ringavg calls: a "counted" average, one "timed" or "named", or a "sync" of equal states.
    # Or else a "pair" of a sync and a named average, or a loop's "step" that has one average.
    call: str = "counted"
    # Whether agents are `BlockingAgent`s, and whether the result goes to an array that is reused.
    blocking: bool = False
    out: bool = False
    # If set, each agent has a state folder in this one.
    folders: str = ""
    min_agents: int = 0
    grace_s: float = 0.0
    # How many agents share a process.
    crowding: int = 1
    agents_port: int = 0
    # For each agent, a process in whose network namespace it runs. Otherwise all use loopback.
    hosts: tuple[int, ...] = ()
    # With no broker: the ports of the agents, on a ring.
    mesh: tuple[int, ...] = ()
    ring: str = ""
    control: str = ""

    def fast(self) -> "Job":
        return self._replace(**FAST)


class Reading(NamedTuple):
    seconds: float
    idle_bytes: int
    resident_bytes: int
    peak_bytes: int


def allow_many_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def is_installed(contender: str) -> bool:
    return all(map(importlib.util.find_spec, _NEEDS.get(contender, [])))


def cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


@contextlib.contextmanager
def started(*command: object, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    """A process that is killed, with all that it started, when the block ends."""
    words = [str(word) for word in command]
    with subprocess.Popen(words, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            # mpirun keeps its ranks in groups of their own, and ends them if asked politely.
            for number in (signal.SIGTERM, signal.SIGKILL)[words[0] != "mpirun" :]:
                with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, number)
                    process.wait(10)


def free_port() -> int:
    for port in _PORTS:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise SystemExit("no port on loopback is free")


def await_port(port: int) -> None:
    for _ in range(1000):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.01)
    raise SystemExit(f"nothing came to listen on port {port}")


@contextlib.contextmanager
def mosquitto(nodelay: bool = True, port: int = 0, more: str = "") -> Iterator[tuple[int, int]]:
    """Its port and its pid."""
    port = port or free_port()
    with tempfile.NamedTemporaryFile("w", suffix=".conf") as config:
        tuning = "set_tcp_nodelay true\n" * nodelay
        config.write(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n{tuning}")
        config.write(more)
        config.flush()
        with started(MOSQUITTO, "-c", config.name) as process:
            await_port(port)
            yield port, process.pid


def _unpack_release(version: str, folder: Path) -> str:
    """A path on which `import ringavg` finds this released version."""
    (package := folder / "ringavg").mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASES[version]])
    subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
    return str(folder)


def _accept(listener: socket.socket, process: "subprocess.Popen[str]", name: str) -> socket.socket:
    listener.settimeout(1)
    for _ in range(_PATIENCE_S):
        with contextlib.suppress(TimeoutError):
            return listener.accept()[0]
        if process.poll() is not None:
            break
    raise SystemExit(f"{name} did not start")


class Team(contextlib.ExitStack):
    """One contender's processes, idle between orders."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job = job
        self.pids: dict[int, int] = {}
        self._lines: list[Any] = []

    def __enter__(self) -> "Team":
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def _start(self) -> None:
        folder = self.enter_context(tempfile.TemporaryDirectory())
        job = self.job = self.job._replace(ring=secrets.token_hex(4), control=f"{folder}/control")
        listener = self.enter_context(socket.create_server(job.control, family=socket.AF_UNIX))
        listener.listen(4096)
        launcher = [*_MPIRUN.split(), job.size] if job.contender in ("mpi", "disropt") else []
        launcher = list(_ISOLATED) if job.contender == "mpyc" else launcher
        worker = (sys.executable, "-m", f"{__package__}.worker", json.dumps(job._asdict()))
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
        if job.contender in RELEASES:
            environment["PYTHONPATH"] = _unpack_release(job.contender, Path(folder))
        streams = self.enter_context(contextlib.ExitStack())
        process = self.enter_context(
            started(*launcher, *worker, env=environment, stdin=subprocess.DEVNULL)
        )
        while len(self.pids) < job.size + (job.contender not in _NEEDS):
            connection = streams.enter_context(_accept(listener, process, job.contender))
            connection.settimeout(_PATIENCE_S)
            line = streams.enter_context(connection.makefile("rw"))
            agent, self.pids[agent] = json.loads(line.readline())
            if agent:
                self._lines.append(line)

    def read(self, count: int) -> list[Reading]:
        """Average `count` times, after once more to get in step."""
        for line in self._lines:
            print(count, file=line, flush=True)
        return [Reading(*json.loads(line.readline())) for line in self._lines]

    def time(self, count: int) -> float:
        return statistics.median(reading.seconds for reading in self.read(count))


def cpu_ratios(top: Job, bottom: Job, broker: int, turns: int, count: int) -> list[float]:
    """For each turn of `count` averages, the CPU time of all of one job over that of the other."""

    def used(team: Team) -> float:
        pids = (*team.pids.values(), broker)
        before = sum(map(cpu_seconds, pids))
        team.read(count)
        return sum(map(cpu_seconds, pids)) - before

    with Team(top) as first, Team(bottom) as second:
        found = [used(first) / used(second) for _ in range(turns + 1)]
    return found[1:]  # The first turn warms both up.


def pooled(jobs: Sequence[Job], turns: int, turn_s: float, starts: int) -> list[list[float]]:
    """As `interleaved`, over several starts: one set of processes can stay 10% off the next."""
    runs = [interleaved(jobs, -(-turns // starts), turn_s) for _ in range(starts)]
    return [[seconds for times in each for seconds in times] for each in zip(*runs, strict=True)]


def interleaved(jobs: Sequence[Job], turns: int, turn_s: float = 0.2) -> list[list[float]]:
    """Seconds for an average, for each job and turn. The contenders take turns, all alive."""
    with contextlib.ExitStack() as stack:
        teams = [stack.enter_context(Team(job)) for job in jobs]
        counts = [1] * len(teams)
        # Each try also warms its team up: links are made, and Python specialises the code.
        for seconds in (turn_s, 5 * turn_s, turn_s):
            took = [team.time(count) for team, count in zip(teams, counts, strict=True)]
            counts = [max(1, min(500, round(seconds / each))) for each in took]
        times: list[list[float]] = [[] for _ in jobs]
        for turn in range(turns):
            for offset in range(len(teams)):
                index = (turn + offset) % len(teams)
                times[index].append(teams[index].time(counts[index]))
        return times
