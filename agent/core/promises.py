"""An agent's part in recovery; coordinator/core/ledger.py explains the whole.

It promises each term to one coordinator at most, never takes up a lower term from that
coordinator, and keeps the latest proposal until a new epoch makes it needless.
"""

from ...protocol.messages import AcceptorState, Proposal, Span, State, Welcome


class Promises:
    def __init__(self) -> None:
        self.job: str | None = None
        self._founded: str | None = None
        self._proposal: Proposal | None = None
        # The highest term ever promised or entered.
        self._highest = 0
        # The same for the coordinator it now follows, since it last turned to that one.
        self._term = 0
        # Whether it has since been welcomed to the epoch of `_term`.
        self.is_welcomed = False

    def forget_coordinator(self) -> None:
        self._term, self.is_welcomed = 0, False

    def note_founding(self, job: str | None) -> None:
        """This job has had no epoch, so no earlier process with this id can have voted in it."""
        self._founded = job

    def promise(self, state: State) -> bool:
        """Whether the state asks for a term that this agent can promise."""
        if state.term <= self._highest:
            return False
        self._highest = self._term = state.term
        self.is_welcomed = False
        return True

    def store(self, state: State) -> bool:
        """Whether the state proposes a verdict, in the promised term, that is new to this agent."""
        if state.proposal is None or state.term != self._term:
            return False
        if self.job not in (None, state.job):
            return False
        before, self.job = self._proposal, state.job
        self._proposal = Proposal(term=state.term, verdict=state.proposal)
        return self._proposal != before

    def accept(self, welcome: Welcome) -> bool:
        """Whether to enter the epoch of this welcome from the coordinator that it follows."""
        if welcome.term < self._term or (welcome.term == self._term and self.is_welcomed):
            return False
        self._term, self._highest = welcome.term, max(self._highest, welcome.term)
        self.job, self._proposal, self.is_welcomed = welcome.job, None, True
        return True

    def state(self, history: list[Span], slept: bool) -> AcceptorState:
        return AcceptorState(
            job=self.job,
            founded=self._founded,
            highest=self._highest,
            promised=self._term,
            proposal=self._proposal,
            history=history,
            slept=slept,
        )
