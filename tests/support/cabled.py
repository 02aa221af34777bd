"""Hosts that are cabled as a ring and forward no packets, for the tests and the benchmarks."""

from pathlib import Path

from . import program
from .authorities import Authority
from .deployed import Host, need_namespaces

PORT = 7400


class CabledRing:
    """Link N joins host N, at 10.79.N.1, to the next host, at 10.79.N.2."""

    def __init__(self, processes, folder, size):
        self._processes, self._folder = processes, folder
        self.ids = range(1, size + 1)

    def _before(self, id):
        return (id - 2) % len(self.ids) + 1

    async def ready(self):
        need_namespaces()
        self.hosts = {id: await Host(self._processes).ready() for id in self.ids}
        for id, host in self.hosts.items():
            after = self.hosts[id % len(self.ids) + 1]
            host.run("sh", "-c", "echo 0 > /proc/sys/net/ipv4/ip_forward")
            host.ip("link set lo up", f"link add next type veth peer name prev netns {after.pid}")
            host.ip(f"address add 10.79.{id}.1/24 dev next", "link set next up")
            after.ip(f"address add 10.79.{id}.2/24 dev prev", "link set prev up")
        authority = Authority(self._folder)
        self._tls = {
            id: authority.issue(id, "127.0.0.1", f"10.79.{id}.1", f"10.79.{self._before(id)}.2")
            for id in self.ids
        }
        return self

    def variables(self, id, is_agent):
        """An agent dials the next. Any other process dials its host's agent and both beside it."""
        peers = [f"10.79.{id}.2:{PORT}", f"10.79.{self._before(id)}.1:{PORT}"]
        own = {"mesh": f"0.0.0.0:{PORT}", "id": id} if is_agent else {}
        own["peers"] = ",".join(peers[:1] if is_agent else [f"127.0.0.1:{PORT}", *peers])
        return {f"RINGAVG_{key.upper()}": str(v) for key, v in (own | self._tls[id]).items()}

    def start(self, id, *command, is_agent=False):
        prefix, variables = self.hosts[id].prefix, self.variables(id, is_agent)
        return self._processes.start(*prefix, *command, env=variables)

    def set_link(self, link, state):
        self.hosts[link].ip(f"link set next {state}")

    def silence(self, link, is_silent=True):
        """Both ends lose what arrives on it, and neither is told."""
        ends = {"next": self.hosts[link], "prev": self.hosts[link % len(self.ids) + 1]}
        for device, host in ends.items():
            host.drop(f'iifname "{device if is_silent else "none"}"')

    def slow_down(self, link, rate):
        ends = {"next": self.hosts[link], "prev": self.hosts[link % len(self.ids) + 1]}
        for device, host in ends.items():
            shape = ("tbf", "rate", rate, "burst", "32kbit", "latency", "50ms")
            host.run(program("tc"), "qdisc", "replace", "dev", device, "root", *shape)

    def connections(self):
        """How many cross the cables."""
        tables = (Path(f"/proc/{host.pid}/net/tcp").read_text() for host in self.hosts.values())
        rows = (line.split() for table in tables for line in table.splitlines()[1:])
        return sum(row[3] == "01" and row[1].endswith(f"4F0A:{PORT:04X}") for row in rows)

    def bytes_sent(self):
        """On each link, from its first host to its second."""
        counts = {}
        for id, host in self.hosts.items():
            lines = Path(f"/proc/{host.pid}/net/dev").read_text().splitlines()
            (counts[id],) = [int(line.split()[9]) for line in lines if "next:" in line]
        return counts
