"""The barrier of one epoch: holds the members after each round, and at the end of an average.

Failure passes the last barrier just as success does. Every member first stands there with the
same fault, so a later coordinator finds the same outcome whichever members it hears from.
"""

from ..protocol.messages import Fault, Report, Summary, Verdict
from ..protocol.schedules import BarrierMode
from ..protocol.text import pack_ids


class Barrier:
    def __init__(
        self, epoch: str, members: list[int], rounds: int, mode: BarrierMode, number: int
    ) -> None:
        self.epoch = epoch
        self.members = members
        self.rounds = rounds
        self.mode = mode
        self.packed_members = pack_ids(members)
        self.begin(number)

    def begin(self, number: int) -> None:
        self.number = number
        self.released = 1 if self.mode == "round" else self.rounds
        self.fault: Fault | None = None
        self.summaries: dict[int, Summary] = {}
        self.pending = set(self.members)

    def concerns(self, report: Report) -> bool:
        return report.epoch == self.epoch and report.number == self.number

    def arrive(self, agent: int, report: Report) -> bool:
        """Count a report that concerns this average; true if all should hear what changed."""
        is_news = self.fault is None and report.fault is not None
        if is_news:
            self.fault, self.pending = report.fault, set(self.members)
        if self.fault:
            if report.final and report.fault == self.fault:
                self.pending.discard(agent)
            return is_news
        if report.final and report.summary:
            self.summaries[agent] = report.summary
            self.pending.discard(agent)
        elif self.released < self.rounds and report.round == self.released:
            self.pending.discard(agent)
            if not self.pending:
                self.released, self.pending = self.released + 1, set(self.members)
                return True
        return False

    def verdict(self) -> Verdict | None:
        """The outcome, once every member stands at the last barrier."""
        if self.pending:
            return None
        return Verdict(
            epoch=self.epoch, number=self.number, members=self.packed_members, fault=self.fault
        )
