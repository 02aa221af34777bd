"""Which links of a mesh are down, from what each agent says of the peers that it dials."""

from typing import NamedTuple

from ..protocol.addresses import MAX_AGENTS
from ..protocol.fields import reader
from ..protocol.messages import MAX_MESSAGE_BYTES
from ..protocol.status import LINK_REPORT_S, LinkReport

_FORGET_S = 4 * LINK_REPORT_S
_MAX_NAMED = 6


class Link(NamedTuple):
    """`agent` dials `address`. `peer` is the agent that answered there last, if any has."""

    agent: int
    peer: int | None
    address: str
    up: bool

    def __str__(self) -> str:
        if self.peer is None:
            return f"from agent {self.agent} to {self.address}"
        return f"{min(self.agent, self.peer)}-{max(self.agent, self.peer)}"


class MeshLinks:
    def __init__(self) -> None:
        self._reports: dict[int, tuple[float, LinkReport]] = {}

    def take(self, payload: bytes, now: float) -> None:
        try:
            report = reader(LinkReport)(payload[:MAX_MESSAGE_BYTES])
        except (ValueError, RecursionError):
            return
        if 1 <= report.member <= MAX_AGENTS:  # A coordinator only hangs on to the ring.
            self._reports[report.member] = (now, report)

    @property
    def reporters(self) -> set[int]:
        return set(self._reports)

    def links(self, now: float) -> list[Link]:
        """Each once, though both its ends may dial it."""
        found: dict[str, Link] = {}
        for agent, (heard_at, report) in sorted(self._reports.items()):
            for peer in report.peers if now - heard_at < _FORGET_S else ():
                is_agent = peer.member is not None and 1 <= peer.member <= MAX_AGENTS
                link = Link(agent, peer.member if is_agent else None, peer.address, peer.up)
                if str(link) not in found or not link.up:
                    found[str(link)] = link
        return list(found.values())

    def trouble(self, now: float) -> str | None:
        down = [str(link) for link in self.links(now) if not link.up]
        listed = ", ".join(down[:_MAX_NAMED]) + ", ..." * (len(down) > _MAX_NAMED)
        if len(down) > 1:
            return f"the links {listed} are down"
        return f"the link {listed} is down" if down else None
