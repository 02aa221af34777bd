"""What a coordinator can learn from agents that were led by another. Nothing is on disk."""

from collections.abc import Collection, Mapping

from ..protocol.messages import Report, Summary, Verdict
from ..protocol.text import unpack_ids


def presumed_verdict(reports: Collection[Report], number: int, term: int) -> Verdict | None:
    """The verdict on average `number` that an earlier coordinator may already have given.

    It can have been given only if every member stood at the last barrier. So if all survivors of
    the newest epoch stand there alike, that outcome is taken: it is right, and a missing agent
    may have returned it. If one does not, nobody has returned, and the average may start over.
    """
    pasts = [(r.past, r.epoch) for r in reports if r.past and r.epoch and r.number == number]
    if not pasts:
        return None
    past, epoch = max(pasts, key=lambda pair: (pair[0].term, pair[1]))
    if past.term < term:  # We have started this average over since, so it was not committed.
        return None
    survivors = [report for report in reports if report.epoch == epoch]
    fault = survivors[0].fault
    if all(r.final and r.number == number and r.fault == fault for r in survivors):
        return Verdict(epoch=epoch, number=number, members=past.members, fault=fault)
    return None


def is_regathered(reports: Mapping[int, Report]) -> bool:
    """Whether every member of the newest epoch that anyone knows of is back."""
    pasts = [report.past for report in reports.values() if report.past]
    newest = max(pasts, key=lambda past: past.term, default=None)
    return newest is not None and all(agent in reports for agent in unpack_ids(newest.members))


def summaries_for(verdict: Verdict, reports: Mapping[int, Report]) -> dict[int, Summary]:
    """The results that the agents still hold for a verdict, delivered or not."""
    found: dict[int, Summary] = {}
    for agent, report in reports.items():
        if report.stands_at(verdict) and report.summary:
            found[agent] = report.summary
        elif report.past and report.past.verdict == verdict and report.past.summary:
            found[agent] = report.past.summary
    return found
