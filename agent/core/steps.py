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


def step_after(turn: Turn, verdict: Verdict, is_loop: bool) -> Step | None:
    """The step that the program is in, once it has the result of this turn."""
    if turn.is_average or is_loop:
        return Step(turn.parts[0], verdict.members, is_fixed=turn.is_average)
    return None


def loop_offer(given: LoopSync, base: KeptState | None, record: Record) -> Offer:
    """`base` was kept when the call was made. A state that the call has since accepted wins."""
    if (kept := record.kept) is None:
        assert given.start
        state, rank = given.start, Rank(has_state=not given.start.is_none)
    else:
        stepped = given.stepped if kept is base else None
        state, version = stepped or kept.state, kept.accepted.version + bool(stepped)
        newness, ancestors = recency(kept.accepted, record.job.id), kept.ancestors_in(record.job.id)
        rank = Rank(newness, version, bool(stepped), ancestors, has_state=True)
    return Offer(state, rank, True, given.wants_step, given.is_closing)


def accept(choice: Choice, welcome: Welcome, number: int, record: Record) -> None:
    """Keep the chosen state. Raises RefusedError rather than drop one that it does not follow from.

    Within a job, the choice always follows from all that was committed. But a job may have begun
    without this agent, as when the new and empty folders of a grown ring are the first to start.
    """
    rank, job = choice.tally.rank, welcome.job.id
    own = record.kept.ancestors_in(job) if record.kept else ()
    if own and not _follows_from(own[-1], rank.ancestors):
        raise RefusedError(
            f"this agent holds version {own[-1].version} of the loop's state, but the ring has "
            f"begun anew without it, and is at version {rank.version}; to drop this agent's state, "
            "start it again with no state in its folder; to go on from it, stop the others, remove "
            "their state folders, and start all with --forever, this one first",
            field="state",
        )
    accepted = Accepted(job, welcome.term, number, rank.version)
    record.kept = KeptState(accepted, choice.state, rank.ancestors)


def _follows_from(own: Accepted, ancestors: tuple[Accepted, ...]) -> bool:
    """A starting state is never yielded, so nothing is lost with it."""
    of_its_job = (recency(left, None) for left in ancestors if left.job == own.job)
    return own.version == 0 or recency(own, None) <= max(of_its_job, default=())
