"""Says who holds the ring up and why: as a status, as a line for the log, or as an error."""

from ..protocol.errors import AgentLeftError, AgentLostError, JoinTimeoutError, StalledError
from ..protocol.messages import VERSION, Report, Status
from ..protocol.text import name_agents, pack_ids, unpack_ids
from ..protocol.topics import COORDINATOR, Topics
from .barrier import Barrier
from .roster import Roster
from .rules import Rules

# A member that has missed this many heartbeats is suspect, though not yet lost.
SUSPECT_BEATS = 3


class Diagnosis:
    def __init__(self, roster: Roster, rules: Rules, topics: Topics) -> None:
        self._roster = roster
        self._rules = rules
        self._topics = topics
        self.foreign_versions: dict[int, int] = {}

    def _reports(self, barrier: Barrier) -> dict[int, Report]:
        """The reports of those members that have entered the average in hand."""
        reports = ((agent, entry.report) for agent, entry in self._roster.live().items())
        return {agent: r for agent, r in reports if r.entered and barrier.concerns(r)}

    def _round(self, barrier: Barrier | None) -> int | None:
        if barrier is None or not barrier.rounds or not (reports := self._reports(barrier)):
            return None
        if barrier.mode == "round":
            return barrier.released
        return min(barrier.rounds, min(report.round for report in reports.values()) + 1)

    def status(self, barrier: Barrier | None, now: float) -> Status:
        roster, rules = self._roster, self._rules
        silent = roster.silent(now - SUSPECT_BEATS * rules.beat_s)
        status = Status(
            size=rules.size,
            beat_s=rules.beat_s,
            phase="joining",
            joined=pack_ids(roster.live()),
            silent=pack_ids(silent),
        )
        if barrier is None:
            status.waiting_for = pack_ids(roster.absent())
            return status
        reports = self._reports(barrier)
        status.round, status.rounds = self._round(barrier) or 0, barrier.rounds
        if not reports:
            status.phase = "idle"
        elif len(reports) < len(barrier.members):
            status.phase = "input"
            status.waiting_for = pack_ids(a for a in barrier.members if a not in reports)
        else:
            status.phase = "exchanging"
            behind = [a for a in barrier.pending if reports[a].round < status.round]
            status.waiting_for = pack_ids(silent or behind or barrier.pending)
        return status

    def progress(self, barrier: Barrier) -> object:
        """Changes whenever any member gets any further."""
        reports = self._reports(barrier).values()
        steps = [(r.round, r.chunks, r.final) for r in reports]
        return barrier.epoch, barrier.number, steps

    def never_formed(self) -> JoinTimeoutError:
        absent = self._roster.absent()
        message = (
            f"ring {self._topics.ring!r} did not form within {self._rules.join_timeout_s:g} s: "
            f"{name_agents(absent)} never joined"
        )
        if foreign := [agent for agent in absent if agent in self.foreign_versions]:
            message += "; " + self.other_version(foreign[0])
        return JoinTimeoutError(message, agents=tuple(absent))

    def other_version(self, agent: int) -> str:
        return (
            f"agent {agent} speaks protocol version {self.foreign_versions[agent]} and the "
            f"coordinator version {VERSION}; install the same release everywhere"
        )

    def missing(self, lost: list[int], barrier: Barrier | None, number: int) -> AgentLostError:
        """The error for a ring that is short of agents, which are `lost` or have left."""
        roster, rules = self._roster, self._rules
        round = self._round(barrier)
        where = f"average {number}" + (f", round {round}" if round else "")
        short = f"; fewer than {rules.needed} agents remain" if rules.needed < rules.size else ""
        reasons = {agent: roster.entries[agent].report.reason for agent in sorted(roster.leavers)}
        if hasty := [agent for agent, reason in reasons.items() if reason]:
            gone, cause = hasty[:1], f"left, since {reasons[hasty[0]]}"
        elif gone := lost or ([] if reasons and barrier else roster.absent()):
            topic = self._topics.between(gone[0], COORDINATOR)
            return AgentLostError(
                f"{where}: {name_agents(gone)} {'has' if len(gone) == 1 else 'have'} been silent "
                f"for {rules.timeout_s:g} s (nothing on {topic}){short}",
                agents=tuple(gone),
                number=number,
                round=round,
                topic=topic,
            )
        else:
            gone, cause = list(reasons), "left without taking part in it"
        message = f"{where}: {name_agents(gone)} {cause}{short}"
        return AgentLeftError(message, agents=tuple(gone), number=number, round=round)

    def stalled(self, barrier: Barrier) -> StalledError:
        """Whoever waits in the earliest round, and hears the least, has the dead link."""
        waits = [
            (report.round, -report.unanswered, report.chunks, agent, report.waiting_for)
            for agent, report in self._reports(barrier).items()
            if report.waiting_for
        ]
        receiver, sender = min(waits)[3:] if waits else (min(barrier.pending), COORDINATOR)
        topic = self._topics.between(sender, receiver)
        round = self._round(barrier)
        return StalledError(
            f"average {barrier.number}, round {round}: every agent is alive, but nothing has "
            f"arrived on {topic} for {self._rules.timeout_s:g} s; check the broker's access list "
            "and its limit on message size",
            agents=(sender, receiver) if sender else (receiver,),
            number=barrier.number,
            round=round,
            topic=topic,
        )


def holdup(status: Status, number: int) -> str | None:
    """A line on whom the ring waits for, if that is worth telling."""
    if status.silent:
        return f"average {number}: no word from {name_agents(unpack_ids(status.silent))}"
    if not status.waiting_for or status.phase == "exchanging":
        return None
    names = name_agents(unpack_ids(status.waiting_for))
    if status.phase == "joining":
        return f"waiting for {names} to join"
    return f"average {number}: waiting for the input of {names}"
