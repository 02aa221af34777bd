"""What must hold whatever the faults. Expected values come from `fractions` alone."""

from fractions import Fraction
from typing import NamedTuple

from ringavg.protocol.messages import WINDOW
from ringavg.protocol.text import unpack_ids


class Violation(Exception):
    pass


def require(condition, message):
    if not condition:
        raise Violation(message)


class Kind(NamedTuple):
    operation: str
    exact: bool
    weighted: bool
    length: int


class Call(NamedTuple):
    value: list
    weight: float | None

    @classmethod
    def draw(cls, random, kind):
        value = [random.uniform(-1000, 1000) for _ in range(kind.length)]
        return cls(value, random.uniform(0.5, 9) if kind.weighted else None)


def expected(kind, calls):
    weights = [Fraction(call.weight or 1) for call in calls]
    for column in zip(*(call.value for call in calls), strict=True):
        total = sum(w * Fraction(x) for w, x in zip(weights, column, strict=True))
        answers = {"sum": total, "average": total / sum(weights)}
        yield float((answers | {"min": min(column), "max": max(column)})[kind.operation])


class Checks:
    def __init__(self, kind, rules):
        self.kind = kind
        self.rules = rules
        self.misuses = 0
        self.inputs = {}
        self.verdicts = {}
        self.answers = {}
        self.counted = {}
        self.results = {}

    def contributed(self, epoch, number, agent, call):
        known = self.inputs.setdefault((epoch, number), {}).setdefault(agent, call)
        require(known is call, f"agent {agent} gave two inputs to average {number} in one epoch")

    def returned(self, agent, outcome):
        verdict = outcome.verdict
        first = self.verdicts.setdefault(verdict.number, verdict)
        require(first == verdict, f"two outcomes for one number: {first!r} and {verdict!r}")
        members = unpack_ids(verdict.members)
        require(agent in members, f"agent {agent} returned an average that leaves it out")
        require(len(members) >= self.rules.needed, f"too few members: {verdict!r}")
        if verdict.fault:
            require(self.misuses, f"an average failed for no reason: {verdict!r}")
            return
        inputs = self.inputs.get((verdict.epoch, verdict.number), {})
        require(set(inputs) == set(members), f"inputs of {sorted(inputs)} for {verdict!r}")
        for call in inputs.values():
            counted = self.counted.setdefault(id(call), verdict.number)
            require(counted == verdict.number, f"one call is in averages {counted} and {verdict!r}")
        if verdict.number not in self.answers:
            self.answers[verdict.number] = list(expected(self.kind, list(inputs.values())))
        self._compare(verdict.number, outcome.result)
        for result in self.results.pop(verdict.number, ()):
            self.published(result)

    def published(self, result):
        if result.number not in self.answers:
            self.results.setdefault(result.number, []).append(result)
        elif result.members == unpack_ids(self.verdicts[result.number].members):
            self._compare(result.number, result.average)
        else:
            raise Violation(f"average {result.number} was published with other members")

    def _compare(self, number, got):
        tolerance = 0 if self.kind.exact or self.kind.operation in ("min", "max") else 1e-10
        want = self.answers[number]
        is_right = all(abs(g - w) <= tolerance for g, w in zip(got, want, strict=True))
        require(is_right, f"wrong value for average {number}: {got}, not {want}")

    def bounded_agent(self, machine):
        require(len(machine.links.kept) <= 4, "an agent keeps more than two estimates a link")
        require(len(machine.links.early) <= 4 * WINDOW, "an agent's early chunks pile up")

    def bounded_coordinator(self, machine):
        roster = machine.ring.roster
        tables = (roster.entries, roster.dismissals, roster.verdicts)
        require(max(map(len, tables)) <= self.rules.size, "the coordinator's tables pile up")
