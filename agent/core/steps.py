"""What ties named turns together into steps: who is in a step, and which state a loop offers."""

from typing import NamedTuple

from ...protocol.errors import RefusedError
from ...protocol.messages import Accepted, Verdict, Welcome, recency
from ...protocol.turns import Turn
from .record import Record, Step
from .states import KeptState, Rank, SyncState
from .sync import Choice, Offer


class LoopSync(NamedTuple):
    """The input of a loop's sync. The state that it offers depends on what the agent has kept."""

    # The program's starting state, until the loop has had a result.
    start: SyncState | None = None
    # What the step has made of the kept state, if the step was completed.
    stepped: SyncState | None = None
    wants_step: bool = False
    is_closing: bool = False
    last_version: int | None = None
    grace_s: float | None = None

    def is_last(self, choice: Choice) -> bool:
        return self.last_version is not None and choice.tally.rank.version >= self.last_version


def step_after(step: Step | None, turn: Turn, verdict: Verdict, is_loop: bool) -> Step | None:
    """The step that the program is in, once it has the result of this turn."""
    if not turn.is_average:
        return Step(turn.parts[0], verdict.members if is_loop else "")
    return Step(step.number, verdict.members, True) if step and step.has(turn) else None


def loop_offer(given: LoopSync, base: KeptState | None, record: Record) -> Offer:
    """`base` was kept when the call was made. A state that the call has since accepted wins."""
    if (kept := record.kept) is None:
        assert given.start
        state, rank = given.start, Rank(has_state=not given.start.is_none)
    else:
        stepped = given.stepped if kept is base else None
        state, version = stepped or kept.state, kept.accepted.version + bool(stepped)
        rank = Rank(recency(kept.accepted, record.job.id), version, bool(stepped), True)
    return Offer(state, rank, True, given.wants_step, given.is_closing)


def accept(choice: Choice, welcome: Welcome, number: int, record: Record) -> None:
    """Keep the chosen state. Raises RefusedError rather than drop a later one of another job."""
    version, own = choice.tally.rank.version, record.kept and record.kept.accepted
    # The newest version that it has accepted may never have been committed.
    if own and own.job != welcome.job.id and own.version > version + 1:
        raise RefusedError(
            f"this agent holds version {own.version} of the loop's state, but the ring has begun "
            f"anew and is at version {version}; to go on from this agent's state, stop the others "
            "and remove their state folders, or to drop it, start this agent with an empty one",
            field="state",
        )
    record.kept = KeptState(Accepted(welcome.job.id, welcome.term, number, version), choice.state)
