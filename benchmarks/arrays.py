"""Large float32 arrays under `--fast`, with `out=` and without: time, memory and slower links."""

import contextlib
import json
import subprocess
import sys

from .fast import MILLION, race
from .report import heading, ratios, row, spread, target
from .rig import HUB, SUBNET, Job, Team, free_port, is_installed, mosquitto, started

# By Mbit/s: the numbers in an array, and the bytes that a link may send in one burst.
_LINKS = {1000: (10 * MILLION, 2**17), 100: (2 * MILLION, 2**14)}


def _job(size: int, port: int, length: int, out: bool = True) -> Job:
    """gloo then reuses an array too: it copies the input there, and averages it in place."""
    return Job("ringavg", size, port, length, precision="float32", blocking=True, out=out).fast()


def over_gloo(turns: int) -> None:
    if not is_installed("gloo"):
        return
    with mosquitto() as (port, _):
        for size, length, most in ((8, MILLION, 1.5), (4, 10 * MILLION, 1.7)):
            job = _job(size, port, length)
            found = race(job, job._replace(contender="gloo"), turns)
            target(f"{size} agents, {length:,} float32, `out=`: over gloo", found, most=most, aim=1)


def over_last_release(turns: int) -> None:
    with mosquitto() as (port, _):
        for size, length in ((8, MILLION), (4, 10 * MILLION)):
            job = _job(size, port, length, out=False)
            found = race(job, job._replace(contender="0.3"), turns)
            target(f"{size} agents, {length:,} float32: over version 0.3", found, most=0.75)


def memory() -> None:
    length = 10 * MILLION
    with mosquitto() as (port, _):
        for size, call in ((2, "counted"), (4, "named"), (5, "counted")):
            with Team(_job(size, port, length)._replace(call=call)) as team:
                readings = team.read(4)
            # The idle memory includes `out`, but not the input.
            peak = max(reading.peak_bytes - reading.idle_bytes for reading in readings)
            case = f"{size} agents, {call} calls: peak memory beyond the input and `out`, in arrays"
            target(case, [peak / (4 * length) - 1], most=0.5)


def between_hosts(mbit_s: int, turns: int) -> None:
    """It runs in a network of its own, in which each of four agents can send at this rate."""
    if not is_installed("gloo"):
        return
    command = ["unshare", "--map-root-user", "--net", sys.executable, "-m", __name__]
    single, byte, gloo = json.loads(subprocess.check_output([*command, str(mbit_s), str(turns)]))
    heading(f"{mbit_s:,} Mbit/s, {_LINKS[mbit_s][0]:,} numbers", "float32", "int8", "gloo")
    row(["ms", *(spread(times, 1e3) for times in (single, byte, gloo))])
    target(f"{mbit_s:,} Mbit/s: float32 over gloo", ratios(single, gloo), most=1.05)
    if mbit_s <= 100:
        target(f"{mbit_s:,} Mbit/s: int8 over gloo's float32", ratios(byte, gloo), most=0.4)


def _race_between_hosts(mbit_s: int, turns: int) -> list[list[float]]:
    length, burst_bytes = _LINKS[mbit_s]
    shaper = f"tbf rate {mbit_s}mbit burst {burst_bytes} latency 100ms"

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
            script += f"ip link set lo up; tc qdisc add dev eth0 root {shaper}"
            script += f"; ip route replace {SUBNET}0/24 dev eth0 congctl cubic"  # Linux's default.
            run(script, "nsenter", f"--net=/proc/{host.pid}/ns/net")
            hosts.append(host.pid)
        port = free_port()
        stack.enter_context(mosquitto(port=port, more=f"user root\nlistener {port} {HUB}\n"))
        job = _job(4, port, length)._replace(hosts=tuple(hosts))
        jobs = [job, job._replace(precision="int8"), job._replace(contender="gloo")]
        teams = [stack.enter_context(Team(job)) for job in jobs]
        return [*zip(*([team.time(1) for team in teams] for _ in range(turns)), strict=True)]


if __name__ == "__main__":
    print(json.dumps(_race_between_hosts(*map(int, sys.argv[1:]))))
