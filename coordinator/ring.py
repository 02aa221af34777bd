"""Moves the coordinator through its phases: who is in the ring, and when it starts over or ends.

`deadlines` says when to stop waiting, and `ledger` and `barrier` what may be committed.
"""

from collections.abc import Callable
from typing import Any

from ..protocol.addresses import ALL, RESULTS
from ..protocol.errors import RefusedError, RingError
from ..protocol.faults import Fault
from ..protocol.machine import Machine, Phases
from ..protocol.messages import Dismiss, State, Summary, Verdict
from ..protocol.pacing import LINGER_S
from ..protocol.text import name_agents, unpack_ids
from .barrier import Barrier
from .deadlines import Deadlines
from .diagnosis import Diagnosis
from .ledger import Ledger, summaries_for
from .phases import TRANSITIONS, Event, Phase
from .privacy import colluders_among, misfits
from .result import Result, Timing, collect, published
from .roster import Roster
from .rules import Rules
from .welcomes import welcomes


class Ring:
    """`review` looks only at how things stand, so it may be called at any time, and often."""

    def __init__(self, rules: Rules, machine: Machine, time_of_day: Callable[[], float]) -> None:
        self._time_of_day = time_of_day
        self._rules = rules
        self._machine = machine
        self.phase = Phases(TRANSITIONS, machine)
        self.roster = Roster(rules.size)
        self.ledger = Ledger(machine.incarnation, rules)
        self.deadlines = Deadlines(rules, self.roster, machine.now)
        self.diagnosis = Diagnosis(self.roster, rules, machine.routes)
        # Set while RUNNING, and only then.
        self.barrier: Barrier | None = None
        self.results: list[Result] = []
        # What ended the ring, or under `forever` its latest set of agents.
        self.error: RingError | None = None
        # Whether some agent waits to be let in at the next average.
        self.has_newcomers = False
        # While ENDING: the agents that have yet to answer, and until when they may.
        self.untold: set[int] = set()
        self._ending_until = 0.0
        # While PREPARING or PROPOSING: the agents whose answer is still to come.
        self._yet_to_agree: set[int] = set()
        # The term and members of the newest epoch known.
        self._newest: tuple[int, str] = (0, "")
        self._published_number = 0

    @property
    def has_ended(self) -> bool:
        return self.phase.current in (Phase.ENDING, Phase.ENDED)

    @property
    def is_agreeing(self) -> bool:
        return self.phase.current in (Phase.PREPARING, Phase.PROPOSING)

    def calling(self) -> list[int]:
        """The agents that have entered an average for which there is no verdict yet."""
        reports = ((agent, entry.report) for agent, entry in self.roster.live().items())
        return [agent for agent, r in reports if r.entered and not self.ledger.is_decided(r)]

    def note_answer(self, agent: int) -> bool:
        """True if this agent's latest report is the last agreement that was missing."""
        if agent in self._yet_to_agree and self.ledger.agrees(self.roster.entries[agent].report):
            self._yet_to_agree.remove(agent)
            return not self._yet_to_agree
        return False

    def state(self, **fields: Any) -> State:
        machine, ledger = self._machine, self.ledger
        fields.update(coordinator=machine.incarnation, stamp=machine.stamp(), number=ledger.number)
        if barrier := self.barrier:
            fields.update(epoch=barrier.epoch, released=barrier.released)
            if barrier.fault:
                fields.update(fault=barrier.fault, unconfirmed=barrier.is_unconfirmed)
        elif self.is_agreeing:
            fields.update(term=ledger.term, proposal=ledger.proposal, job=ledger.job)
        return State(**fields)

    def broadcast(self, **fields: object) -> None:
        verdict = self.ledger.history.latest if self.ledger.is_job_chosen else None
        self._machine.send(ALL, self.state(verdict=verdict, **fields))

    def review(self) -> None:
        if self.phase.current is Phase.GATHERING:
            self._gather()
        elif self.barrier:
            self._watch_members(self.barrier)
        while self.is_agreeing and self._agree():
            pass
        if not self.has_ended:
            self._release_leavers()
        elif self.phase.current is Phase.ENDING and (
            not self.untold or self._machine.now > self._ending_until
        ):
            self.phase.fire(Event.TOLD)

    def _available(self, lost: list[int]) -> list[int]:
        """Those that can be members. Any that stand aside are waited for only if they must be."""
        unfit = {*lost, *self.deadlines.crash_looping(self._machine.now)}
        fit = self.roster.live().keys() - unfit
        if not (aside := self.roster.aside()):
            return sorted(fit)
        fresh = fit.difference(aside)
        needs = (self.roster.entries[agent].profile.needs for agent in fresh)
        return sorted(fresh if len(fresh) >= max([self._rules.needed, *needs]) else fit)

    def _gather(self) -> None:
        """Wait for agents; then go on with those present, or end the ring for want of them."""
        roster, deadlines, now = self.roster, self.deadlines, self._machine.now
        self._drop(deadlines.lost(now) + deadlines.stale_leavers(now))
        self._learn()
        present = self._available([])
        is_enough = len(present) >= self._rules.needed
        awaited = [agent for agent in unpack_ids(self._newest[1]) if agent not in roster.entries]
        deadlines.note_count(is_enough, now)
        if deadlines.waits_for_absent(not awaited, now) or self._choose_job():
            return
        is_regathering = deadlines.regathering_since is not None
        if is_enough or self.ledger.in_doubt(roster.reports(), present):
            self._prepare(Event.ENOUGH)
        elif len(present) < len(roster.entries) or (is_regathering and awaited):
            is_overdue = bool(roster.live()) and deadlines.is_regathering_overdue(now)
            self._fall_short(awaited if is_regathering else [], are_lost=is_overdue)
        elif deadlines.is_join_overdue(now):
            self.end(self.diagnosis.never_formed())

    def _learn(self) -> None:
        ledger, reports = self.ledger, self.roster.reports().values()
        job = ledger.resumed_job
        ledger.learn(reports)
        if ledger.resumed_job != job:
            self._newest, self.deadlines.regathering_since = (0, ""), None
        for report in filter(ledger.belongs, reports):
            if report.past and ledger.is_from_another_coordinator(report):
                self._newest = max(self._newest, (report.past.term, report.past.members))
                if self.deadlines.regathering_since is None:
                    self.deadlines.regathering_since = self._machine.now

    def _choose_job(self) -> bool:
        """From now on the job is this one. True if agents of another had to be sent away."""
        self.ledger.is_job_chosen = True
        self._publish_learned()
        others = [a for a, r in self.roster.reports().items() if not self.ledger.belongs(r)]
        for agent in others:
            self._refuse([agent], self.diagnosis.other_job(agent))
        return bool(others)

    def _prepare(self, event: Event) -> None:
        self._close_epoch()
        self.ledger.begin_term(self.roster.reports().values())
        self.phase.fire(event)
        self.broadcast()

    def _agree(self) -> bool:
        """Take the next of the steps that `ledger` lists, if it can be taken."""
        ledger, roster = self.ledger, self.roster
        self._learn()
        lost = self.deadlines.lost(self._machine.now)
        voters = {agent: roster.entries[agent].report for agent in self._available(lost)}
        in_doubt = ledger.in_doubt(roster.reports(), voters)
        if len(voters) < self._rules.needed and not in_doubt:
            if len(voters) < len(roster.entries):
                self._fall_short(lost, are_lost=True)
            if self.is_agreeing:
                self.phase.fire(Event.TOO_FEW)
        elif lost:
            self._drop_lost(lost)
        elif ledger.is_outbid(roster.reports().values()):
            self._prepare(Event.OUTBID)
        elif not ledger.is_agreed(voters.values()):
            self._yet_to_agree = {a for a, report in voters.items() if not ledger.agrees(report)}
            return False
        elif ledger.proposal:
            ledger.adopt_proposal()
            self._publish_learned()
            self._prepare(Event.STORED)
        elif in_doubt:
            ledger.proposal = in_doubt
            self.phase.fire(Event.IN_DOUBT)
            self.broadcast()
        elif found := misfits({agent: roster.entries[agent] for agent in voters}, self._rules):
            self._refuse(*found)
        else:
            self._open(list(voters))
        return True

    def _refuse(self, agents: list[int], error: RingError) -> None:
        """Send these agents away, or with none, end the ring."""
        if not agents:
            return self.end(error)
        self._machine.log(f"refused a process: {error}")
        for agent in agents:
            self.dismiss(agent, Fault.of(error))
        return self._drop(agents)

    def _open(self, members: list[int]) -> None:
        ledger, machine = self.ledger, self._machine
        self._publish_learned()
        self._drop(list(self.roster.leavers))
        if absent := sorted(set(range(1, self._rules.size + 1)).difference(members)):
            machine.log(f"average {ledger.number} goes on without {name_agents(absent)}")
        elif (
            ledger.opened_term
            and self.deadlines.regathering_since is not None
            and not self.roster.aside()
        ):
            machine.log(f"average {ledger.number} starts afresh with all agents")
        colluders = colluders_among({agent: self.roster.entries[agent] for agent in members})
        self.barrier = Barrier(ledger.open_epoch(), members, self._rules, ledger.number, colluders)
        self._newest = (ledger.term, self.barrier.packed_members)
        self.has_newcomers, self.deadlines.regathering_since = False, None
        self.phase.fire(Event.OPEN)
        for agent, welcome in welcomes(self.barrier, self.roster.entries, ledger, self._rules):
            self.roster.entries[agent].welcome = welcome
            machine.send(agent, welcome)

    def _close_epoch(self) -> None:
        if self.barrier:
            self.barrier, self.deadlines.regathering_since = None, self._machine.now
            for entry in self.roster.entries.values():
                entry.welcome = None

    def _watch_members(self, barrier: Barrier) -> None:
        """Close the epoch if a member is missing and the ring is wanted, or to let an agent in."""
        roster = self.roster
        lost = self.deadlines.lost(self._machine.now)
        available = self._available(lost)
        if len(available) < self._rules.needed:
            self._fall_short(lost, are_lost=True)
            return
        self._drop_lost(lost)
        self._drop([agent for agent in roster.leavers if not roster.entries[agent].welcome])
        members = {agent for agent in available if roster.entries[agent].welcome}
        is_whole = len(members) == len(barrier.members)
        self.has_newcomers = len(members) < len(available)
        if self.has_newcomers:
            # A returning agent does not make the others start over once all are under way.
            must_close = not is_whole or not members.issubset(self.calling())
        else:
            must_close = not is_whole and bool(lost or roster.aborted() or self.calling())
        # Inputs that were sent before a wait for a reading may be old by its end.
        if must_close or roster.has_returner(barrier.epoch):
            self._prepare(Event.MEMBERS_CHANGE)

    def _fall_short(self, absent: list[int], are_lost: bool) -> None:
        """Too few agents remain. That is an error unless they are simply finishing."""
        roster, now = self.roster, self._machine.now
        staying = set(roster.live())
        if self._rules.forever:
            # The first of the next set of agents can wait for the rest of theirs.
            served = self.ledger.history.last_verdicts
            epochs = ((agent, roster.entries[agent].report.epoch) for agent in staying)
            staying = {agent for agent, epoch in epochs if epoch in served or (epoch and absent)}
        looping = {a: self.deadlines.restarts[a] for a in self.deadlines.crash_looping(now)}
        if (absent and are_lost) or looping or roster.aborted() or staying & {*self.calling()}:
            self.end(self.diagnosis.missing(absent, looping, self.barrier, self.ledger.number))
        elif not staying:
            self._drop(list(roster.leavers))
            self._wind_up(None)

    def commit(self, verdict: Verdict, barrier: Barrier) -> None:
        """Give the verdict that the barrier has reached, and begin the next average."""
        self.ledger.record(verdict)
        summaries = barrier.summaries
        barrier.begin(self.ledger.number)
        self.broadcast()
        # On a grid, the agent that calls last may finish at once, long before the others.
        began_at = max(entry.began_at for entry in self.roster.entries.values())
        self._publish(verdict, summaries, (self._time_of_day(), self._machine.now - began_at))
        for agent in [agent for agent in self.deadlines.restarts if agent in barrier.members]:
            del self.deadlines.restarts[agent]

    def _publish_learned(self) -> None:
        """An earlier coordinator may have died before it published its last verdict."""
        verdict = self.ledger.history.latest
        if verdict and verdict.number > self._published_number:
            self._publish(verdict, summaries_for(verdict, self.roster.reports()), None)

    def _publish(
        self, verdict: Verdict, summaries: dict[int, Summary], timing: Timing | None
    ) -> None:
        self._published_number = verdict.number
        if verdict.fault:
            self._machine.log(verdict.fault.message)
        elif summaries:
            self.results.append(collect(verdict, summaries, self.roster, timing))
            message = published(self.results[-1], self._rules.budget.message_bytes)
            self._machine.outbox.append((RESULTS, message))

    def _release_leavers(self) -> None:
        """Compose stops all containers when one exits, so hold a leaver until all have a result."""
        roster = self.roster
        if held := [agent for agent in roster.leavers if not self._is_dismissed(agent)]:
            reports = (entry.report for entry in roster.live().values())
            is_settled = self.barrier and not any(map(self.ledger.is_decided, reports))
            for agent in held:
                is_overdue = self._machine.now - roster.leavers[agent] > LINGER_S
                if is_settled or is_overdue or roster.entries[agent].report.reason:
                    self.dismiss(agent)

    def _is_dismissed(self, agent: int) -> bool:
        incarnation = self.roster.entries[agent].report.incarnation
        return self.roster.dismissal(agent, incarnation) is not None

    def dismiss(self, agent: int, fault: Fault | None = None) -> None:
        report = self.roster.entries[agent].report
        dismiss = self.roster.dismissals[agent] = Dismiss(
            coordinator=self._machine.incarnation,
            to=report.incarnation,
            fault=fault,
            verdict=self.ledger.verdict_for(report),
        )
        self._machine.send(agent, dismiss)

    def _drop_lost(self, agents: list[int]) -> None:
        for agent in agents:
            self._machine.log(f"agent {agent} has been silent for {self._rules.timeout_s:g} s")
        self._drop(agents)

    def _drop(self, agents: list[int]) -> None:
        for agent in agents:
            if agent in self.roster.leavers and not self._is_dismissed(agent):
                self.dismiss(agent)
            self.roster.drop(agent, self._machine.stamp())

    def end(self, error: RingError) -> None:
        """Fail the ring, and tell every agent why."""
        self.untold = set(self.roster.live())
        for agent in self.untold:
            self.dismiss(agent, Fault.of(error))
        self._drop(list(self.roster.entries))
        self._wind_up(error)

    def _wind_up(self, error: RingError | None) -> None:
        self._close_epoch()
        self.deadlines.reset()
        self.error = error
        if self._rules.forever:
            self.phase.fire(Event.START_OVER)
            if error:
                self._machine.log(str(error))
        else:
            self.phase.fire(Event.END)
            self._machine.error, self._ending_until = error, self._machine.now + LINGER_S

    def give_way(self) -> None:
        self._close_epoch()
        self.phase.fire(Event.GIVE_WAY)
        self._machine.error = RefusedError(
            f"ring {self._machine.routes.ring!r} already has a coordinator; stop that one, or "
            "choose another --ring"
        )
