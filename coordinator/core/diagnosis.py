"""Says who holds the ring up and why: as a status, or as an error."""

from ...protocol.addresses import COORDINATOR, Routes
from ...protocol.errors import (
    AgentLeftError,
    AgentLostError,
    InputError,
    JoinTimeoutError,
    RefusedError,
    StalledError,
)
from ...protocol.messages import Report, Voters
from ...protocol.status import Status
from ...protocol.text import name_agents, pack_ids, unpack_ids
from ...protocol.wire import other_version
from .attendance import Attendance
from .barrier import Barrier
from .config import RingConfig
from .deadlines import Restarts

# A member that has missed this many heartbeats is suspect, though not yet lost.
SUSPECT_BEATS = 3


class Diagnosis:
    def __init__(self, attendance: Attendance, config: RingConfig, routes: Routes) -> None:
        self._attendance = attendance
        self._config = config
        self._routes = routes
        self.foreign_versions: dict[int, int] = {}

    def _reports(self, barrier: Barrier) -> dict[int, Report]:
        """The reports of those members that have entered the average in hand."""
        reports = ((agent, entry.report) for agent, entry in self._attendance.live().items())
        return {
            agent: r for agent, r in reports if r.entered and barrier.concerns(r) and not r.aside
        }

    def _rounds(self, barrier: Barrier) -> int:
        """Those of the average at hand, as far as its members have said."""
        reports = self._reports(barrier).values()
        return max([barrier.schedule.small.rounds, *(report.rounds for report in reports)])

    def _round(self, barrier: Barrier | None) -> int | None:
        if barrier is None or not barrier.rounds or not (reports := self._reports(barrier)):
            return None
        if barrier.mode == "round":
            return barrier.released
        return min(self._rounds(barrier), min(report.round for report in reports.values()) + 1)

    def status(self, barrier: Barrier | None, now: float) -> Status:
        attendance, config = self._attendance, self._config
        silent = attendance.silent(now - SUSPECT_BEATS * config.beat_s)
        status = Status(
            size=config.size,
            ids=config.packed_ids if config.has_gaps else "",
            beat_s=config.beat_s,
            phase="joining",
            joined=pack_ids(attendance.live()),
            silent=pack_ids(silent),
            stale=pack_ids(attendance.aside()),
            late=attendance.late,
            private=any(entry.profile.key for entry in attendance.entries.values()),
        )
        if barrier is None:
            status.waiting_for = pack_ids(attendance.absent())
            return status
        reports = self._reports(barrier)
        status.round, status.rounds = self._round(barrier) or 0, self._rounds(barrier)
        if stale := set(barrier.members).intersection(attendance.aside()):
            status.phase, status.waiting_for = "input", pack_ids(stale)
        elif reports:
            is_entered = len(reports) == len(barrier.members)
            status.phase = "exchanging" if is_entered else "input"
            status.waiting_for = pack_ids(self.awaited(barrier, silent if is_entered else []))
        else:
            status.phase = "idle"
        return status

    def awaited(self, barrier: Barrier, silent: list[int]) -> list[int]:
        """Those that are `silent` or have not entered, or else those that are furthest behind."""
        reports, round = self._reports(barrier), self._round(barrier) or 0
        if missing := {*silent, *(agent for agent in barrier.members if agent not in reports)}:
            return sorted(missing)
        return sorted([a for a in barrier.pending if reports[a].round < round] or barrier.pending)

    def progress(self, barrier: Barrier) -> object:
        """Changes whenever any member gets any further."""
        reports = self._reports(barrier).values()
        steps = [(r.round, r.chunks, r.final) for r in reports]
        return barrier.epoch, barrier.number, steps

    def never_formed(self) -> JoinTimeoutError:
        absent = self._attendance.absent()
        message = (
            f"ring {self._routes.ring!r} did not form within {self._config.join_timeout_s:g} s: "
            f"{name_agents(absent)} never joined"
        )
        if foreign := [agent for agent in absent if agent in self.foreign_versions]:
            message += "; " + self.other_version(foreign[0])
        return JoinTimeoutError(message, agents=tuple(absent))

    def other_version(self, agent: int) -> str:
        return other_version(f"agent {agent}", self.foreign_versions[agent], "the coordinator")

    def outsider(self, agent: int) -> InputError:
        config = self._config
        cure = f"use an id from 1 to {config.size}"
        if config.has_gaps:
            cure = f"use the id of one of {name_agents(config.ids)}, or add this one to --members"
        message = f"agent {agent} is outside this ring; {cure}"
        return InputError(message, agents=(agent,), field="id")

    def other_job(self, agent: int) -> RefusedError:
        return RefusedError(
            f"agent {agent} was away while its job ended, and ring {self._routes.ring!r} has "
            "begun another; start the agent again if it should take part",
            agents=(agent,),
            field="job",
        )

    def no_consent(self, voters: Voters, present: list[int]) -> RefusedError:
        absent = tuple(sorted(set(unpack_ids(voters.ids)).difference(present)))
        return RefusedError(
            f"this job ran with other members or --min-agents, and {voters.quorum} of agents "
            f"{voters.ids} must be present to change that, but {name_agents(absent)} did not join; "
            "resize in smaller steps, or restart all agents to begin a new job",
            agents=absent,
            field="size",
        )

    def unsure(self, voters: Voters, remembering: list[int], number: int) -> RefusedError:
        if not set(unpack_ids(voters.ids)) <= self._config.ids:
            return self.no_consent(voters, remembering)
        blank = sorted(set(unpack_ids(voters.ids)).difference(remembering))
        return RefusedError(
            f"this job has ended, since too few agents remember it to be sure that average "
            f"{number} is undecided (restarted, new or away: {name_agents(blank)}); start all "
            "agents again, or give them --forever, so that they join the next job",
            agents=tuple(blank),
            number=number,
            field="job",
        )

    def missing(
        self, lost: list[int], looping: dict[int, Restarts], barrier: Barrier | None, number: int
    ) -> AgentLostError:
        """The error for a ring that is short of agents: `lost`, `looping`, or those that left."""
        attendance, config = self._attendance, self._config
        kind: type[AgentLostError] = AgentLostError
        round, topic = self._round(barrier), None
        if gone := attendance.aborted()[:1]:
            kind, cause = AgentLeftError, f"left, since {attendance.entries[gone[0]].report.reason}"
        elif gone := list(looping)[:1]:
            times, first_at, last_at = looping[gone[0]]
            cause = (
                f"has restarted {times} times in {last_at - first_at:.0f} s without finishing it"
            )
        elif gone := lost:
            topic = self._routes.between(gone[0], COORDINATOR)
            have = "has" if len(gone) == 1 else "have"
            cause = f"{have} been silent for {config.timeout_s:g} s (nothing on {topic})"
        else:
            kind, cause = AgentLeftError, "left without taking part in it"
            gone = sorted(attendance.leavers)
        where = f"average {number}" + (f", round {round}" if round else "")
        short = f"; fewer than {config.needed} agents remain" if config.needed < config.size else ""
        message = f"{where}: {name_agents(gone)} {cause}{short}"
        return kind(message, agents=tuple(gone), number=number, round=round, topic=topic)

    def stalled(self, barrier: Barrier) -> StalledError:
        """Whoever waits in the earliest round, and hears the least, has the dead link."""
        waits = [
            (report.round, -report.unanswered, report.chunks, agent, report.waiting_for)
            for agent, report in self._reports(barrier).items()
            if report.waiting_for
        ]
        chunks, receiver, sender = (
            min(waits)[2:] if waits else (0, min(barrier.pending), COORDINATOR)
        )
        topic = self._routes.between(sender, receiver)
        # An estimate that stops half-way may do so because the requests for the rest are lost.
        back = f", or else on {self._routes.between(receiver, sender)}" if chunks else ""
        round = self._round(barrier)
        return StalledError(
            f"average {barrier.number}, round {round}: every agent is alive, but nothing has "
            f"arrived on {topic} for {self._config.timeout_s:g} s{back}; check the broker's access "
            "list and its limit on message size, which --max-message-bytes must not exceed",
            agents=(sender, receiver) if sender else (receiver,),
            number=barrier.number,
            round=round,
            topic=topic,
        )
