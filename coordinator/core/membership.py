"""Moves the coordinator through its phases: who is in the ring, and when it starts over or ends.

`deadlines` says when to stop waiting, and `lead`, `ledger` and `barrier` what may be committed.
"""

from typing import Any

from ...protocol.addresses import ALL
from ...protocol.budget import fitted_fault
from ...protocol.errors import InputError, RefusedError, RingError
from ...protocol.faults import Fault
from ...protocol.machine import Context, Failed, Phases, Stopped
from ...protocol.messages import Dismiss, Go, Report, State, Verdict
from ...protocol.pacing import LINGER_S
from ...protocol.text import name_agents, unpack_ids
from .attendance import Attendance
from .barrier import Barrier
from .config import RingConfig
from .deadlines import Deadlines, Regrouping
from .diagnosis import Diagnosis
from .lead import Lead
from .ledger import Ledger
from .phases import TRANSITIONS, Event, Phase
from .privacy import colluders_among, privacy_objection
from .publisher import Publisher
from .steps import count_steps, out_of_step
from .turns import Turns
from .welcomes import welcomes


class Ending:
    """An event: no more results will come. The machine stops once the agents know."""


class Outranked:
    """An event: another coordinator leads this ring. `Failed` and `Stopped` follow."""


class Membership:
    """`review` looks only at how things stand, so it may be called at any time, and often."""

    def __init__(
        self, context: Context, config: RingConfig, attendance: Attendance, publisher: Publisher
    ) -> None:
        self._context, self._config = context, config
        self._attendance, self._publisher = attendance, publisher
        self._phase = Phases(TRANSITIONS, context)
        self.ledger = Ledger(context.incarnation, config)
        self.lead = Lead(context, config, self.ledger)
        self.deadlines = Deadlines(config, attendance, context.now)
        self.diagnosis = Diagnosis(attendance, config, context.routes)
        self.turns = Turns(context, config, attendance, self.ledger)
        # Set while RUNNING, and only then.
        self.barrier: Barrier | None = None
        # What ended the ring, or under `forever` its latest set of agents.
        self.error: RingError | None = None
        # Whether some agent waits to be let in at the next average.
        self.has_newcomers = False
        # While ENDING: the agents that have yet to answer, and until when they may.
        self.untold: set[int] = set()
        self._ending_until = 0.0
        # Whether the ring has ended for all, and not just for this coordinator.
        self.is_over = False
        # While PREPARING or PROPOSING: the agents whose answer is still to come.
        self._yet_to_agree: set[int] = set()
        # The term and members of the newest epoch known.
        self._newest: tuple[int, str] = (0, "")

    @property
    def has_ended(self) -> bool:
        return self._phase.current in (Phase.ENDING, Phase.ENDED)

    @property
    def is_agreeing(self) -> bool:
        return self._phase.current in (Phase.PREPARING, Phase.PROPOSING)

    def calling(self) -> list[int]:
        """The agents that have entered an average for which there is no verdict yet."""
        reports = ((agent, entry.report) for agent, entry in self._attendance.live().items())
        return [agent for agent, r in reports if self.ledger.is_calling(r)]

    def note_answer(self, agent: int) -> bool:
        """True if this agent's latest report is the last agreement that was missing."""
        if agent in self._yet_to_agree and self.ledger.agrees(
            self._attendance.entries[agent].report
        ):
            self._yet_to_agree.remove(agent)
            return not self._yet_to_agree
        return False

    def state(self, **fields: Any) -> State:
        context, ledger = self._context, self.ledger
        fields.update(coordinator=context.incarnation, stamp=context.stamp(), number=ledger.number)
        if barrier := self.barrier:
            fields.update(epoch=barrier.epoch, released=barrier.released, go=barrier.go)
            if barrier.fault:
                fields.update(fault=barrier.fault, unconfirmed=barrier.is_unconfirmed)
        elif self.is_agreeing:
            fields.update(term=ledger.term, proposal=ledger.proposal, job=ledger.job)
            fields["founding"] = ledger.is_founding
        if ledger.history.turn and ledger.is_job_chosen:
            fields["job"] = ledger.job
        return State(**fields, odd=self.turns.odd)

    def answer(self, agent: int, report: Report, **fields: object) -> None:
        fields.update(verdict=self.ledger.verdict_for(report), decided=self.ledger.span_for(report))
        self._context.send(agent, self.state(to=report.incarnation, echo=report.stamp, **fields))

    def broadcast(self, **fields: object) -> None:
        verdict = self.ledger.history.latest if self.ledger.is_job_chosen else None
        self._context.send(ALL, self.state(verdict=verdict, **fields))

    def review(self) -> None:
        if self._phase.current is Phase.GATHERING:
            self._gather()
        elif self.barrier:
            self._watch_members(self.barrier)
        while self.is_agreeing and self._agree():
            pass
        if not self.has_ended:
            self._release_leavers()
        elif self._phase.current is Phase.ENDING and (
            not self.untold or self._context.now > self._ending_until
        ):
            self._phase.fire(Event.TOLD)
            self.untold.clear()
            self._context.tell(Stopped())

    def _available(self, lost: list[int]) -> list[int]:
        """Those that can be members. Any that stand aside are waited for only if they must be."""
        unfit = {*lost, *self.deadlines.crash_looping(self._context.now)}
        fit = self._attendance.live().keys() - unfit
        if not (aside := self._attendance.aside()):
            return sorted(fit)
        fresh = fit.difference(aside)
        needs = (self._attendance.entries[agent].profile.needs for agent in fresh)
        return sorted(fresh if len(fresh) >= max([self._config.needed, *needs]) else fit)

    def _gather(self) -> None:
        """Wait for agents; then go on with those present, or end the ring for want of them."""
        attendance, deadlines, now = self._attendance, self.deadlines, self._context.now
        self._drop(deadlines.lost(now) + deadlines.stale_leavers(now))
        self._learn()
        present = self._available([])
        is_enough = len(present) >= self._config.needed
        awaited = sorted(set(unpack_ids(self._newest[1])).intersection(attendance.absent()))
        deadlines.note_count(is_enough, now)
        is_named = self.ledger.history.turn is not None
        if deadlines.waits_for_absent(not awaited, is_named, now) or self._choose_job():
            return
        is_regrouping = deadlines.regrouping is not Regrouping.NO
        if self.ledger.is_ring(present) or self.ledger.in_doubt(attendance.reports(), present):
            self.turns.formed_at = now
            self._prepare(Event.ENOUGH)
        elif is_enough and (voters := self.ledger.voters.lacking_witnesses(present)):
            if self.ledger.voters.lacking_quorum(self._config.ids) or deadlines.is_join_overdue(
                now
            ):
                self._end_job(self.diagnosis.no_consent(voters, present))
        elif len(present) < len(attendance.entries) or (is_regrouping and awaited):
            is_overdue = bool(attendance.live()) and deadlines.is_regrouping_overdue(now)
            self._fall_short(awaited if is_regrouping else [], are_lost=is_overdue)
        elif deadlines.is_join_overdue(now):
            self.end(self.diagnosis.never_formed())

    def _learn(self) -> None:
        ledger, reports = self.ledger, self._attendance.reports().values()
        job, deadlines, now = ledger.resumed_job, self.deadlines, self._context.now
        ledger.learn(reports)
        if ledger.resumed_job != job:
            self._newest = (0, "")
            deadlines.regroup(Regrouping.NO, now)
        for report in filter(ledger.belongs, reports):
            if report.past and ledger.is_from_another_coordinator(report):
                self._newest = max(self._newest, (report.past.term, report.past.members))
                if deadlines.regrouping is Regrouping.NO:
                    deadlines.regroup(Regrouping.AFTER_ANOTHER_COORDINATOR, now)

    def _choose_job(self) -> bool:
        """From now on the job is this one. True if agents of another had to be sent away."""
        self.ledger.is_job_chosen = True
        self._publisher.publish_learned(self.ledger.history.latest)
        others = [a for a, r in self._attendance.reports().items() if not self.ledger.belongs(r)]
        for agent in others:
            self._refuse([agent], self.diagnosis.other_job(agent))
        return bool(others)

    def _prepare(self, event: Event) -> None:
        self._close_epoch()
        self.ledger.begin_term(self._attendance.reports().values())
        self._phase.fire(event)
        self.broadcast()

    def _agree(self) -> bool:
        """Take the next of the steps that `ledger` lists, if it can be taken."""
        ledger, attendance = self.ledger, self._attendance
        self._learn()
        lost = self.deadlines.lost(self._context.now)
        members, go = self.turns.members(self._available(lost))
        voters = {agent: attendance.entries[agent].report for agent in members}
        in_doubt = ledger.in_doubt(attendance.reports(), voters)
        self._yet_to_agree = {a for a, report in voters.items() if not ledger.agrees(report)}
        if not (ledger.is_ring(voters) or in_doubt):
            if len(voters) < min(self._config.needed, len(attendance.entries)):
                self._fall_short(lost, are_lost=True)
            if self.is_agreeing:
                self._phase.fire(Event.TOO_FEW)
        elif lost:
            self._drop_lost(lost)
        elif ledger.is_outbid(attendance.reports().values()):
            self._prepare(Event.OUTBID)
        elif self._yet_to_agree:
            return False
        elif not self.lead.is_sure(attendance.reports()):
            self._await_witnesses()
            return False
        elif ledger.proposal:
            ledger.adopt_proposal()
            self._publisher.publish_learned(self.ledger.history.latest)
            self._prepare(Event.STORED)
        elif in_doubt:
            ledger.proposal = in_doubt
            self._phase.fire(Event.IN_DOUBT)
            self.broadcast()
        elif found := privacy_objection(
            {agent: attendance.entries[agent] for agent in voters}, self._config
        ):
            self._refuse(*found)
        else:
            self._open(members, go)
        return True

    def _await_witnesses(self) -> None:
        """Wait for those that could make this coordinator sure. If none can, end the job."""
        ledger, config, now = self.ledger, self._config, self._context.now
        reports = self._attendance.reports()
        if ledger.is_founding:
            self._context.warn_once(
                f"where coordinators may stand by, it takes {config.founders} agents to begin a job"
            )
            if self.deadlines.is_join_overdue(now):
                self.end(self.diagnosis.never_formed())
            return
        remembering = [
            a for a, r in reports.items() if ledger.remembers(r) and not self._is_dismissed(a)
        ]
        if not self.lead.lacking(remembering):
            self._yet_to_agree = set(remembering)
            if self.lead.must_ask():
                self.broadcast(ask=True)
        elif voters := self.lead.lacking(remembering + self.deadlines.expected(now)):
            error = self.diagnosis.unsure(voters, remembering, ledger.number)
            # With fewer, the job may be going on beyond a cut, and these agents must not forget it.
            if self.lead.could_found(reports):
                self._end_job(error)
            elif not config.forever:
                self.end(error)
            else:
                self._context.warn_once(
                    f"it takes {voters.quorum} of agents {voters.ids} to take this job over; "
                    "waiting for them"
                )

    def _end_job(self, error: RingError) -> None:
        """Tell the job's agents why. Then begin another job, unless they will not come to it."""
        reports = {agent: entry.report for agent, entry in self._attendance.live().items()}
        agents = [a for a, report in reports.items() if not report.memory or report.memory.job]
        if not (self._config.forever or all(reports[agent].joins_next_job for agent in agents)):
            return self.end(error)
        if agents:
            self._context.log(str(error), "WARNING")
        for agent in agents:
            self.dismiss(agent, Fault.of(error))
        self._drop([*agents, *self._attendance.leavers])
        self.ledger.begin_job()
        self.deadlines.reset(self._context.now)
        self._newest = (0, "")
        return self._phase.fire(Event.NEW_JOB)

    def _refuse(self, agents: list[int], error: RingError) -> None:
        """Send these agents away, or with none, end the ring."""
        if not agents:
            return self.end(error)
        self._context.log(f"refused a process: {error}")
        for agent in agents:
            self.dismiss(agent, Fault.of(error))
        return self._drop(agents)

    def _open(self, members: list[int], go: Go | None) -> None:
        ledger, context = self.ledger, self._context
        self._publisher.publish_learned(self.ledger.history.latest)
        self._drop(list(self._attendance.leavers))
        if not self.turns.are_named:  # Those may change members at every turn.
            self._log_members(members)
        colluders = colluders_among({agent: self._attendance.entries[agent] for agent in members})
        self.barrier = Barrier(ledger.open_epoch(), members, self._config, ledger.number, colluders)
        self.barrier.go = go
        reports = {agent: self._attendance.entries[agent].report for agent in members}
        steps, self.barrier.strays = count_steps(reports, ledger)
        self.lead.note_epoch()
        self._newest = (ledger.term, self.barrier.packed_members)
        self.has_newcomers = False
        self.deadlines.regroup(Regrouping.NO, context.now)
        self._phase.fire(Event.OPEN)
        for agent, welcome in welcomes(
            self.barrier, self._attendance.entries, ledger, self._config, steps
        ):
            self._attendance.entries[agent].welcome = welcome
            context.send(agent, welcome)

    def _log_members(self, members: list[int]) -> None:
        number, regrouping = self.ledger.number, self.deadlines.regrouping
        if absent := sorted(self._config.ids.difference(members)):
            self._context.log(f"average {number} goes on without {name_agents(absent)}")
        elif regrouping is Regrouping.AFTER_OWN_EPOCH and not self._attendance.aside():
            self._context.log(f"average {number} starts afresh with all agents")

    def _close_epoch(self) -> None:
        if self.barrier:
            self.barrier = None
            self.deadlines.regroup(Regrouping.AFTER_OWN_EPOCH, self._context.now)
            for entry in self._attendance.entries.values():
                entry.welcome = None

    def _watch_members(self, barrier: Barrier) -> None:
        """Close the epoch if a member is missing and the ring is wanted, or to let an agent in."""
        attendance = self._attendance
        lost = self.deadlines.lost(self._context.now)
        available = self._available(lost)
        if len(available) < self._config.needed:
            self._fall_short(lost, are_lost=True)
            return
        self._drop_lost(lost)
        self._drop([agent for agent in attendance.leavers if not attendance.entries[agent].welcome])
        if self.turns.are_named:
            self._watch_turns(barrier, available)
            return
        members = {agent for agent in available if attendance.entries[agent].welcome}
        is_whole = len(members) == len(barrier.members)
        self.has_newcomers = len(members) < len(available)
        if self.has_newcomers:
            # A returning agent does not make the others start over once all are under way.
            must_close = not is_whole or not members.issubset(self.calling())
        else:
            must_close = not is_whole and bool(lost or attendance.aborted() or self.calling())
        # Inputs that were sent before a wait for a reading may be old by its end.
        if must_close or attendance.has_returner(barrier.epoch):
            self._prepare(Event.MEMBERS_CHANGE)
        elif barrier.mismatch:
            self._settle_mismatch(barrier, barrier.mismatch)

    def _settle_mismatch(self, barrier: Barrier, mismatch: Fault) -> None:
        """Send a stray away if enough remain, and else fail the average."""
        if mismatch.field == "step":  # The agent itself knows best.
            barrier.strays = (
                dict.fromkeys({*mismatch.agents} & {*barrier.members}, 0) | barrier.strays
            )
        named = {
            agent: count for agent, count in barrier.strays.items() if agent in mismatch.agents
        }
        rest = [agent for agent in barrier.members if agent not in barrier.strays]
        if not (named and self.turns.are_enough(rest)):
            if named:
                error = out_of_step(barrier.strays, mismatch, is_final=False)
                mismatch = fitted_fault(Fault.of(error), self._config.budget.part_bytes)
            if barrier.fail(mismatch):
                self.broadcast()
        # Until one of the rest calls, they may be the last batch, and the stray one of the next.
        elif set(self.calling()).intersection(rest):
            self._refuse(sorted(named), out_of_step(named, mismatch, is_final=True))
            self._prepare(Event.MEMBERS_CHANGE)

    def _watch_turns(self, barrier: Barrier, available: list[int]) -> None:
        orders = self.turns.review(barrier, available)
        if orders.must_regroup:
            self._prepare(Event.MEMBERS_CHANGE)
        elif orders.must_broadcast:
            self.broadcast()
        for agent, notice in (orders.notices or {}).items():
            self.answer(agent, self._attendance.entries[agent].report, missed=notice)

    def _fall_short(self, absent: list[int], are_lost: bool) -> None:
        """Too few agents remain. That is an error unless they are simply finishing."""
        attendance, now = self._attendance, self._context.now
        staying = set(attendance.live())
        if self._config.forever:
            # The first of the next set of agents can wait for the rest of theirs.
            served = self.ledger.history.last_verdicts
            epochs = ((agent, attendance.entries[agent].report.epoch) for agent in staying)
            staying = {agent for agent, epoch in epochs if epoch in served or (epoch and absent)}
        looping = {a: self.deadlines.restarts[a] for a in self.deadlines.crash_looping(now)}
        if (absent and are_lost) or looping or attendance.aborted() or staying & {*self.calling()}:
            self.end(self.diagnosis.missing(absent, looping, self.barrier, self.ledger.number))
        elif not staying:
            self._drop(list(attendance.leavers))
            self._wind_up(None)

    def verdict_of(self, barrier: Barrier) -> Verdict | None:
        reports = (entry.report for entry in self._attendance.entries.values() if entry.welcome)
        return barrier.verdict(self.ledger.newest_turn(reports))

    def commit(self, verdict: Verdict, barrier: Barrier) -> None:
        """Give the verdict that the barrier has reached, and begin the next average."""
        self.ledger.record(verdict)
        self.ledger.voters.note_epoch(self.ledger.opened_term, has_decided=True)
        summaries = barrier.summaries
        if not verdict.fault:
            barrier.strays = {}
        barrier.begin(self.ledger.number)
        self.broadcast()
        self._publisher.publish_own(verdict, summaries)
        for agent in [agent for agent in self.deadlines.restarts if agent in barrier.members]:
            del self.deadlines.restarts[agent]

    def _release_leavers(self) -> None:
        """Compose stops all containers when one exits, so hold a leaver until all have a result.

        On a mesh it relays for the rest, so it is held until they leave too, or go on without it.
        """
        attendance = self._attendance
        if held := [agent for agent in attendance.leavers if not self._is_dismissed(agent)]:
            reports = (entry.report for entry in attendance.live().values())
            is_settled = self.barrier and not any(map(self.ledger.is_decided, reports))
            hold_s = LINGER_S
            if self._config.is_mesh and attendance.live():
                is_settled, hold_s = False, self._config.timeout_s
            for agent in held:
                is_overdue = self._context.now - attendance.leavers[agent] > hold_s
                if is_settled or is_overdue or attendance.entries[agent].report.reason:
                    self.dismiss(agent)

    def _is_dismissed(self, agent: int) -> bool:
        incarnation = self._attendance.entries[agent].report.incarnation
        return self._attendance.dismissal(agent, incarnation) is not None

    def dismiss(self, agent: int, fault: Fault | None = None) -> None:
        report = self._attendance.entries[agent].report
        dismiss = self._attendance.dismissals[agent] = Dismiss(
            coordinator=self._context.incarnation,
            to=report.incarnation,
            fault=fault,
            verdict=self.ledger.verdict_for(report),
        )
        self._context.send(agent, dismiss)

    def _drop_lost(self, agents: list[int]) -> None:
        for agent in agents:
            self._context.log(f"agent {agent} has been silent for {self._config.timeout_s:g} s")
        self._drop(agents)

    def _drop(self, agents: list[int]) -> None:
        for agent in agents:
            if agent in self._attendance.leavers and not self._is_dismissed(agent):
                self.dismiss(agent)
            self._attendance.drop(agent, self._context.stamp())

    def end(self, error: RingError) -> None:
        """Fail the ring, and tell every agent why. Named turns survive in `forever` agents."""
        live, is_named = self._attendance.live(), self.ledger.history.turn is not None
        is_job_done = len(self._attendance.leavers) > len(self._attendance.aborted())
        can_stay = is_named and not (is_job_done or isinstance(error, RefusedError | InputError))
        self.untold = {agent for agent in live if not (can_stay and live[agent].report.forever)}
        for agent in self.untold:
            self.dismiss(agent, Fault.of(error))
        self._drop(list(self._attendance.entries))
        self._wind_up(error)

    def _wind_up(self, error: RingError | None) -> None:
        self._close_epoch()
        self.deadlines.reset(self._context.now)
        self.error = error
        if self._config.forever:
            self._phase.fire(Event.START_OVER)
            self.ledger.wind_up()
            if error:
                self._context.log(str(error))
        else:
            self._phase.fire(Event.END)
            self.is_over, self._ending_until = True, self._context.now + LINGER_S
            if error:
                self._context.tell(Failed(error))
            self._context.tell(Ending())

    def give_way(self) -> None:
        self._close_epoch()
        self._phase.fire(Event.GIVE_WAY)
        self.untold.clear()
        error = RefusedError(
            f"ring {self._context.routes.ring!r} already has a coordinator; stop that one, or "
            "choose another --ring, or give this one --standby"
        )
        self._context.tell(Outranked())
        self._context.tell(Failed(error))
        self._context.tell(Stopped())
