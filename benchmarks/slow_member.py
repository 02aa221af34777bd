"""Four agents, of which three are enough. The fourth reaches the broker through a slow link.

The link carries 2 Mbit/s each way, and has deep buffers. States and arrays take 4 MB. The cases
mostly wait, so they run side by side, each on a link of its own.
`python -m benchmarks.slow_member 3` makes the links and all the timers three times as fast.
"""

import contextlib
import itertools
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ringavg import AverageError, BlockingAgent

from .report import figure, heading, print_targets, row, target
from .rig import RINGAVG, free_port, mosquitto, started

_NUMBERS, _SLOW, _RUN_S, _WORK_S = 500_000, 4, 100, 0.5


class Case(NamedTuple):
    grace_s: float | None
    # Whether the arrays are averaged, or only held as a state, and whether that state changes.
    averages_arrays: bool = False
    changes: bool = True
    # The slow agent joins with no state and this timeout; or it dies after its first turn.
    timeout_s: float | None = None
    dies: bool = False


_CASES = {
    "no grace": Case(None, averages_arrays=True),
    "a grace of 1 s": Case(1, averages_arrays=True),
    "a grace of 10 s": Case(10, averages_arrays=True),
    "it joins a state that changes": Case(1, timeout_s=6),
    "it joins a state that stays": Case(1, changes=False, timeout_s=6),
    "it is dead": Case(10, dies=True),
}


def measure(speed: float = 1) -> None:
    isolated = ("unshare", "--map-root-user", "--net", sys.executable, "-m", __spec__.name)
    found = json.loads(subprocess.check_output([*isolated, "hub", str(speed)]))
    heading(
        "a slow agent", "turns", "with it", "mean seconds", "in the last half", "its last error"
    )
    means, lately, shares = {}, {}, {}
    for name, (turns, errors) in found.items():
        ends = [speed * end for end, _ in turns]
        lengths = [after - before for before, after in itertools.pairwise(ends)] or [_RUN_S]
        late = [s for s, end in zip(lengths, ends[1:], strict=False) if end > ends[0] + _RUN_S / 2]
        means[name], lately[name] = statistics.mean(lengths), statistics.mean(late or lengths)
        counted = sum(_SLOW in members for _, members in turns)
        shares[name] = counted / max(1, len(turns))
        row([name, len(turns), counted, figure(means[name]), figure(lately[name]), *errors[-1:]])
    for name in ("a grace of 1 s", "a grace of 10 s"):
        target(f"{name}: a turn, over no grace", [means[name] / means["no grace"]], most=1.1)
        target(f"{name}: share of turns with the slow agent", [shares[name]], least=1)
    target("it is dead: a turn, over its work", [means["it is dead"] / _WORK_S], most=1.5)
    for name in ("it joins a state that changes", "it joins a state that stays"):
        target(f"{name}: a later turn, over its work", [lately[name] / _WORK_S], most=1.5)
    name = "it joins a state that stays"
    target(f"{name}: share of turns with the slow agent", [shares[name]], least=0.5)


def _shell(script: str, *prefix: str) -> None:
    subprocess.run([*prefix, "sh", "-ec", f"PATH=$PATH:/usr/sbin; {script}"], check=True)


def _slow_host(stack: contextlib.ExitStack, link: int, speed: float) -> tuple[str, ...]:
    """What to put before a command, so that it runs behind a new slow link."""
    command = ("unshare", "--net", "sh", "-c", "echo; exec sleep infinity")
    host = stack.enter_context(started(*command, stdout=subprocess.PIPE))
    assert host.stdout and host.stdout.readline()
    inside = ("nsenter", f"--net=/proc/{host.pid}/ns/net")
    _shell(f"ip link add to{link} type veth peer name eth0 netns {host.pid}")
    for end, device, prefix in ((1, f"to{link}", ()), (2, "eth0", inside)):
        _shell(
            f"ip address add 10.78.{link}.{end}/24 dev {device}; ip link set {device} up; "
            f"tc qdisc add dev {device} root tbf rate {2 * speed}mbit burst 16kb limit 8mb; "
            f"ip route replace 10.78.{link}.0/24 dev {device} congctl cubic",
            *prefix,
        )
    return inside


def _run_cases(speed: float, folder: Path) -> dict[str, object]:
    """For each case: when each turn of agent 1 ended and whom it covered, and the slow errors."""
    _shell("ip link set lo up")
    with contextlib.ExitStack() as stack:
        hosts, port = [_slow_host(stack, link, speed) for link in range(len(_CASES))], free_port()
        listeners = "".join(f"listener {port} 10.78.{link}.1\n" for link in range(len(_CASES)))
        stack.enter_context(mosquitto(port=port, more=f"user root\n{listeners}"))
        for link, (name, case) in enumerate(_CASES.items()):
            url = f"mqtt://10.78.{link}.1:{port}"
            # A heartbeat takes a tenth of the coordinator's timeout, and a second at most.
            flags = ["--size", 4, "--min-agents", 3, "--timeout", 30 if speed == 1 else 10 / speed]
            flags += ["--grace", case.grace_s / speed] if case.grace_s else []
            hub = (RINGAVG, "coordinator", "--broker", url, "--ring", link, *flags)
            stack.enter_context(started(*hub, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
            for id in (1, 2, 3, _SLOW):
                agent = (sys.executable, "-m", __spec__.name, "agent", speed, name, id, url, link)
                log = stack.enter_context((folder / f"{link}-{id}").open("w"))
                stack.enter_context(started(*hosts[link] * (id == _SLOW), *agent, stdout=log))
        while not all((folder / f"{link}-2").read_text() for link in range(len(_CASES))):
            time.sleep(0.1)
        time.sleep(_RUN_S / speed)

    def lines(link: int, id: int) -> list[object]:
        return list(map(json.loads, (folder / f"{link}-{id}").read_text().splitlines()))

    return {
        name: (
            [line for line in lines(link, 1) if isinstance(line, list)],
            [line for line in lines(link, _SLOW) if isinstance(line, str)],
        )
        for link, name in enumerate(_CASES)
    }


def _run_agent(speed: float, case: Case, id: int, url: str, ring: str) -> None:
    timeout_s = case.timeout_s / speed if case.timeout_s and id == _SLOW else None
    turn, state = 1, None if timeout_s else np.zeros(_NUMBERS)
    with BlockingAgent(id, broker=url, ring=ring) as agent:
        while agent.size < 4 or not agent.number:  # The hosts start at different times.
            with contextlib.suppress(AverageError):
                agent.sync(0, turn=0)
                agent.average(0.0, turn=(agent.turn, 0))
        print(json.dumps("none"), flush=True)
        while not (case.dies and id == _SLOW and turn > 1):
            try:
                turn, state = agent.sync(state, turn=turn, timeout=timeout_s)
                time.sleep(_WORK_S / speed)
                agent.average(state if case.averages_arrays else 1.0, turn=turn)
                state = state + case.changes
                print(json.dumps([time.monotonic(), agent.members]), flush=True)
            except AverageError as error:
                print(json.dumps(str(error)), flush=True)
            turn += 1
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["agent", speed, name, id, url, ring]:
            _run_agent(float(speed), _CASES[name], int(id), url, ring)
        case ["hub", speed]:
            with tempfile.TemporaryDirectory() as folder:
                print(json.dumps(_run_cases(float(speed), Path(folder))))
        case [speed]:
            measure(float(speed))
            print_targets()
