"""The ring's phases and what they all share: its state, its messages to agents, and how it ends."""

from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any

from ...protocol.addresses import ALL, COORDINATOR
from ...protocol.errors import (
    AgentLeftError,
    AgentLostError,
    InputError,
    JoinTimeoutError,
    RefusedError,
    RingError,
)
from ...protocol.faults import Fault
from ...protocol.machine import Context, Failed, Phases, Stopped
from ...protocol.messages import Dismiss, Report, State
from ...protocol.pacing import LINGER_S
from ...protocol.text import name_agents
from .attendance import Attendance, Deadlines
from .barrier import Barrier, Headway
from .config import RingConfig
from .health import Health
from .jobs import Floor
from .ledger import Ledger
from .publishing import Publisher
from .turns import Turns
from .witnesses import Witnesses


class Phase(Enum):
    """The package's docstring explains these."""

    GATHERING = auto()
    PREPARING = auto()
    PROPOSING = auto()
    RUNNING = auto()
    ENDING = auto()
    ENDED = auto()


class Event(Enum):
    ENOUGH = "enough agents are present"
    TOO_FEW = "too few agents remain"
    OUTBID = "an agent has promised a higher term"
    IN_DOUBT = "all have promised, and an average is in doubt"
    STORED = "all have stored the proposal"
    OPEN = "all have promised"
    MEMBERS_CHANGE = "the members change"
    NEW_JOB = "too few remember the job, so it begins another"
    START_OVER = "the agents are gone, and it runs for ever"
    END = "the agents have finished or failed"
    TOLD = "the agents have been told"
    GIVE_WAY = "another coordinator outranks it"


_ALWAYS = {Event.START_OVER: Phase.GATHERING, Event.END: Phase.ENDING, Event.GIVE_WAY: Phase.ENDED}
_AGREEING = _ALWAYS | {
    Event.TOO_FEW: Phase.GATHERING,
    Event.NEW_JOB: Phase.GATHERING,
    Event.OUTBID: Phase.PREPARING,
}

TRANSITIONS: dict[Phase, dict[Event, Phase]] = {
    Phase.GATHERING: _ALWAYS | {Event.ENOUGH: Phase.PREPARING, Event.NEW_JOB: Phase.GATHERING},
    Phase.PREPARING: _AGREEING | {Event.OPEN: Phase.RUNNING, Event.IN_DOUBT: Phase.PROPOSING},
    Phase.PROPOSING: _AGREEING | {Event.STORED: Phase.PREPARING},
    Phase.RUNNING: _ALWAYS
    | {Event.MEMBERS_CHANGE: Phase.PREPARING, Event.NEW_JOB: Phase.GATHERING},
    Phase.ENDING: {Event.TOLD: Phase.ENDED},
    Phase.ENDED: {},
}


class Ending:
    """An event: no more results will come. The machine stops once the agents know."""


