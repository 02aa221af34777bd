"""The lying coordinator. It draws each field, mostly so that agents live to be lied to again."""

import functools
import itertools

from msgspec.structs import replace

from ringavg import AgentLostError
from ringavg.agent.private.keys import Keyring
from ringavg.agent.private.policy import PrivacyPolicy
from ringavg.algorithm.schedules import Schedule
from ringavg.protocol.faults import Fault
from ringavg.protocol.messages import (
    Dismiss,
    Job,
    Notice,
    Place,
    Rules,
    Span,
    State,
    Verdict,
    Voters,
    Welcome,
)
from ringavg.protocol.text import pack_ids
from ringavg.protocol.turns import Turn
from ringavg.protocol.wire import encode
from simulator.adapters import identity, public_key
from simulator.plain import COORDINATOR, RING

_NAME, _JOB = "c" * 16, "d" * 16
_FAULTS = [Fault.withdrawn(1, "the hub says so"), Fault.timed_out((1,))]
_WAYS = [("paper", "ring"), ("fastest", "ring"), ("sliced", "ring"), ("paper", "grid")]


@functools.cache
def _colluders_key(agent, minimum, size):
    """A colluder signs whatever minimum its partner wants to see."""
    roster = {id: public_key(id) for id in range(1, size + 1)}
    return Keyring(agent, RING, PrivacyPolicy(1, identity(agent), roster, minimum)).own


