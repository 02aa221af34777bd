"""Holds a history to docs/security.md. Each complaint begins with the name of the broken rule.

The hub is given more than it could get: every masked input in the clear, even one that was lost on
the way, and every mask that has a colluder at one end. So it needs no average to finish.

Eliminating the masks leaves the totals that it knows. Every input has a value of its own, so that
it can be traced. To an agent, one value is like another. So the same totals, with one unknown for
all the inputs of an owner, are what the hub would know if no input ever changed.
"""

import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from .algebra import known_sums, linked


def _is_mask(unknown):
    return type(unknown) is bytes


@dataclass(eq=False)
class Call:
    """A counted call, or all the calls that one process makes for one turn."""

    process: object
    turn: int | None
    # How many counted calls its program has made before, if that has steps.
    step: int | None
    sends: list = field(default_factory=list)

    def __str__(self):
        kind = "a counted call" if self.turn is None else f"turn {self.turn}"
        return f"{kind} of agent {self.process.id}"


class Oracle:
    def __init__(self, has_roster, protects_all):
        """Unless it `protects_all`, an owner with a group size of 1 may be isolated."""
        self.complaints = []
        self.counts = Counter()
        self._has_roster, self._protects_all = has_roster, protects_all
        self._call_of = {}
        self._sends = []
        # The keys whose secrets the hub knows, and the job to which it last welcomed each owner.
        self.colluding_keys = set()
        self._jobs = {}

    def complain(self, rule, words):
        self.complaints.append(f"{rule}: {words}")

    def note_start(self, owner):
        if owner.folder is None:
            self.note_end(owner)

    def note_end(self, owner):
        """Its agent may forget all that it has sent."""
        owner.named.clear()
        owner.counted.clear()

    def note_next_job(self, owner):
        if owner.folder is None:
            owner.counted.clear()

    def note_welcome(self, owner, job):
        """Counted calls are numbered within a job, and a folder holds only the latest."""
        if self._jobs.get(owner) != job and owner.folder:
            owner.counted.clear()
        self._jobs[owner] = job

    def note_input(self, value, call):
        self._call_of[value] = call

    def note_send(self, send):
        call = self._call_of[send.value]
        owner, policy, first = call.process.owner, call.process.policy, (call.sends or [send])[0]
        call.sends.append(send)
        self._sends.append(send)
        if len(send.members) < max(policy.min_agents or len(policy.roster), policy.colluders + 2):
            self.complain("too few", f"{call} went to {send.members}")
        if send.value != first.value:
            self.complain("not frozen", f"{call} sent two inputs")
        if call.turn is None and self._has_roster and send.number != first.number:
            self.complain("two averages", f"{call} went to {first.number} and {send.number}")
        if send.members != first.members:
            self.counts["second sets"] += 1
            if owner.group_size == 1:
                self.complain("two sets", f"{call} went to {first.members} and {send.members}")
        sent, name = (owner.counted, send.number) if call.turn is None else (owner.named, call.turn)
        # With no roster, a hub is believed if it says that an input must go on to a later number.
        is_carried = call.turn is None and send.number != first.number
        if not is_carried and sent.setdefault(name, send.value) != send.value:
            self.complain("second input", f"{call} is its second for {name}")

    def note_result(self, call, result):
        """It must be the mean of this call's input and one from each other member of its set."""
        self.counts["counted results" if call.turn is None else "named results"] += 1
        for own in call.sends:
            choices = {agent: set() for agent in own.members}
            for send in self._sends:
                other = self._call_of[send.value]
                is_same_average = (send.number, send.members) == (own.number, own.members)
                is_same_step = other.step == call.step or not self._has_roster
                if is_same_average and is_same_step and other.turn == call.turn:
                    choices.setdefault(other.process.id, set()).add(send.value)
            choices[call.process.id] = {own.value}
            if any(sum(v) / len(v) == result for v in itertools.product(*choices.values())):
                return
        self.complain("wrong result", f"{call} gave {result}")

    def finish(self):
        honest = [send for send in self._sends if not self._owner(send).is_colluder]
        self._check_partners(honest)
        totals = self._totals(honest)
        self.counts["totals"] += len(totals)
        for row in _knowledge(totals, lambda send: send.value):
            if len(row) == 1:
                self.complain("exposed", f"the hub knows the input of {self._call_of[min(row)]}")
        steady = _knowledge(totals, self._owner)
        self.counts["histories with several sets"] += len(steady) > 1
        for owner in (owner for row in steady if len(row) == 1 for owner in row):
            if owner.group_size > 1 or self._protects_all:
                self.complain("isolated", f"the hub knows a steady input of agent {owner.id}")
            else:
                self.counts["agents with no group isolated"] += 1

    def _process(self, send):
        return self._call_of[send.value].process

    def _owner(self, send):
        return self._process(send).owner

    def _totals(self, sends):
        """All that is free of masks, each as pairs of a send and its coefficient."""
        rows = [
            {index: 1} | {m.stream: m.sign for m in send.masks if m.key not in self.colluding_keys}
            for index, send in enumerate(sends)
        ]
        sums = (row for _, group in linked(rows) for row in known_sums(group, is_hidden=_is_mask))
        totals = [[(sends[index], times) for index, times in row.items()] for row in sums]
        for total in totals:
            send = total[0][0]
            fewest = len(send.members) - self._process(send).policy.colluders
            if len(total) < fewest or len({times for _, times in total}) > 1:
                self.complain("part of a total", f"the hub knows some of {send.members}")
        return totals

    def _check_partners(self, sends):
        holders = defaultdict(list)
        for send in sends:
            for mask in send.masks:
                holders[mask.stream].append(self._process(send))
        for one, other in (p for ends in holders.values() for p in itertools.permutations(ends, 2)):
            ours, theirs = one.policy, other.policy
            has_other_groups = theirs.group_size != ours.group_size and not ours.needs_all
            if self._has_roster and (theirs.minimum < ours.minimum or has_other_groups):
                self.complain("lax partner", f"agent {one.id} shared a mask with agent {other.id}")


def _knowledge(totals, unknown_of):
    """All that follows from the totals, if sends with the same unknown have the same value."""
    rows = []
    for total in totals:
        rows.append(row := Counter())
        for send, times in total:
            row[unknown_of(send)] += times
    return known_sums(rows, is_hidden=lambda unknown: False)
