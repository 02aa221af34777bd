"""float32 arrays in each precision, beside gloo: time, bytes, memory, and slow links."""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

from .fast import MILLION, race
from .report import heading, ratios, row, spread, target
from .rig import HUB, SUBNET, Job, Team, free_port, interleaved, is_installed, mosquitto, started

_PRECISIONS = ("float64", "float32", "bfloat16", "int8")
_SLOW_LINK = "tbf rate 20mbit burst 64kbit latency 100ms"


def _job(size: int, port: int, length: int, precision: str = "float32") -> Job:
    return Job("ringavg", size, port, length, precision=precision).fast()


def speed(turns: int) -> None:
    if not is_installed("gloo"):
        return
    with mosquitto() as (port, _):
        for size, length, most, aim in ((8, MILLION, 1.5, 0.9), (4, 10 * MILLION, 2.2, 1.5)):
            job = _job(size, port, length)
            found = race(job, job._replace(contender="gloo"), turns)
            target(f"{size} agents, {length:,} float32: over gloo", found, most=most, aim=aim)
        jobs = [_job(8, port, MILLION, precision) for precision in _PRECISIONS]
        jobs.append(jobs[0]._replace(contender="0.3"))
        *times, before = interleaved(jobs, turns)
        heading("8 agents, a million float32", "time over float32's")
        for precision, own in zip(_PRECISIONS, times, strict=True):
            row([precision, spread(ratios(own, times[1]))])
        target("the same in float64: over version 0.3", ratios(times[0], before), most=1.1)


def resources() -> None:
    def written(pid: int) -> int:
        return int(Path(f"/proc/{pid}/io").read_text().split("wchar:")[1].split()[0])

    with mosquitto() as (port, _):
        for precision, most in zip(_PRECISIONS, (12.1, 6.4, 3.3, 1.8), strict=True):
            with Team(_job(4, port, length := 10 * MILLION, precision)) as team:
                before = written(team.pids[1])
                peak = max(reading.peak_bytes - reading.idle_bytes for reading in team.read(2))
                sent = (written(team.pids[1]) - before) / 3 / length
            target(f"{precision}: bytes that one of 4 agents sends for a number", [sent], most=most)
            case = f"{precision}: peak memory beyond the input, in arrays"
            most, aim = (7, None) if precision == "float64" else (3.5, 3.1)
            target(case, [peak / (4 * length) - 1], most=most, aim=aim)


def slow_links(turns: int) -> None:
    """It runs in a network of its own, in which each agent can send 20 Mbit/s."""
    if not is_installed("gloo"):
        return
    command = ["unshare", "--map-root-user", "--net", sys.executable, "-m", __name__, str(turns)]
    single, byte, gloo = json.loads(subprocess.check_output(command))
    target("20 Mbit/s, 4 agents: float32 over gloo", ratios(single, gloo), most=1.1)
    target("20 Mbit/s, 4 agents: int8 over gloo's float32", ratios(byte, gloo), most=0.35)


def _race_on_slow_links(turns: int) -> list[list[float]]:
    def run(script: str, *prefix: str) -> None:
        subprocess.run([*prefix, "sh", "-ec", f"PATH=$PATH:/usr/sbin; {script}"], check=True)

    run(f"ip link set lo up; ip link add lan up type bridge; ip address add {HUB}/24 dev lan")
    with contextlib.ExitStack() as stack:
        hosts = []
        for id in (1, 2, 3, 4):
            command = ("unshare", "--net", "sh", "-c", "echo; exec sleep infinity")
            host = stack.enter_context(started(*command, stdout=subprocess.PIPE))
            assert host.stdout and host.stdout.readline()
            run(f"ip link add to{id} up master lan type veth peer name eth0 netns {host.pid}")
            script = f"ip address add {SUBNET}{id}/24 dev eth0; ip link set eth0 up; "
            script += f"ip link set lo up; tc qdisc add dev eth0 root {_SLOW_LINK}"
            script += f"; ip route replace {SUBNET}0/24 dev eth0 congctl cubic"  # Linux's default.
            run(script, "nsenter", f"--net=/proc/{host.pid}/ns/net")
            hosts.append(host.pid)
        port = free_port()
        stack.enter_context(mosquitto(port=port, more=f"user root\nlistener {port} {HUB}\n"))
        job = _job(4, port, MILLION)._replace(hosts=tuple(hosts))
        jobs = [job, job._replace(precision="int8"), job._replace(contender="gloo")]
        teams = [stack.enter_context(Team(job)) for job in jobs]
        return [*zip(*([team.time(1) for team in teams] for _ in range(turns)), strict=True)]


if __name__ == "__main__":
    print(json.dumps(_race_on_slow_links(int(sys.argv[1]))))