class Hub:
    def __init__(self, world):
        self._world, self._random = world, world.random
        self._stamps = itertools.count(1)
        self._term, self._epochs = 0, []
        # For each agent, the keys of all its incarnations.
        self._keys = {id: [] for id in world.ids}
        # How often it tells a lie that an agent is likely to notice.
        self._daring = self._random.choice([0, 0.03, 0.1, 0.25])
        self.moves = {self._commit: 3, self._decide: 2, self._announce_fault: 2, self._close: 0.5}
        self.moves |= {self._dismiss: 0.5, self._give_notice: world.is_named}
        self.moves |= {self._say_go: 3 * world.is_named, self._claim_other_kind: 0.7}

    def _chance(self, probability):
        return self._random.random() < probability

    def _dares(self):
        return self._chance(self._daring)

    def hear(self, process):
        report, keys = process.report, self._keys[process.id]
        if report.profile and report.profile.key not in keys:
            keys.append(report.profile.key)
        summaries = (report.position.summary, report.past and report.past.summary)
        is_shown = any(summary and summary.value is not None for summary in summaries)
        if is_shown and process.id not in self._world.colluders:
            self._world.oracle.complain("shown", f"agent {process.id} reported its result")

    def _tell(self, process, message):
        self._world.act(process, "receive", COORDINATOR, encode(message))

    def _tell_state(self, process, **fields):
        report = process.report
        own = {"to": report.incarnation, "echo": report.stamp, "epoch": report.position.epoch}
        own |= {"number": report.position.number, "job": _JOB}
        self._tell(process, State(coordinator=_NAME, stamp=next(self._stamps), **own | fields))

    def _turn(self):
        return Turn((max(0, self._world.turn + self._dares() - self._dares()),), True)

    def _verdict(self, process):
        """On the average at which this agent stands, unless it dares otherwise."""
        report = process.report
        epoch = (
            self._random.choice([_JOB, *self._epochs[-3:]])
            if self._dares()
            else report.position.epoch
        )
        return Verdict(
            epoch=epoch or _JOB,
            number=report.position.number + self._dares(),
            members=pack_ids(self._world.ids),
            fault=self._random.choice(_FAULTS) if self._chance(0.3) else None,
            turn=self._turn() if self._world.is_named != self._dares() else None,
        )

    def open_epoch(self):
        world, draw = self._world, self._random
        size = max(3, world.size - draw.choice([0, 0, 1, 1, 1, 2]))
        if size < min(process.minimum for process in world.processes.values()):
            size = size if self._dares() else world.size
        ids = draw.sample(world.ids, world.size)
        if self._chance(0.5):  # Leave out those that demand the most.
            ids.sort(key=lambda id: world.processes[id].minimum)
        members = sorted(ids[:size])
        processes = [world.processes[id] for id in members]
        self._term += not (self._dares() and self._dares())
        is_reused = self._epochs and self._chance(0.3)
        self._epochs.append(self._epochs[-1] if is_reused else f"{next(self._stamps):016x}")
        highest = max(process.report.position.number for process in processes)
        number = max(1, highest + self._chance(0.15))
        if self._dares():
            number = draw.choice([0, highest and highest - 1, highest + 2])
        schedule, topology = draw.choice(_WAYS)
        colluders = draw.randint(1, size - 2) if self._dares() else len(world.colluders)
        rules = Rules(schedule, topology, "final", 100_000, 1.0, colluders=colluders)
        job = Job(
            id=_NAME if self._dares() else _JOB,
            voters=(Voters(pack_ids(world.ids), world.size),),
            counted=(not world.is_named and self._chance(0.7)) or self._dares(),
            steps=max(process.step for process in processes),
        )
        go = self._turn() if world.is_named and self._chance(0.8) else None
        rules.eager_s = draw.choice([0.0, 1.0])
        shared = {"coordinator": _NAME, "epoch": self._epochs[-1], "term": self._term}
        shared |= {"number": number, "rules": rules, "go": go}
        flatters = self._chance(0.5)  # It tells each that the ring is at this agent's own step.
        for process in processes:
            if flatters:
                job.steps = process.step
            if size >= process.minimum or self._dares():
                # An agent may be told of other members than its partners are.
                is_apart = self._dares() and self._dares()
                own = sorted({process.id, *draw.sample(world.ids, size)}) if is_apart else members
                self._welcome(process, own, job, shared)

    def _welcome(self, process, members, job, shared):
        if process.report.coordinator is None:
            self._tell_state(process)
        size, index = len(members), members.index(process.id) + 1
        ring = Schedule(size, shared["rules"].schedule).ring
        verdict = self._verdict(process)
        place = Place(
            size=size,
            index=index,
            pre=members[ring.pre(index) - 1],
            post=members[ring.post(index) - 1],
            colors=(ring.color(ring.pre(index)), ring.color(index)),
            keys=tuple(self._key(id, process) for id in members if id != process.id),
        )
        if verdict.number < shared["number"] and self._chance(0.7):
            # It may say that another epoch has decided what this agent missed.
            last = replace(verdict, epoch=_JOB) if self._chance(0.5) else verdict
            job = replace(job, history=[Span(first=1, last=last)])
        own = {"to": process.report.incarnation, "joins": process.report.joins}
        own |= {"members": pack_ids(members), "place": place, "job": job}
        self._tell(process, Welcome(**shared, **own))

    def _key(self, agent, receiver):
        world, key = self._world, self._keys[agent][-1]
        if agent in world.colluders and world.processes[agent].minimum != receiver.minimum:
            return _colluders_key(agent, receiver.minimum, world.size)
        if self._dares() and self._chance(0.1):
            return self._random.choice(self._keys[agent])
        if key.needs < receiver.minimum and self._chance(0.5):
            return replace(key, needs=receiver.minimum)
        return key

    def _commit(self):
        """It tells the truth to those who have finished."""
        for process in self._world.processes.values():
            if summary := process.report.position.summary:
                true = {"fault": None, "turn": summary.turn}
                self._tell_state(process, verdict=replace(self._verdict(process), **true))

    def _decide(self):
        """Each agent may get another verdict, and need not have finished."""
        for process in self._world.some():
            self._tell_state(process, verdict=self._verdict(process))

    def _claim_other_kind(self):
        """It tells one agent that turns are named if they are counted, or the reverse."""
        for process in self._world.some()[:1]:
            lie = {"epoch": _JOB, "turn": None if self._world.is_named else self._turn()}
            self._tell_state(process, verdict=replace(self._verdict(process), **lie))

    def _announce_fault(self):
        fault, is_unconfirmed = self._random.choice(_FAULTS), self._chance(0.2)
        for process in self._world.some():
            self._tell_state(process, fault=fault, unconfirmed=is_unconfirmed)

    def _say_go(self):
        go = self._turn()
        for process in self._world.some():
            self._tell_state(process, go=go)

    def _give_notice(self):
        for process in self._world.some():
            epoch = self._random.choice([process.report.position.epoch, _JOB])
            self._tell_state(process, epoch=epoch, missed=Notice(self._turn(), _FAULTS[0]))

    def _close(self):
        for process in self._world.some():
            self._tell_state(process, closed=True)

    def _dismiss(self):
        """An agent that runs for ever then begins a new job, and any other ends."""
        fault = Fault.of(AgentLostError("the hub says that the job has ended"))
        for process in self._world.some()[:2]:
            verdict = self._verdict(process) if self._chance(0.5) else None
            to = process.report.incarnation
            self._tell(process, Dismiss(coordinator=_NAME, to=to, fault=fault, verdict=verdict))
