"""An agent's part in recovery; coordinator/core/ledger.py explains the whole. No clock is read.

The agent promises each term to one coordinator at most, enters no epoch of a lower term from that
coordinator, and stores the verdicts that it proposes.
"""

from ...protocol.messages import Memory, Proposal, State, Welcome
from .record import Record
from .states import KeptState


class Promises:
    def __init__(self, record: Record) -> None:
        self._record = record
        self.forget_coordinator()

    def forget_coordinator(self) -> None:
        # The term that it has promised or entered under the coordinator that it now follows, and
        # whether it has been welcomed to the epoch of that term.
        self._term, self.is_welcomed = 0, False

    def promise(self, state: State) -> bool:
        """Promise the state's term, if it is higher than all before. True if it was."""
        if state.term <= self._record.promises.highest:
            return False
        self._record.promises.highest = self._term = state.term
        self.is_welcomed = False
        return True

    def store(self, state: State) -> bool:
        """Store a verdict that is proposed in the promised term. True if it is a new one."""
        promises, job = self._record.promises, self._record.job
        if state.proposal is None or state.term != self._term or job.id not in (None, state.job):
            return False
        before, job.id = promises.proposal, state.job
        promises.proposal = Proposal(state.term, state.proposal)
        job.history.note_accepted(state.accepted, job.id)
        return promises.proposal != before

    def accept(self, welcome: Welcome) -> bool:
        """Accept a welcome from the coordinator that it follows. False if it is old or a repeat."""
        if welcome.term < self._term or (welcome.term == self._term and self.is_welcomed):
            return False
        promises = self._record.promises
        promises.highest, promises.proposal = max(promises.highest, welcome.term), None
        self._record.job.id, self._term, self.is_welcomed = welcome.job.id, welcome.term, True
        restored, private = self._record.restored, self._record.private
        if restored and restored.id == welcome.job.id:
            private.turn = max(private.turn, restored.turn)
        if (before := self._record.counted_before) and before[0] == welcome.job.id:
            private.number = max(private.number, before[1])
        return True

    def memory(
        self, part_bytes: int, has_slept: bool, has_folder: bool, kept: KeptState | None
    ) -> Memory:
        promises, job = self._record.promises, self._record.job
        return Memory(
            job=job.id,
            founded=job.founded,
            highest=promises.highest,
            promised=self._term,
            proposal=promises.proposal,
            history=job.history.spans(part_bytes=part_bytes),
            slept=has_slept,
            steps=self._record.steps,
            accepted=self._record.newest_accepted(kept),
            has_folder=has_folder,
            restored=None if job.last_epoch else self._record.restored,
        )
