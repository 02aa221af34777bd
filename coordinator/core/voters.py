"""Whose consent a decision needs. The voters belong to the job, and not to a coordinator's flags.

A takeover needs a quorum, and a decision needs a witness: one agent from every possible quorum. So
whoever takes over hears of every decision, as in Flexible Paxos.

A coordinator that restarts with another `--size` or `--min-agents` has other voters. By themselves
they could decide an average that the old ones have decided already. So, as in Raft's joint
consensus, both must consent until an epoch that both have agreed to gives a verdict. Each welcome
carries the list. A successor takes that of the newest epoch that it hears of, and keeps it when the
agents that told it are gone.
"""

from collections.abc import Collection

from ...protocol.messages import Report, Voters
from ...protocol.text import unpack_ids
from .config import RingConfig


class JobVoters:
    def __init__(self, config: RingConfig) -> None:
        self._own = Voters(ids=config.packed_ids, quorum=config.quorum)
        self.reset()

    def reset(self) -> None:
        # This coordinator's own come last.
        self.all: tuple[Voters, ...] = (self._own,)
        # Those under which something may have been decided.
        self._of_job: tuple[Voters, ...] = ()
        # Of the epoch that they come from: its term, and whether it has given a verdict.
        self._source = (-1, False)

    def learn(self, report: Report) -> None:
        if past := report.past:
            has_decided = past.verdict is not None and past.verdict.epoch == report.epoch
            self._take(past.voters[-1:] if has_decided else past.voters, past.term, has_decided)

    def note_epoch(self, term: int, has_decided: bool) -> None:
        """This coordinator has opened an epoch, or given a verdict in it."""
        self._take((self._own,) if has_decided else self.all, term, has_decided)

    def _take(self, voters: tuple[Voters, ...], term: int, has_decided: bool) -> None:
        if (term, has_decided) > self._source:
            self._source, self._of_job = (term, has_decided), voters
            self.all = (*(other for other in voters if other != self._own), self._own)

    @property
    def ids(self) -> list[tuple[int, ...]]:
        return [unpack_ids(voters.ids) for voters in self.all]

    def lacking_quorum(self, agents: Collection[int]) -> Voters | None:
        """The first voters from whom these agents cannot take the job over."""
        if not self._of_job:  # Nobody has told who they are.
            return self._own
        return next((v for v in self._of_job if _present(v, agents) < v.quorum), None)

    def lacking_witnesses(self, agents: Collection[int]) -> Voters | None:
        """The first voters that have a quorum without any of these agents."""
        for voters in self.all:
            if len(unpack_ids(voters.ids)) - _present(voters, agents) >= voters.quorum:
                return voters
        return None


def _present(voters: Voters, agents: Collection[int]) -> int:
    return len(set(unpack_ids(voters.ids)).intersection(agents))
