"""What each member is told when an epoch opens."""

from collections.abc import Iterator, Mapping

from ..protocol.messages import PACED_REVISION, Report, Welcome
from ..protocol.text import pack_ids
from .barrier import Barrier
from .ledger import Ledger
from .rules import Rules


def welcomes(
    barrier: Barrier, reports: Mapping[int, Report], ledger: Ledger, rules: Rules
) -> Iterator[tuple[int, Welcome]]:
    members, plan = barrier.members, rules.plan(len(barrier.members))
    # With every id present, nobody can ask about an average before those at which they stand.
    numbers = [report.number for report in reports.values() if report.number]
    oldest = min(numbers, default=ledger.number) if len(members) == rules.size else 0
    shared = {
        "epoch": barrier.epoch,
        "term": ledger.term,
        "number": ledger.number,
        "members": barrier.packed_members,
        "size": len(members),
        "schedule": plan.name,
        "barrier": rules.barrier,
        "chunk_bytes": rules.chunk_bytes,
        "beat_s": rules.beat_s,
        "job": ledger.job,
        "revision": min(report.revision for report in reports.values()),
        "history": ledger.history.spans(oldest - 1, rules.budget.part_bytes),
        "newcomers": pack_ids(_newcomers(reports, ledger)),
        "part_bytes": rules.budget.part_bytes,
    }
    if all(report.revision >= PACED_REVISION for report in reports.values()):
        shared["unasked"] = 1
    for place, agent in enumerate(members, 1):
        report = reports[agent]
        own = {
            "coordinator": report.coordinator,
            "to": report.incarnation,
            "joins": report.joins,
            "place": place,
            "pre": members[plan.pre(place) - 1],
            "post": members[plan.post(place) - 1],
            "colors": (plan.color(plan.pre(place)), plan.color(place)),
            "verdict": ledger.verdict_for(report),
        }
        yield agent, Welcome.model_validate(shared | own)


def _newcomers(reports: Mapping[int, Report], ledger: Ledger) -> list[int]:
    """The members that missed the last average, unless all did."""
    missed = [
        agent
        for agent, report in reports.items()
        if max(1, report.number + (report.entered and ledger.is_decided(report))) < ledger.number
    ]
    return missed if len(missed) < len(reports) else []
