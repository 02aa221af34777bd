"""What must hold whatever the faults, judged from what programs see and what goes over the wire.

Nothing here asks the machines which call went where. Each input has a lane for every agent, and
the caller puts its step's serial in its own. So any result, returned or published, itself tells
which steps are in it. Expected values come from `fractions` alone.
"""

import itertools
import json
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from .plain import Privacy, is_a


class Violation(Exception):
    pass


class JobEnded(Exception):
    """The counted calls of a job cannot go on, and have said so."""


def require(condition, message):
    if not condition:
        raise Violation(message)


class Kind(NamedTuple):
    """What every program on the ring does."""

    operation: str
    exact: bool
    weighted: bool
    length: int
    # After a failed or cancelled call: repeat that step, or else move on to the next.
    retries: bool
    tagged: bool
    # If not, they are as sensors or single values, whose calls may meet any other.
    has_steps: bool = True
    # For a private ring.
    privacy: Privacy | None = None
    bound: float | None = None

    @property
    def has_roster(self):
        return bool(self.privacy and self.privacy.roster_size)


class Step(NamedTuple):
    """One input of one process. A program that retries may make several calls with it."""

    process: object
    index: int
    serial: int
    value: list
    weight: int | None

    def __str__(self):
        return f"step {self.index} of agent {self.process.address}"


def ids_in(ranges):
    ends = [run.split("-") for run in ranges.split(",")]
    return [agent for end in ends for agent in range(int(end[0]), int(end[-1]) + 1)]


def require_whole_groups(privacy, size, members):
    for group in privacy.groups(size) if privacy else ():
        is_whole = group.issubset(members) or group.isdisjoint(members)
        require(is_whole, f"a total over agents {members} has a part of the group {group}")


def expected(kind, steps):
    weights = [step.weight or 1 for step in steps]
    for column in zip(*(step.value for step in steps), strict=True):
        if kind.operation in ("min", "max"):
            yield min(column) if kind.operation == "min" else max(column)
        else:
            total = sum(w * Fraction(x) for w, x in zip(weights, column, strict=True) if x)
            yield float(total if kind.operation == "sum" else total / sum(weights))


