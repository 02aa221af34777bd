"""Holds a run to docs/security.md. Each complaint begins with the name of the rule that is broken.

The hub is given more than it could get: every masked input in the clear, even one that was lost on
the way, and every mask that has a colluder at one end. So it needs no average to finish.
"""

import itertools
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from .algebra import known_sums, linked

_SECOND_SET = "starts over among other members"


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
    incarnation: str | None = None

    @property
    def sets(self):
        return {send.members for send in self.sends}

    def __str__(self):
        kind = "a counted call" if self.turn is None else f"turn {self.turn}"
        return f"{kind} of agent {self.process.id}"


class Oracle:
    def __init__(self, size, colluders):
        self.complaints = []
        self.counts = Counter()
        self._size, self._colluders = size, colluders
        # Every input has a value of its own.
        self._call_of = {}
        self._sends = []

    def complain(self, rule, words):
        self.complaints.append(f"{rule}: {words}")

    def note_input(self, value, call):
        self._call_of[value] = call

    def note_send(self, send, log):
        """`log` is what its agent logged as it sent that."""
        call = self._call_of[send.value]
        process, sets = call.process, call.sets | {send.members}
        is_new_set, first = sets != call.sets, (call.sends or [send])[0]
        call.sends.append(send)
        call.incarnation = process.report.incarnation
        self._sends.append(send)
        if len(send.members) < max(process.minimum, len(self._colluders) + 2):
            self.complain("too few", f"{call} went to {send.members}")
        if send.value != first.value:
            self.complain("not frozen", f"{call} sent two inputs")
        if call.turn is None and send.number != first.number:
            self.complain("two averages", f"{call} went to {first.number} and {send.number}")
        if len(sets) > (2 if call.turn is None else 1):
            self.complain("too many sets", f"{call} went to {sorted(sets)}")
        elif is_new_set and len(sets) == 2:
            self.counts["second sets"] += 1
            if not any(_SECOND_SET in line for line in log):
                self.complain("no warning", f"{call} went to {sorted(sets)}")

    def note_result(self, call, result):
        """It must be the mean of this call's input and one from each other member of its set."""
        self.counts["counted results" if call.turn is None else "named results"] += 1
        for own in call.sends:
            choices = {agent: set() for agent in own.members}
            for send in self._sends:
                other = self._call_of[send.value]
                is_same_average = (send.number, send.members) == (own.number, own.members)
                if is_same_average and (other.turn, other.step) == (call.turn, call.step):
                    choices[other.process.id].add(send.value)
            choices[call.process.id] = {own.value}
            if any(sum(v) / len(v) == result for v in itertools.product(*choices.values())):
                return
        self.complain("wrong result", f"{call} gave {result}")

    def finish(self):
        honest = [send for send in self._sends if self._process(send).id not in self._colluders]
        self._check_partners(honest)
        rows = [
            {send.value: 1}
            | {m.stream: m.sign for m in send.masks if m.peer not in self._colluders}
            for send in honest
        ]
        for unknowns, group in linked(rows):
            sums = known_sums(group, is_hidden=_is_mask)
            self.counts["totals"] += len(sums)
            self._check_knowledge({self._call_of[u] for u in unknowns if not _is_mask(u)}, sums)

    def _process(self, send):
        return self._call_of[send.value].process

    def _check_partners(self, sends):
        holders = defaultdict(list)
        for send in sends:
            for mask in send.masks:
                holders[mask.stream].append(self._process(send))
        for one, other in (p for ends in holders.values() for p in itertools.permutations(ends, 2)):
            if other.minimum < one.minimum:
                self.complain("lax partner", f"agent {one.id} shared a mask with agent {other.id}")

    def _check_knowledge(self, calls, rows):
        """`rows` are all that the hub knows of these calls. It may know one total, and no more."""
        processes = [call.process for call in calls]
        has_second_set = any(call.turn is None and len(call.sets) == 2 for call in calls)
        if has_second_set and all(process.minimum < self._size for process in processes):
            self.counts["admitted exposures"] += any(len(row) == 1 for row in rows)
            return
        for row in rows:
            shares = Counter()
            for value, coefficient in row.items():
                shares[self._call_of[value].process.id] += coefficient
            call = self._call_of[next(iter(row))]
            members = set().union(*call.sets) - self._colluders
            if len(row) == 1:
                self.complain("exposed", f"the hub can work out the input of {call}")
            elif len({shares[agent] for agent in {*members, *shares}}) > 1:
                self.complain("part of a total", f"the hub knows the shares {dict(shares)}")
        # A restarted agent may give another input, and the difference of the two then shows.
        inputs = Counter(self._call_of[value].incarnation for value in set().union(*rows))
        if max(inputs.values(), default=0) > 1:
            self.complain("difference", "the hub can compare two inputs of one incarnation")
