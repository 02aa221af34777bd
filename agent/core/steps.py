"""What ties named turns together into steps: who is in a step, and which state a loop offers."""

from typing import NamedTuple

from ...protocol.errors import RefusedError
from ...protocol.messages import Accepted, Verdict, Welcome, recency
from ...protocol.text import name_agents, unpack_ids
from ...protocol.turns import Turn
from .record import Record, Step
from .states import MAX_ANCESTORS, KeptState, Rank, SyncState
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
    """`base` is the state that the step was run on.

    If an earlier try of this sync has accepted another since, the agent must offer that one.
    """
    if (kept := record.kept) is None:
        assert given.start
        state, rank = given.start, Rank(has_state=not given.start.is_none)
    else:
        stepped = given.stepped if kept is base else None
        state, version = stepped or kept.state, kept.accepted.version + bool(stepped)
        newness, ancestors = recency(kept.accepted, record.job.id), kept.ancestors_in(record.job.id)
        rank = Rank(newness, version, bool(stepped), ancestors, has_state=True)
    return Offer(state, rank, True, given.wants_step, given.is_closing)


def accept(choice: Choice, welcome: Welcome, number: int, record: Record, has_folder: bool) -> None:
    """Keep the chosen state. Raises RefusedError rather than drop one that it does not follow from.

    Within a job, the choice always follows from all that was committed. But a job may have begun
    without this agent, as when the new and empty folders of a grown ring are the first to start.
    """
    rank, job = choice.tally.rank, welcome.job.id
    own = record.kept.ancestors_in(job) if record.kept else ()
    # A full list may have dropped its oldest entries, so only the newest can be looked for in it.
    sought = own[-1:] if len(rank.ancestors) == MAX_ANCESTORS else own
    if not all(_is_reached(ancestor, rank.ancestors) for ancestor in sought):
        raise _refusal(own[-1].version, choice, has_folder)
    accepted = Accepted(job, welcome.term, number, rank.version)
    record.kept = KeptState(accepted, choice.state, rank.ancestors)


def _is_reached(own: Accepted, ancestors: tuple[Accepted, ...]) -> bool:
    """Whether a state with these ancestors has been in the job of `own`, and left it no earlier."""
    return any(
        other.job == own.job and recency(other, None) >= recency(own, None) for other in ancestors
    )


def _refusal(version: int, choice: Choice, has_folder: bool) -> RefusedError:
    """The cure spares the folders of other agents, which may be newer than this agent's."""
    cure = "start this agent again to take the ring's state, or give all a state_dir to keep theirs"
    if has_folder:
        holders = name_agents(unpack_ids(choice.tally.winner().holders))
        cure = (
            "to drop this agent's state, move its state folder away; to drop the ring's, stop the "
            f"ring, move away only the folders that hold it, such as those of {holders}, and start "
            "all agents with forever=True"
        )
    return RefusedError(
        f"this agent holds version {version} of the loop's state, but the ring has gone on without "
        f"that, and is at version {choice.tally.rank.version}; {cure}",
        field="state",
    )
