"""Where calls are counted: which step an epoch is at, and who is a stray, at some other step.

Each agent checks its own count against its welcome's (agent/core/steps.py), so a wrong choice here
can fail an average, but cannot mix two steps.
"""

from collections.abc import Mapping

from ...protocol.errors import MismatchError, RefusedError, RingError
from ...protocol.faults import Fault
from ...protocol.messages import LOST_COUNT, Report
from ...protocol.text import name_agents, unpack_ids
from .ledger import Ledger


def count_steps(members: Mapping[int, Report], ledger: Ledger) -> tuple[int, dict[int, int]]:
    """The count of those that were in the latest average, or else the highest, and each stray's."""
    counts, best = dict[int, int](), (False, 0)
    for agent, report in members.items():
        if report.steps == LOST_COUNT:
            counts[agent] = LOST_COUNT
        elif report.steps is not None:
            verdict = ledger.history.find(report.number) if report.entered else None
            is_owed_verdict = verdict is not None and agent in unpack_ids(verdict.members)
            counts[agent] = report.steps + is_owed_verdict
            is_current = report.number + is_owed_verdict == ledger.number
            best = max(best, (is_current and counts[agent] > 0, counts[agent]))
    return best[1], {agent: count for agent, count in counts.items() if count != best[1]}


def out_of_step(strays: Mapping[int, int], mismatch: Fault, is_final: bool) -> RingError:
    """The error for one average, or if it `is_final`, for strays that are sent away."""
    who = name_agents(strays) + (" has" if len(strays) == 1 else " have")
    cause = "restarted or missed averages"
    if set(strays.values()) == {LOST_COUNT} and mismatch.field == "step":
        cause = "had a call fail that the others may not have had"
    how = "" if mismatch.field == "step" else f" ({mismatch.at(None).message})"
    return (RefusedError if is_final else MismatchError)(
        f"average {mismatch.number}: {who} {cause}, and so fallen out of "
        f"step{how}; restart all agents together, or name the steps with turn=, so that one "
        "agent can rejoin the rest",
        agents=tuple(dict.fromkeys([*sorted(strays), *mismatch.agents])),
        number=mismatch.number,
        field=mismatch.field,
    )
