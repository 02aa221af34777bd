"""The lying coordinator. It draws each field, mostly so that agents live to be lied to again."""

import itertools
from collections import defaultdict

from msgspec.structs import replace

from ringavg import AgentLostError
from ringavg.agent.private.keys import Keyring
from ringavg.algorithm.schedules import Schedule
from ringavg.protocol.addresses import COORDINATOR
from ringavg.protocol.faults import Fault
from ringavg.protocol.groups import Groups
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

from .process import RING

_NAME, _JOB = "c" * 16, "d" * 16
_FAULTS = [Fault.withdrawn(1, "the hub says so"), Fault.timed_out((1,))]
_WAYS = [("paper", "ring"), ("fastest", "ring"), ("sliced", "ring"), ("paper", "grid")]


class Hub:
    def __init__(self, world):
        self._world, self._random = world, world.random
        self._stamps = itertools.count(1)
        self._term, self._epochs, self._highest_number, self._has_disowned = 0, [], 0, False
        self._is_named = world.scenario.is_named
        # For each id, the keys of all its incarnations.
        self._keys = defaultdict(list)
        # How often it tells a lie that an agent is likely to notice.
        self._daring = self._random.choice([0, 0, 0.02, 0.05, 0.2])
        # With neither a roster nor folders, restarted agents have only its word for the ring's ids.
        can_be_caught = world.scenario.has_roster or world.scenario.has_folders
        self._lies_about_ids = can_be_caught and self._chance(0.5)
        # Whether it changes signed keys to say what their receivers demand.
        self._flatters_keys = self._chance(0.5)
        self.moves = {self.commit: 3, self._decide: 2, self._announce_fault: 2, self._close: 0.5}
        self.moves |= {self._dismiss: 0.5, self._give_notice: self._is_named}
        self.moves |= {self._say_go: 3 * self._is_named, self._claim_other_kind: 0.7}
        self.moves[self._disown] = 3 * self._lies_about_ids

    def _chance(self, probability):
        return self._random.random() < probability

    def _dares(self):
        return self._chance(self._daring)

    def hear(self, process):
        report, keys = process.report, self._keys[process.id]
        if report.profile and report.profile.key not in keys:
            keys.append(report.profile.key)
            if process.owner.is_colluder:
                self._world.oracle.colluding_keys.add(report.profile.key.key)
        summaries = (report.position.summary, report.past and report.past.summary)
        is_shown = any(summary and summary.value is not None for summary in summaries)
        if is_shown and not process.owner.is_colluder:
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
            turn=self._turn() if self._is_named != self._dares() else None,
        )

    def _ring(self):
        """The ids that it says the ring has."""
        ids, draw = self._world.ids, self._random
        if self._lies_about_ids and self._epochs and (self._has_disowned or self._chance(0.3)):
            self._has_disowned = False
            return sorted(draw.sample(ids, max(3, len(ids) - draw.choice([1, 1, 2]))))
        return ids

    def _members(self, ring):
        """Mostly whole groups, as some agent would have them, and else any agents."""
        draw, processes = self._random, self._world.processes
        minimums = {id: processes[id].policy.needed for id in ring}
        size = processes[draw.choice(ring)].policy.group_size if self._chance(0.75) else 1
        groups = Groups(ring, size).all
        draw.shuffle(groups)
        if self._chance(0.3):  # Leave out those that demand the most.
            groups.sort(key=lambda group: max(map(minimums.get, group)))
        kept = groups[: max(1, len(groups) - draw.choice([0, 1, 1, 1, 2]))]
        members = sorted(id for group in kept for id in group)
        is_refused = len(members) < min(minimums.values()) and not self._dares()
        return ring if is_refused or len(members) < 3 else members

    def _number(self, processes):
        """Mostly the furthest at which any stands. It may move restarted agents past all before."""
        numbers = [process.report.position.number for process in processes]
        highest = max(numbers)
        if self._dares():
            return self._random.choice([0, 1, highest and highest - 1, highest + 2])
        if 0 in numbers and self._chance(0.7):
            return max(highest, self._highest_number + 1)
        return max(1, highest + self._chance(0.15))

    def open_epoch(self, number=None, only=None):
        """It may be told to begin at this `number`, and to welcome `only` one process."""
        world, draw, ring = self._world, self._random, self._ring()
        members = self._members(ring)
        size = len(members)
        processes = [world.processes[id] for id in members]
        self._term += not (self._dares() and self._dares())
        is_reused = self._epochs and self._chance(0.3)
        self._epochs.append(self._epochs[-1] if is_reused else f"{next(self._stamps):016x}")
        number = number or self._number(processes)
        self._highest_number = max(self._highest_number, number)
        schedule, topology = draw.choice(_WAYS)
        colluders = draw.randint(1, size - 2) if self._dares() else world.scenario.colluders
        rules = Rules(schedule, topology, "final", 100_000, 1.0, colluders=colluders)
        job = Job(
            id=_NAME if self._dares() else _JOB,
            voters=(Voters(pack_ids(ring), len(ring)),),
            counted=(not self._is_named and self._chance(0.7)) or self._dares(),
            steps=max(process.step for process in processes),
        )
        go = self._turn() if self._is_named and self._chance(0.9) else None
        rules.eager_s = draw.choice([0.0, 1.0])
        shared = {"coordinator": _NAME, "epoch": self._epochs[-1], "term": self._term}
        shared |= {"number": number, "rules": rules, "go": go}
        flatters = self._chance(0.5)  # It tells each that the ring is at this agent's own step.
        for process in [process for process in processes if only in (None, process)]:
            if flatters:
                job.steps = process.step
            if size >= process.policy.needed or self._dares():
                # An agent may be told of other members than its partners are.
                is_apart = self._dares() and self._dares()
                own = sorted({process.id, *draw.sample(world.ids, size)}) if is_apart else members
                self._welcome(process, own, job, shared)
        self._latest = members, job, shared

    def _disown(self):
        """It tells each that the ring is without it, in the hope that it forgets its group."""
        if not self._epochs:
            return
        (members, job, shared), processes = self._latest, self._world.processes
        if not processes.keys() >= set(members):
            return
        self._term, self._has_disowned = self._term + 1, True
        processes = [processes[id] for id in members]
        shared = shared | {"number": self._number(processes)}
        for process in processes:
            others = pack_ids(set(members) - {process.id})
            lie = replace(job, voters=(Voters(others, 1),))
            self._welcome(process, members, lie, shared | {"term": self._term})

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
            if last.turn and not self._dares():
                last = replace(last, turn=Turn((max(0, self._world.turn - 1),), True))
            job = replace(job, history=[Span(first=1, last=last)])
        own = {"to": process.report.incarnation, "joins": process.report.joins}
        own |= {"members": pack_ids(members), "place": place, "job": job}
        self._world.oracle.note_welcome(process.owner, job.id)
        self._tell(process, Welcome(**shared, **own))

    def _key(self, agent, receiver):
        key, wanted = self._keys[agent][-1], self._keys[receiver.id][-1]
        demands = {name: getattr(wanted, name) for name in ("needs", "group_size", "roster")}
        owner = self._world.processes[agent].owner
        if owner.is_colluder and replace(key, **demands) != key:
            # A colluder signs whatever its partner wants to see.
            identity = receiver.policy.identity and owner.identity
            key = Keyring(agent, RING, receiver.policy._replace(identity=identity)).own
            self._world.oracle.colluding_keys.add(key.key)
        elif self._dares() and self._chance(0.1):
            key = self._random.choice(self._keys[agent])
        elif receiver.policy.roster and self._flatters_keys:
            key = replace(key, **demands)
        return key

    def commit(self):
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
            lie = {"epoch": _JOB, "turn": None if self._is_named else self._turn()}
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
