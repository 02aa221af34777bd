"""What each member is told when an epoch opens."""

from collections.abc import Iterator, Mapping

from ...protocol.messages import SEALING_BYTES, Report, Welcome
from ...protocol.pacing import eager_interval
from ...protocol.text import pack_ids
from ...protocol.wire import Fields
from .attendance import Entry
from .barrier import Barrier
from .config import RingConfig
from .ledger import Ledger
from .privacy import keys_for


def welcomes(
    barrier: Barrier, entries: Mapping[int, Entry], ledger: Ledger, config: RingConfig, steps: int
) -> Iterator[tuple[int, Welcome]]:
    members, schedule, plan = barrier.members, barrier.schedule, barrier.schedule.ring
    reports = {agent: entries[agent].report for agent in members}
    # With every id present, nobody can ask about an average before those at which they stand.
    numbers = [report.number for report in reports.values() if report.number]
    oldest = min(numbers, default=ledger.number) if len(members) == config.size else 0
    sealing_bytes = SEALING_BYTES if barrier.colluders and config.budget.part_bytes else 0
    is_eager = len(members) == config.size and not barrier.colluders
    shared: Fields = {
        "epoch": barrier.epoch,
        "term": ledger.term,
        "number": ledger.number,
        "members": barrier.packed_members,
        "size": len(members),
        "schedule": schedule.name,
        "topology": schedule.topology,
        "barrier": config.barrier,
        "chunk_bytes": min(config.chunk_bytes, config.budget.chunk_bytes - sealing_bytes),
        "colluders": barrier.colluders,
        "beat_s": config.beat_s,
        "job": ledger.job,
        "voters": ledger.voters.all,
        "history": ledger.history.spans(oldest - 1, config.budget.part_bytes),
        "newcomers": pack_ids(_newcomers(reports, ledger)),
        "counted": ledger.is_counted,
        "steps": steps,
        "go": barrier.go,
        # A private input goes to one set of members only, so it waits until that set is chosen.
        "eager_s": eager_interval(config.size, config.grace_s) if is_eager else 0.0,
        "part_bytes": config.budget.part_bytes,
    }
    for place, agent in enumerate(members, 1):
        report, partners = reports[agent], barrier.partners(place)
        own: Fields = {
            "coordinator": report.coordinator,
            "to": report.incarnation,
            "joins": report.joins,
            "place": place,
            "form": report.form,
            "pre": members[plan.pre(place) - 1],
            "post": members[plan.post(place) - 1],
            "colors": (plan.color(plan.pre(place)), plan.color(place)),
            "verdict": ledger.verdict_for(report),
            "keys": tuple(keys_for(place, barrier, entries)),
            "direct": pack_ids(p for p in partners if _can_link(entries[agent], entries[p])),
        }
        yield agent, Welcome(**shared, **own)


def _can_link(*ends: Entry) -> bool:
    """One listening end is enough."""
    return any(end.profile.listens for end in ends)


def _newcomers(reports: Mapping[int, Report], ledger: Ledger) -> list[int]:
    """The members that missed the last average, unless all did."""
    missed = [
        agent
        for agent, report in reports.items()
        if max(1, report.number + (report.entered and ledger.is_decided(report))) < ledger.number
    ]
    return missed if len(missed) < len(reports) else []
