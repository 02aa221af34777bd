"""Which job the agents are in, whose consent that job needs, and where a new one begins."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ...protocol.messages import Report, StoredJob, Verdict, Voters
from ...protocol.text import unpack_ids
from ...protocol.turns import Turn
from .config import RingConfig


def job_to_resume(reports: Collection[Report], own_job: str | None, needed: int) -> str | None:
    """The job that most agents are in, or else that of their folders, or None to begin a new one.

    An agent that was paused past the timeout may come from a job that has ended meanwhile. A job
    known only to such agents is resumed only if the new agents need them to be enough.
    """
    awake, slept = Counter[str](), Counter[str]()
    for report in reports:
        # An agent that sends no memory is still in an epoch of this coordinator's `own_job`.
        if job := report.memory.job if report.memory else own_job:
            (slept if report.memory and report.memory.slept else awake)[job] += 1
    if not awake and (stored := stored_job(reports)):
        return stored.id
    if not (known := awake + slept):
        return None
    best = max(known, key=lambda job: (awake[job], slept[job], job))
    fresh = len(reports) - known.total()
    return best if awake[best] or fresh < needed <= fresh + slept[best] else None


def have_folders(reports: Iterable[Report]) -> bool:
    return any(report.memory and report.memory.has_folder for report in reports)


def stored_job(reports: Iterable[Report]) -> StoredJob | None:
    """The newest job in the agents' folders, unless most of its programs came to their end."""
    found = [r.memory.restored for r in reports if r.memory and r.memory.restored]
    newest = max(found, key=lambda job: job.term, default=None)
    ends = [job.done for job in found if newest and job.id == newest.id]
    return newest if 2 * sum(ends) <= len(ends) else None


class JobVoters:
    """Whose consent a decision needs. The voters belong to the job, not to a coordinator's flags.

    A coordinator that restarts with another `--size` or `--min-agents` has other voters. By
    themselves they could decide an average that the old ones have decided already. So, as in Raft's
    joint consensus, both must consent until an epoch that both have agreed to gives a verdict. Each
    welcome carries the list, and a successor takes that of the newest epoch that it hears of.
    """

    def __init__(self, config: RingConfig) -> None:
        self._own = Voters(
            ids=config.packed_ids, quorum=config.quorum, spare=config.size - config.needed
        )
        self.reset()

    def reset(self) -> None:
        # All whose consent is needed. This coordinator's own voters come last.
        self.all: tuple[Voters, ...] = (self._own,)
        # The voters under which something may have been decided.
        self._of_job: tuple[Voters, ...] = ()
        # Of the epoch that they come from: its term, and whether it has given a verdict.
        self._source = (-1, False)

    @property
    def term(self) -> int:
        """That of the job's newest epoch, as far as is known."""
        return self._source[0]

    def learn(self, report: Report, restored: StoredJob | None) -> None:
        if restored:
            self._take(restored.voters, restored.term, has_decided=False)
        elif past := report.past:
            has_decided = past.verdict is not None and past.verdict.epoch == report.position.epoch
            self._take(past.voters[-1:] if has_decided else past.voters, past.term, has_decided)

    def note_epoch(self, term: int, has_decided: bool) -> None:
        """This coordinator has opened an epoch, or given a verdict in it."""
        self._take((self._own,) if has_decided else self.all, term, has_decided)

    def _take(self, voters: tuple[Voters, ...], term: int, has_decided: bool) -> None:
        if (term, has_decided) > self._source:
            self._source, self._of_job = (term, has_decided), voters
            self.all = (*(other for other in voters if other != self._own), self._own)

    def are_all_among(self, agents: Collection[int]) -> bool:
        return all(set(unpack_ids(voters.ids)).issubset(agents) for voters in self.all)

    def are_in_every_average(self, agents: Collection[int]) -> bool:
        """Whether no average of the job can have gone without all of these agents."""
        return all(_present(voters, agents) > voters.spare for voters in self._of_job)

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


class FloorMoved(NamedTuple):
    """An event: write this turn before any message of the same output is sent."""

    turn: Turn | None


class Floor:
    """What a coordinator keeps in its state folder: a turn past all that it may have committed.

    A job that it begins goes on from there. So a named turn is committed once through a power cut,
    even where the agents have no folders. A ring whose agents leave in good order leaves no floor.
    """

    def __init__(self, found: Turn | None) -> None:
        self.turn = self._written = found
        self._passed: Verdict | None = None

    def move_past(self, latest: Verdict | None) -> FloorMoved | None:
        """Gives any floor that is yet to be written. It passes a whole step, to save writes."""
        turn = latest.turn if latest and latest is not self._passed else None
        if turn and turn.parts and not (self.turn and turn <= self.turn):
            self.turn = Turn(turn.parts, True) if len(turn.parts) == 1 else turn.next_sync()
        has_moved, self._written, self._passed = self.turn != self._written, self.turn, latest
        return FloorMoved(self.turn) if has_moved else None
