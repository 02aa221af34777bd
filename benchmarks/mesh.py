"""A mesh beside a broker, and how soon a loop on a mesh goes on after a fault."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .report import heading, ratios, row, spread, target
from .rig import NFT, RINGAVG, Job, free_port, interleaved, mosquitto, started

_IDS = (1, 2, 3, 4, 5, 6)
_RULES = ("--size", 6, "--min-agents", 4, "--grace", 0.05, "--forever", "--standby", "--json")
_LOOP = """
import time, ringavg
with ringavg.BlockingAgent(forever=True) as agent:
    while True:
        time.sleep(0.1 - time.time() % 0.1)
        try:
            total = agent.sum(agent.id, turn=round(10 * time.time()), timeout=0.09)
        except ringavg.MissedError:
            continue
        assert total == sum(agent.members)
        print(time.time(), len(agent.members), flush=True)
"""


def speed(turns: int) -> None:
    heading("one number, `--barrier final`", "mesh, ms", "Mosquitto, ms", "ratio")
    with mosquitto() as (port, _):
        for size in (8, 32, 64):
            job = Job("ringavg", size, port, barrier="final")
            on_mesh = job._replace(mesh=tuple(free_port() for _ in range(size)))
            mesh, broker = interleaved([on_mesh, job], turns if size == 8 else min(turns, 3))
            row(
                [
                    f"{size} agents",
                    spread(mesh, 1e3),
                    spread(broker, 1e3),
                    spread(ratios(mesh, broker)),
                ]
            )
            if size == 8:
                target("8 agents: a mesh over Mosquitto", ratios(mesh, broker), most=2.5)


def recovery(turns: int) -> None:
    """It runs in a network of its own, where nftables can cut a link."""
    command = ["unshare", "--map-root-user", "--net", sys.executable, "-m", __name__, str(turns)]
    for fault, seconds in json.loads(subprocess.check_output(command)).items():
        target(f"on a mesh, seconds with no result after {fault}", seconds, most=3)


class _Ring(contextlib.ExitStack):
    """Each agent dials the next, so a port is a link. Hosts 1, 3 and 5 have a coordinator too."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder
        self.at = {id: f"127.0.0.1:{7400 + id}" for id in _IDS}
        self.processes: dict[str, subprocess.Popen[str]] = {}

    def boot(self, id: int) -> None:
        own = ("env", f"RINGAVG_MESH={self.at[id]}", f"RINGAVG_PEERS={self.at[id % 6 + 1]}")
        self._start(f"agent{id}", *own, f"RINGAVG_ID={id}", sys.executable, "-c", _LOOP)
        if id % 2:
            self._start(f"coordinator{id}", RINGAVG, "coordinator", *_RULES, "--peer", self.at[id])

    def _start(self, name: str, *command: object) -> None:
        with (self._folder / name).open("w") as out:
            process = started(*command, stdout=out, stderr=subprocess.DEVNULL)
            self.processes[name] = self.enter_context(process)

    def leader(self) -> int:
        return max((1, 3, 5), key=lambda id: (self._folder / f"coordinator{id}").stat().st_mtime)

    def gap_s(self, since: float, size: int) -> float:
        """The longest time without a result of `size` agents, until there have been 20 of them."""
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            time.sleep(0.5)
            lines = [
                line.split() for line in (self._folder / "agent2").read_text().split("\n")[:-1]
            ]
            times = [float(at) for at, count in lines if float(at) > since and int(count) == size]
            if len(times) >= 20:
                return max(b - a for a, b in zip([since, *times], times, strict=False))
        raise SystemExit("the loop has no results")


def _strike(turns: int) -> dict[str, list[float]]:
    def nft(rules: str) -> None:
        subprocess.run([str(NFT), "-f", "-"], input=rules + "\n", text=True, check=True)

    subprocess.run(["sh", "-c", "PATH=$PATH:/usr/sbin; ip link set lo up"], check=True)
    cuts, deaths = list[float](), list[float]()
    with tempfile.TemporaryDirectory() as folder, _Ring(Path(folder)) as ring:
        for id in _IDS:
            ring.boot(id)
        for turn in range(turns):
            ring.gap_s(time.time(), 6)
            drops = "; ".join(f"tcp {e} {7402 + 2 * (turn % 3)} drop" for e in ("sport", "dport"))
            chain = f"chain cut {{ type filter hook input priority 0; {drops}; }}"
            nft(f"table inet cable {{ {chain}; }}")
            cuts.append(ring.gap_s(time.time(), 6))
            nft("delete table inet cable")
            ring.gap_s(time.time() + 1, 6)
            leader = ring.leader()
            for name in (f"agent{leader}", f"coordinator{leader}"):
                ring.processes[name].kill()
            deaths.append(ring.gap_s(time.time(), 5))
            ring.boot(leader)
    return {"a link goes silent": cuts, "the leader's host dies": deaths}


if __name__ == "__main__":
    print(json.dumps(_strike(int(sys.argv[1]))))