class Ring:
    def __init__(
        self,
        context: Context,
        config: RingConfig,
        time_of_day: Callable[[], float],
        floor: Floor | None,
    ) -> None:
        self.context, self.config = context, config
        self.phase = Phases(TRANSITIONS, context)
        self.attendance = Attendance(context, config)
        self.deadlines = Deadlines(context, config, self.attendance)
        self.ledger = Ledger(context.incarnation, config)
        self.floor = floor
        self.witnesses = Witnesses(context, config, self.ledger)
        self.turns = Turns(context, config, self.attendance, self.ledger)
        self.health = Health(context, config, self.attendance, self.ledger, self.turns)
        self.publisher = Publisher(context, config, self.attendance, self.health, time_of_day)
        # The term and members of the newest epoch known.
        self.newest_epoch = (0, "")
        # Set while RUNNING, and only then.
        self.barrier: Barrier | None = None
        # What ended the ring, or under `forever` its latest set of agents.
        self.error: RingError | None = None
        # Whether it has given way to another coordinator, with which the ring goes on.
        self.is_outranked = False
        # While ENDING: the agents that have yet to answer, and until when they may.
        self.untold: set[int] = set()
        self._ending_until = 0.0
        # The job and number at which it last began to wait for an absent state folder, and when.
        self._folder_wait: tuple[object, float] = (None, 0.0)

    @property
    def has_ended(self) -> bool:
        return self.phase.current in (Phase.ENDING, Phase.ENDED)

    @property
    def is_agreeing(self) -> bool:
        return self.phase.current in (Phase.PREPARING, Phase.PROPOSING)

    def calling(self) -> list[int]:
        """The agents that have entered an average for which there is no verdict yet."""
        return [a for a, e in self.attendance.live().items() if self.ledger.is_calling(e.report)]

    def available(self, lost: list[int]) -> list[int]:
        """Those that can be members. Any that stand aside are included only if they are needed."""
        unfit = {*lost, *self.deadlines.crash_looping()}
        fit = self.attendance.live().keys() - unfit
        if not (aside := self.attendance.aside()):
            return sorted(fit)
        fresh = fit.difference(aside)
        is_enough = len(self.attendance.groups.whole(fresh)) >= self.attendance.needed(fresh)
        return sorted(fresh if is_enough else fit)

    def state(self, **fields: Any) -> State:
        context, ledger = self.context, self.ledger
        state = State(context.incarnation, context.stamp(), number=ledger.number, **fields)
        if barrier := self.barrier:
            state.epoch, state.released, state.go = barrier.epoch, barrier.released, barrier.go
            if barrier.fault:
                state.fault, state.unconfirmed = barrier.fault, barrier.is_unconfirmed
        elif self.is_agreeing:
            state.term, state.proposal = ledger.term, ledger.proposal
            state.job, state.founding = ledger.job, ledger.is_founding
            state.accepted = ledger.history.accepted if ledger.proposal else None
        if ledger.history.turn and ledger.is_job_chosen:
            state.job = ledger.job
        state.left_out = self.turns.left_out
        return state

    def answer(self, agent: int, report: Report, **fields: object) -> None:
        fields.update(verdict=self.ledger.verdict_for(report), decided=self.ledger.span_for(report))
        self.context.send(agent, self.state(to=report.incarnation, echo=report.stamp, **fields))

    def broadcast(self, **fields: object) -> None:
        verdict = self.ledger.history.latest if self.ledger.is_job_chosen else None
        self.context.send(ALL, self.state(verdict=verdict, **fields))

    def prepare(self, event: Event) -> None:
        """Close any epoch, and ask the agents to promise a new term."""
        self.close_epoch()
        self.ledger.begin_term(self.attendance.reports().values())
        self.phase.fire(event)
        self.broadcast()

    def close_epoch(self) -> None:
        if self.barrier:
            self.barrier, self.deadlines.regrouping_since = None, self.context.now
            for entry in self.attendance.entries.values():
                entry.welcome = None

    def dismiss(self, agent: int, error: RingError | None = None) -> None:
        report = self.attendance.entries[agent].report
        fault, verdict = Fault.of(error) if error else None, self.ledger.verdict_for(report)
        dismiss = Dismiss(self.context.incarnation, report.incarnation, fault, verdict)
        self.attendance.dismissals[agent] = dismiss
        self.context.send(agent, dismiss)

    def refuse(self, agents: list[int], error: RingError) -> None:
        self.context.log(f"refused a process: {error}")
        for agent in agents:
            self.dismiss(agent, error)
        self.drop(agents)

    def drop_lost(self, agents: list[int]) -> None:
        for agent in agents:
            self.context.log(f"agent {agent} has been silent for {self.config.timeout_s:g} s")
        self.drop(agents)

    def drop(self, agents: Iterable[int]) -> None:
        for agent in list(agents):
            if agent in self.attendance.leavers and not self.attendance.is_dismissed(agent):
                self.dismiss(agent)
            self.attendance.drop(agent)

    def release_leavers(self) -> None:
        """Compose stops all containers when one exits, so hold a leaver until all have a result.

        On a mesh it relays for the rest, so it is held until they leave too, or go on without it.
        """
        attendance = self.attendance
        if held := [agent for agent in attendance.leavers if not attendance.is_dismissed(agent)]:
            reports = (entry.report for entry in attendance.live().values())
            is_settled = self.barrier and not any(map(self.ledger.is_decided, reports))
            hold_s = LINGER_S
            if self.config.is_mesh and attendance.live():
                is_settled, hold_s = False, self.config.timeout_s
            for agent in held:
                is_overdue = self.context.now - attendance.leavers[agent] > hold_s
                if is_settled or is_overdue or attendance.entries[agent].report.reason:
                    self.dismiss(agent)

    def fall_short(self, absent: list[int], are_lost: bool) -> None:
        """Too few agents remain. That is an error, unless they are simply finishing."""
        attendance, staying = self.attendance, set(self.attendance.live())
        if self.config.forever:
            # An agent that has had no verdict may be the first of the next set, and so can wait.
            served = self.ledger.history.last_verdicts
            epochs = ((agent, attendance.entries[agent].report.position.epoch) for agent in staying)
            staying = {agent for agent, epoch in epochs if epoch in served or (epoch and absent)}
        looping = self.deadlines.crash_looping()
        calls = (attendance.entries[a].report.call for a in staying.intersection(self.calling()))
        is_needed = not all(call.is_closing for call in calls)
        if (absent and are_lost) or looping or attendance.aborted() or is_needed:
            self.end(self._shortage(absent, looping))
        elif not staying:
            self.drop(attendance.leavers)
            self._wind_up(None)

    def _shortage(self, lost: list[int], looping: list[int]) -> AgentLostError:
        """The error for a ring that is short of agents: `lost`, `looping`, or those that left."""
        attendance, config, number, topic = self.attendance, self.config, self.ledger.number, None
        kind: type[AgentLostError] = AgentLostError
        round = Headway(self.barrier, attendance).round if self.barrier else None
        if gone := attendance.aborted()[:1]:
            kind, cause = AgentLeftError, f"left, since {attendance.entries[gone[0]].report.reason}"
        elif gone := looping[:1]:
            times, first_at, last_at = self.deadlines.restarts[gone[0]]
            seconds = last_at - first_at
            cause = f"has restarted {times} times in {seconds:.0f} s without finishing it"
        elif gone := lost:
            topic = self.context.routes.between(gone[0], COORDINATOR)
            have = "has" if len(gone) == 1 else "have"
            cause = f"{have} been silent for {config.timeout_s:g} s (nothing on {topic})"
        else:
            kind, cause = AgentLeftError, "left without taking part in it"
            gone = sorted(attendance.leavers)
        where = f"average {number}" + (f", round {round}" if round else "")
        short = f"; fewer than {config.needed} agents remain" if config.has_spares else ""
        short += " in whole groups" * bool(short and attendance.groups.size > 1)
        message = f"{where}: {name_agents(gone)} {cause}{short}"
        return kind(message, agents=tuple(gone), number=number, round=round, topic=topic)

    def end(self, error: RingError) -> None:
        """Fail the ring, and tell the agents why, but not those that can resume the job later."""
        live, is_named = self.attendance.live(), self.ledger.history.turn is not None
        is_job_done = len(self.attendance.leavers) > len(self.attendance.aborted())
        can_stay = is_named and not (is_job_done or isinstance(error, RefusedError | InputError))
        self.untold = {agent for agent in live if not (can_stay and live[agent].report.forever)}
        for agent in self.untold:
            self.dismiss(agent, error)
        self.drop(self.attendance.entries)
        self._wind_up(error)

    def end_job(self, error: RingError) -> None:
        """Tell the job's agents why. Then begin another job, unless they will not come to it."""
        # The report of an agent that has just been welcomed does not show its job yet.
        agents = {
            agent: entry.report
            for agent, entry in self.attendance.live().items()
            if entry.welcome or not entry.report.memory or entry.report.memory.job
        }
        if not (self.config.forever or all(map(joins_next_job, agents.values()))):
            self.end(error)
            return
        if agents:
            self.context.log(str(error), "WARNING")
        for agent in agents:
            self.dismiss(agent, error)
        self.drop([*agents, *self.attendance.leavers])
        self.close_epoch()
        self.ledger.begin_job()
        self.deadlines.reset()
        self.newest_epoch = (0, "")
        self.phase.fire(Event.NEW_JOB)

    def await_folders(self) -> None:
        """The job cannot go on without what the state folders of absent agents hold."""
        absent = tuple(self.attendance.away())
        need = f"the state folder of {name_agents(absent)} may hold something newer than the rest"
        now, stuck_at = self.context.now, (self.ledger.job, self.ledger.number)
        if self._folder_wait[0] != stuck_at:
            self._folder_wait = (stuck_at, now)
        if not self.config.forever and now - self._folder_wait[1] > self.config.join_timeout_s:
            cure = "start the ring again with more agents"
            self.end(JoinTimeoutError(f"{need}, so the ring cannot go on; {cure}", agents=absent))
        else:
            self.context.warn_once(f"{need}, so the ring waits")

    def _wind_up(self, error: RingError | None) -> None:
        self.close_epoch()
        self.deadlines.reset()
        self.error = error
        self.health.note_end(error)
        if self.floor and error is None:
            self.floor.turn = None
        if self.config.forever:
            self.phase.fire(Event.START_OVER)
            self.ledger.wind_up()
            if error:
                self.context.log(str(error))
        else:
            self.phase.fire(Event.END)
            self._ending_until = self.context.now + LINGER_S
            if error:
                self.context.tell(Failed(error))
            self.context.tell(Ending())

    def stop_once_told(self) -> None:
        if not self.untold or self.context.now > self._ending_until:
            self.phase.fire(Event.TOLD)
            self.untold.clear()
            self.context.tell(Stopped())


def joins_next_job(report: Report) -> bool:
    """A sensor always does, since it has no state that could be lost with a job."""
    return bool(report.forever or report.reading.form or report.reading.aside)
