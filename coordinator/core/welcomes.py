"""What each member is told when an epoch opens: its place, the job's step, and any keys."""

from collections.abc import Mapping

from ...algorithm.masks import mask_partners
from ...algorithm.schedules import Schedule
from ...protocol.errors import InputError, RefusedError, RingError
from ...protocol.messages import LOST_COUNT, SEALING_BYTES, Job, Place, Report, Rules, Welcome
from ...protocol.pacing import eager_interval
from ...protocol.text import name_agents, pack_ids, unpack_ids
from .attendance import Attendance
from .barrier import Barrier
from .config import RingConfig
from .ledger import Ledger
from .ring import Ring

_KEY_BYTES = 260
# Of a message's seven parts, those that a welcome has free for keys.
_FREE_PARTS = 4


def send_welcomes(ring: Ring, barrier: Barrier) -> None:
    attendance, ledger, config = ring.attendance, ring.ledger, ring.config
    reports = attendance.reports(barrier.members)
    rules = _rules(barrier, config, attendance.grace_s)
    steps, barrier.out_of_step = _count_steps(reports, ledger)
    # With every id present, nobody can ask about an average before those at which they stand.
    numbers = [report.position.number for report in reports.values() if report.position.number]
    oldest = min(numbers, default=ledger.number) if len(reports) == config.size else 0
    history = ledger.history.spans(oldest - 1, rules.part_bytes)
    job = Job(
        ledger.job, ledger.voters.all, history, ledger.is_counted, steps, ledger.history.accepted
    )
    newcomers = pack_ids(_newcomers(reports, ledger))
    for index, (agent, report) in enumerate(reports.items(), 1):
        attendance.entries[agent].welcome = welcome = Welcome(
            coordinator=ring.context.incarnation,
            to=report.incarnation,
            joins=report.joins,
            epoch=barrier.epoch,
            term=ledger.term,
            number=ledger.number,
            members=barrier.packed_members,
            place=_place(index, barrier, attendance),
            rules=rules,
            job=job,
            verdict=ledger.verdict_for(report),
            newcomers=newcomers,
            go=barrier.go,
        )
        ring.context.send(agent, welcome)


def _rules(barrier: Barrier, config: RingConfig, grace_s: float | None) -> Rules:
    sealing_bytes = SEALING_BYTES if barrier.colluders and config.budget.part_bytes else 0
    # A private input goes to one set of members only, so it waits until that set is chosen.
    is_eager = len(barrier.members) == config.size and not barrier.colluders
    return Rules(
        schedule=barrier.schedule.name,
        topology=barrier.schedule.topology,
        barrier=config.barrier,
        chunk_bytes=min(config.chunk_bytes, config.budget.chunk_bytes - sealing_bytes),
        beat_s=config.beat_s,
        part_bytes=config.budget.part_bytes,
        colluders=barrier.colluders,
        eager_s=eager_interval(config.size, grace_s) if is_eager else 0.0,
    )


def _place(i: int, barrier: Barrier, attendance: Attendance) -> Place:
    members, ring, entries = barrier.members, barrier.schedule.ring, attendance.entries
    own = entries[members[i - 1]]
    # For a direct link, it is enough that one end listens.
    direct = (p for p in barrier.partners(i) if own.profile.listens or entries[p].profile.listens)
    peers = _private_peers(i, barrier.schedule, barrier.colluders) if barrier.colluders else []
    return Place(
        size=len(members),
        index=i,
        pre=members[ring.pre(i) - 1],
        post=members[ring.post(i) - 1],
        colors=(ring.color(ring.pre(i)), ring.color(i)),
        direct=pack_ids(direct),
        keys=tuple(key for at in peers if (key := entries[members[at - 1]].profile.key)),
        form=own.report.reading.form,
    )


def _newcomers(reports: Mapping[int, Report], ledger: Ledger) -> list[int]:
    """The members that missed the last average, unless all did."""
    missed = [
        agent
        for agent, r in reports.items()
        if max(1, r.position.number + (r.call.entered and ledger.is_decided(r))) < ledger.number
    ]
    return missed if len(missed) < len(reports) else []


def _count_steps(members: Mapping[int, Report], ledger: Ledger) -> tuple[int, dict[int, int]]:
    """The epoch's count of steps, and that of each member which has another.

    It is the count of those that were in the latest average, or else the highest. Each agent
    compares it with its own, so a wrong choice can fail an average, but cannot mix two steps.
    """
    counts, best = dict[int, int](), (False, 0)
    for agent, report in members.items():
        steps, number = report.memory.steps if report.memory else None, report.position.number
        if steps == LOST_COUNT:
            counts[agent] = LOST_COUNT
        elif steps is not None:
            verdict = ledger.history.find(number) if report.call.entered else None
            is_owed_verdict = verdict is not None and agent in unpack_ids(verdict.members)
            counts[agent] = steps + is_owed_verdict
            is_current = number + is_owed_verdict == ledger.number
            best = max(best, (is_current and counts[agent] > 0, counts[agent]))
    return best[1], {agent: count for agent, count in counts.items() if count != best[1]}


def colluders_among(members: list[int], attendance: Attendance) -> int:
    """The most that any of them guards against, or 0 if none is private."""
    return max(attendance.entries[agent].profile.colluders for agent in members)


def privacy_objection(
    members: list[int], attendance: Attendance, config: RingConfig
) -> tuple[list[int], RingError] | None:
    """If these agents cannot form one ring: whom to send away, and why. If nobody, it must end."""
    entries = attendance.entries
    private = [agent for agent in members if entries[agent].profile.key]
    plain = [agent for agent in members if not entries[agent].profile.key]
    if private and plain:
        # A ring that is under way keeps its kind.
        kinds = {bool(entries[a].profile.key) for a in members if entries[a].report.past}
        away = [] if len(kinds) != 1 else plain if True in kinds else private
        return away, RefusedError(
            f"--private is set at {name_agents(private)} but not at {name_agents(plain)}; every "
            "agent of a ring must have it, or none",
            agents=tuple(away or plain),
            field="private",
        )
    sizes = {a: key.group_size for a in members if (key := entries[a].profile.key)}
    usual = attendance.groups.size
    # Agents that need everyone have no use for groups.
    if odd := [a for a in sizes if sizes[a] != usual and entries[a].profile.needs < config.size]:
        return odd if len(members) - len(odd) >= config.needed else [], RefusedError(
            f"this ring's groups are of {usual}, but those of {name_agents(odd)} are of "
            f"{sizes[odd[0]]}; give all the same --colluders, or the same --group-size",
            agents=tuple(odd),
            field="group_size",
        )
    room = _FREE_PARTS * config.budget.part_bytes // _KEY_BYTES
    schedule, colluders = config.schedule_for(len(members)), colluders_among(members, attendance)
    places = range(1, len(members) + 1) if private and room else ()
    if any(len(_private_peers(place, schedule, colluders)) > room for place in places):
        return [], InputError(
            "--max-message-bytes leaves too little room for the keys of this private ring; raise "
            "it, or lower --colluders",
            field="max_message_bytes",
        )
    return None


def _private_peers(place: int, schedule: Schedule, colluders: int) -> list[int]:
    """The places of all with whom the member at this place trades or shares a mask."""
    return sorted(schedule.small.partners(place) | mask_partners(place, schedule.size, colluders))
