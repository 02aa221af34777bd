"""Whether this coordinator can be sure that the job has no verdict of which it does not know.

Only agents that remember the job can vouch for that. One that has restarted with no state folder is
blank: it may have helped to commit anything. It is welcomed all the same, once the others have
vouched, and then remembers all that matters. There are three cases:

- A new job has no past. Where coordinators stand by for each other, or agents have state folders,
  it must still be begun by so many agents that no other job can exist beside it.
- To take a job over, a quorum that remembers must promise a term. Each of them must then be heard
  once more, which shows that all held the promise at one moment, and none had restarted meanwhile.
- A leader goes on with fewer. Only a takeover could have hidden a verdict from it, so it needs one
  witness from every quorum, heard since the last moment at which it may have missed one.

A frozen process whose id has been given to another is taken to be dead. If it runs again, only a
coordinator that has met its successor can tell, or the lock on their state folder.

Stamps serve only to tell what was said after what.
"""

from collections.abc import Collection, Mapping

from ...protocol.machine import Context
from ...protocol.messages import Report, Voters
from ...protocol.text import unpack_ids
from .config import RingConfig
from .jobs import have_folders
from .ledger import Ledger


class Witnesses:
    def __init__(self, context: Context, config: RingConfig, ledger: Ledger) -> None:
        self._context, self._config, self._ledger = context, config, ledger
        # A lone coordinator on a broker would hear of a takeover, unless it is paused or cut off.
        self._has_rivals = config.expects_rivals
        self.doubt()

    def doubt(self) -> None:
        """A takeover may have gone unnoticed, so only what the agents say from now on counts."""
        self._doubt_stamp = self._context.stamp()
        self._witnesses: set[int] = set()
        # Those of them that count only if every voter is a witness.
        self._blank: set[int] = set()
        self._has_asked = False
        # In a takeover: the term, and those who had promised it by `_doubt_stamp`.
        self._promised: tuple[int, set[int]] = (0, set())

    def note_rival(self) -> None:
        if not self._has_rivals:
            self._has_rivals = True
            self.doubt()

    def note_new_process(self) -> None:
        """The process that had its id before may have followed another coordinator."""
        if self._has_rivals or not self._ledger.is_leading:
            self.doubt()

    def note_epoch(self) -> None:
        """The coordinator was sure when it opened the epoch, and stays so until the next doubt."""
        self._witnesses = set(self._config.ids).union(
            *(unpack_ids(v.ids) for v in self._ledger.voters.all)
        )

    def hear(self, agent: int, report: Report) -> None:
        is_new = agent not in self._witnesses and report.echo > self._doubt_stamp
        if is_new and self._ledger.remembers(report) and self._ledger.is_loyal(report):
            self._witnesses.add(agent)
            if self._ledger.is_blank(report):
                self._blank.add(agent)

    def is_sure(self, reports: Mapping[int, Report]) -> bool:
        ledger = self._ledger
        if ledger.is_founding:
            return self.could_found(reports)
        if ledger.is_leading:
            return self.lacking(()) is None
        promised = {a for a, r in reports.items() if ledger.remembers(r) and ledger.has_promised(r)}
        if ledger.term != self._promised[0] or not promised <= self._promised[1]:
            self.doubt()
            self._promised = (ledger.term, promised)
        return self.lacking(promised & self._witnesses) is None

    def could_found(self, reports: Mapping[int, Report]) -> bool:
        """Whether so many have promised this term that they may begin a job."""
        return sum(map(self._ledger.has_promised, reports.values())) >= self.founders(reports)

    def founders(self, reports: Mapping[int, Report]) -> int:
        """How many agents it takes to begin a job."""
        config = self._config
        needs_quorum = config.expects_rivals or have_folders(reports.values())
        return max(config.needed, config.quorum) if needs_quorum else config.needed

    def lacking(self, agents: Collection[int]) -> Voters | None:
        """The voters of whom too few would have vouched, even if these agents did."""
        voters, is_leading = self._ledger.voters, self._ledger.is_leading
        vouching = self._witnesses.union(agents) if is_leading else set(agents)
        if not voters.are_all_among(vouching):
            vouching -= self._blank
        return voters.lacking_witnesses(vouching) if is_leading else voters.lacking_quorum(vouching)

    def must_ask(self) -> bool:
        """True once for each doubt: the agents should say at once where they stand."""
        has_asked, self._has_asked = self._has_asked, True
        return not has_asked