class Checks:
    """The account of one job."""

    def __init__(self, kind, size, growth=0):
        self.kind, self.size = kind, size
        self.job = None
        self.part_bytes = 0
        self.lanes = size + growth
        self.misuses = 0
        self.has_forgotten = False
        self.steps = {}
        self.verdicts = {}
        self.answers = {}
        self.counted = {}
        self.told_failed = []
        self._verdict_texts = set()
        self.members_by_epoch = {}
        # For each id: the sets of members that it has been in since its last verdict.
        self._company = defaultdict(set)

    def _weight(self, agent):
        return agent % 5 + 1 if self.kind.weighted else 1

    def new_step(self, process, index, random):
        serial = next(process.world.serials)
        marks = [0] * self.lanes
        marks[process.address - 1] = -serial if self.kind.operation == "min" else serial
        value = marks + [random.uniform(-1000, 1000) for _ in range(self.kind.length)]
        weight = self._weight(process.address) if self.kind.weighted else None
        self.steps[serial] = Step(process, index, serial, value, weight)
        return self.steps[serial]

    def announced(self, payload, needed):
        """A coordinator that needs so many agents has sent this, whether or not anyone hears it."""
        self._check_verdict_in(payload)
        if b'"kind":"welcome"' in payload:
            welcome = json.loads(payload)
            if self.job not in (None, welcome["job"]["id"]):
                raise JobEnded
            self.job = welcome["job"]["id"]
            self.part_bytes = welcome["rules"].get("part_bytes", 0)
            members = self.members_by_epoch.setdefault(welcome["epoch"], welcome["members"])
            require(len(ids_in(members)) >= needed, f"too few members: {welcome}")
            self._company[ids_in(members)[welcome["place"]["index"] - 1]].add(members)

    def _check_verdict_in(self, payload):
        start = payload.find(b'"verdict":')
        text = payload[start : payload.find(b"}", start)]
        if start < 0 or text in self._verdict_texts:
            return
        self._verdict_texts.add(text)
        verdict = json.loads(payload)["verdict"]
        first = self.verdicts.setdefault(verdict["number"], verdict)
        require(first == verdict, f"two outcomes for one number: {first} and {verdict}")
        require(verdict["number"] <= len(self.verdicts), f"numbers jump to {verdict}")
        members = self.members_by_epoch.get(verdict["epoch"])
        require(verdict["members"] == members, f"not the members of its epoch: {verdict}")
        if fault := verdict.get("fault"):
            self.misuses += self._is_for_privacy(fault) or "out of step" in fault["message"]
            require(self.misuses, f"it failed for no reason: {verdict}")
        for agent in ids_in(members):
            self._company[agent] = {members}

    def _is_for_privacy(self, fault):
        """With groups of 1, an agent withdraws an input sooner than send it to a second set."""
        has_second = any(len(self._company[agent]) > 1 for agent in fault.get("agents", ()))
        is_alone = bool(self.kind.privacy) and self.kind.privacy.group_size == 1
        return is_alone and fault["code"] == "withdrawn" and has_second

    def returned(self, step, outcome, cancelled):
        """An `AlreadyCountedError` may be about one of the steps that were `cancelled`."""
        error = outcome.error
        if is_a(error, "AverageError"):
            require(self.misuses, f"{step} failed for no reason: {error}")
            self.told_failed.append(step)
        elif error is None or error.result is not None:
            result = error.result if error else outcome.result
            steps = self._judge(outcome.number, result)
            own = cancelled if error else [step]
            require(any(s in steps for s in own), f"{step} was given the result of other steps")
        elif "may have been" in str(error):
            is_unknown = self.has_forgotten or self._outgrows_messages(error.number)
            # An agent with a roster does not take the coordinator's word for what it has missed.
            is_unknown |= self.kind.has_roster and step.process.was_left_out
            require(is_unknown, f"{step} was not told whether it counted")
        else:
            require(is_a(error, "AlreadyCountedError"), f"{step} ended in {error!r}")
            if all(other is step for other in cancelled):
                self._count(step, error.number)

    def _outgrows_messages(self, number):
        """Whether the history since that average may be too long for a small message limit."""
        lasts = {v["epoch"]: v for n, v in sorted(self.verdicts.items()) if n >= number}
        return len(lasts) > 2 and 0 < self.part_bytes < len(json.dumps(lasts))

    def published(self, result):
        is_secret = self.kind.privacy and not self.kind.privacy.shares_result
        require(result.withheld == bool(is_secret), "a result is withheld, or is not")
        if result.withheld:
            require(not any(result.agents.values()), "the hub was told a result")
            return
        if result.summarised:  # Under a limit on messages. The agents' own results are judged.
            return
        steps = self._judge(result.number, result.average)
        members = tuple(step.process.address for step in steps)
        require(result.members == members, f"average {result.number} names the wrong members")

    def _judge(self, number, got):
        """The steps that are in this result."""
        if number not in self.answers:
            steps = self._steps_in(number, got)
            is_mixed = self.kind.has_steps and len({step.index for step in steps}) > 1
            require(not is_mixed, f"mixed steps in average {number}: {list(map(str, steps))}")
            self.answers[number] = steps, list(expected(self.kind, steps))
            for step in steps:
                self._count(step, number)
        steps, want = self.answers[number]
        is_exact = self.kind.exact or (self.kind.privacy and not self.kind.bound)
        tolerance = 0 if is_exact or self.kind.operation in ("min", "max") else 1e-9
        is_right = all(abs(g - w) <= tolerance for g, w in zip(got, want, strict=True))
        require(is_right, f"wrong value for average {number}: {got}, not {want}")
        return steps

    def _members(self, number):
        verdict = self.verdicts.get(number)
        require(verdict and "fault" not in verdict, f"average {number} was not committed")
        return ids_in(verdict["members"])

    def _steps_in(self, number, got):
        members = self._members(number)
        require_whole_groups(self.kind.privacy, self.size, members)
        total = sum(map(self._weight, members))
        steps = []
        for agent in members:
            scale = total / self._weight(agent) if self.kind.operation == "average" else 1
            step = self.steps.get(round(abs(got[agent - 1]) * scale))
            is_its_own = step and step.process.address == agent
            require(is_its_own, f"wrong value for average {number}: no step of agent {agent}")
            steps.append(step)
        return steps

    def _count(self, step, number):
        require(step.process.address in self._members(number), f"{step} is not in {number}")
        first = self.counted.setdefault(step.serial, number)
        require(first == number, f"{step} counts twice: in averages {first} and {number}")

    def audit(self):
        """Where a program moves on, each step is one call, and so takes exactly one number."""
        if self.kind.retries:
            return
        for step in self.told_failed:
            require(step.serial not in self.counted, f"{step} counts, though it was told not")
        turns = defaultdict(list)
        for serial, number in sorted(self.counted.items()):
            turns[self.steps[serial].process].append((self.steps[serial], number))
        for process, counted in turns.items():
            for (before, first), (step, number) in itertools.pairwise(counted):
                is_in_step = number - first == step.index - before.index
                require(is_in_step or process.was_left_out, f"{step} is out of step: in {number}")


def bounded(process, size, allowance=0):
    held = process.adapter.objects_held()
    limit = allowance + (3000 if process.address else 2000 + 400 * size)
    require(held <= limit, f"buffers pile up: process {process.address} holds {held} objects")
