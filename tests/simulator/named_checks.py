"""What must hold where turns are named.

The serials in a result say which inputs are in it, and each input was made for one turn. So the
turn of a result is known without asking any machine. Verdicts are kept by job and number.
"""

import json
from collections import Counter, defaultdict
from typing import NamedTuple

from .checks import Checks, ids_in, require
from .plain import is_a

NO_STATE = b"N"


def parts_of(name):
    return name if isinstance(name, tuple) else (name,)


def turn_of(verdict):
    """Its parts, and whether it is an average. These pairs are ordered as turns are."""
    parts, is_average = verdict["turn"]
    return tuple(parts), is_average


class Offer(NamedTuple):
    """One call of `sync`. `holds` is the turn of the last result that its program had seen."""

    process: object
    name: tuple
    state: bytes
    holds: tuple | None
    # Whether the program has had every result since it last synced this part.
    is_steady: bool
    # The newest turn that the state has seen, and whether that is only its checkpoint's word.
    seen: tuple
    repeats: int
    # The call before it had no result. The sync's turn may have been chosen from that one.
    follows_failure: bool


class NamedChecks(Checks):
    def __init__(self, kind, size):
        super().__init__(kind, size)
        # Whether state folders bind one job to the turns of those before, and the newest of those.
        self.spans_jobs, self.newest_of_all = False, None
        # The last number of each gap, with which a ring passes what it may have decided before.
        self._gaps = set()
        # The verdicts that follow a gap. Nobody holds the newest result then.
        self._after_gap = set()
        self.turn_of_step = {}
        self.mismatched = set()
        self.offers = []
        # The process that has each incarnation.
        self.processes = {}
        self._job_of = {}
        self._seated = defaultdict(set)
        self._job_of_incarnation = {}
        # For each job, its newest turn. For each verdict, the turn that was newest before it.
        self.newest = {}
        self._before = {}
        # The turns that are committed with each process in them, and the names of all.
        self._has_input = set()
        self._names = set()
        # The same pairs, where the process was told that it is not in, and has not called since.
        self._denied = set()
        # For each sync: its state, and the offers of those that were given it.
        self._synced = {}

    def announced(self, payload, needed):
        if b'"kind":"welcome"' not in payload and b'"verdict":' not in payload:
            return
        message = json.loads(payload)
        if message["kind"] == "welcome":
            epoch, members, job = message["epoch"], message["members"], message["job"]["id"]
            require(len(ids_in(members)) >= needed, f"too few members: {message}")
            self.members_by_epoch[epoch], self._job_of[epoch] = members, job
            first = self._job_of_incarnation.setdefault(message["to"], job)
            require(first == job, f"an agent is moved to another job untold: {message}")
            self._seated[epoch].add(self.processes.get(message["to"]))
        if (verdict := message.get("verdict")) and not verdict["members"]:
            self._gaps.add(verdict["number"])
            self._names.add(turn_of(verdict)[0])
        elif verdict:
            key = (self._job_of[verdict["epoch"]], verdict["number"])
            if key not in self.verdicts:
                self._add_verdict(key, verdict)
            first = self.verdicts[key]
            require(first == verdict, f"two outcomes for one number: {first} and {verdict}")

    def _add_verdict(self, key, verdict):
        job, number = key
        is_next = number == 1 or (job, number - 1) in self.verdicts or number - 1 in self._gaps
        require(is_next, f"numbers jump to {verdict}")
        members = self.members_by_epoch[verdict["epoch"]]
        require(verdict["members"] == members, f"not the members of its epoch: {verdict}")
        self.verdicts[key] = verdict
        if "fault" in verdict:
            require(self.mismatched, f"it failed for no reason: {verdict}")
            return
        turn, before = turn_of(verdict), self.newest.get(job)
        require(before is None or turn > before, f"turns do not rise: {turn} after {before}")
        if self.spans_jobs:
            is_new = self.newest_of_all is None or turn > self.newest_of_all
            require(is_new, f"turns do not rise across jobs: {turn} after {self.newest_of_all}")
            self.newest_of_all = turn
        self.newest[job], self._before[key] = turn, before
        if number - 1 in self._gaps:
            self._after_gap.add(key)
        self._names.add(turn[0])
        for process in self._seated[verdict["epoch"]]:
            self._has_input.add(pair := (process, turn))
            require(pair not in self._denied, f"{turn} counts, though a caller was told not")

    def called(self, process, turn):
        self._denied.discard((process, turn))

    def failed(self, process, turn, error):
        require(is_a(error, "AverageError"), f"{turn} of {process.address} ended in {error!r}")
        counted = False
        if is_a(error, "MissedError"):
            counted = error.counted
            is_known = error.turn is None or parts_of(error.turn) in self._names
            require(is_known, f"{error!r} names a turn that was never committed")
        else:
            require(self.mismatched, f"{turn} failed for no reason: {error}")
        if counted is None or not turn[1]:
            return
        has_input = (process, turn) in self._has_input
        require(counted == has_input, f"{process.address} was told counted={counted}: {error!r}")
        if not counted:
            self._denied.add((process, turn))

    def _key(self, outcome):
        return self._job_of[outcome.epoch], outcome.number

    def returned(self, step, outcome):
        error, turn = outcome.error, self.turn_of_step[step.serial]
        if error and not is_a(error, "AlreadyCountedError"):
            self.failed(step.process, turn, error)
            return
        require((step.process, turn) in self._has_input, f"{step} was told that it counted")
        if (result := error.result if error else outcome.result) is not None:
            steps = self._judge(self._key(outcome), result)
            require(self.turn_of_step[steps[0].serial] == turn, f"{step} got another turn's result")
            require((step in steps) == (not error), f"{step} was given the result of other steps")

    def published(self, result):
        is_secret = self.kind.privacy and not self.kind.privacy.shares_result
        require(result.withheld == bool(is_secret), "a result is withheld, or is not")
        if result.withheld or result.summarised:
            return
        keys = [(job, result.number) for job in reversed(self.newest)]
        turn = (parts_of(result.turn), True)
        key = next((k for k in keys if k in self._before and turn_of(self.verdicts[k]) == turn), 0)
        require(key, f"{turn} is published, but was not committed")
        members = tuple(step.process.address for step in self._judge(key, result.average))
        require(result.members == members, f"{turn} names the wrong members")

    def _steps_in(self, key, got):
        steps = super()._steps_in(key, got)
        turns = {self.turn_of_step[step.serial] for step in steps}
        require(turns == {turn_of(self.verdicts[key])}, f"mixed turns in average {key}: {turns}")
        is_mismatched = any(step.serial in self.mismatched for step in steps)
        require(len(steps) == 1 or not is_mismatched, f"average {key} has the wrong tag in it")
        return steps

    def _count(self, step, key):
        """Turns rise and each input has one turn, so none can count twice in a job."""

    def synced(self, offer, outcome):
        key = self._key(outcome)
        members, turn, before = self._members(key), turn_of(self.verdicts[key]), self._before[key]
        require(turn == (parts_of(outcome.turn), False), f"a sync gave another turn than {turn}")
        require(turn[0][1:] == offer.name[1:], f"the sync of {offer.name} was given another part")
        require((offer.process, turn) in self._has_input, f"{turn} went to one that is no member")
        state, given = self._synced.setdefault(key, (outcome.result, {}))
        require(outcome.result == state, f"two states for {turn}: {state} and {outcome.result}")
        seated = self._seated[outcome.epoch]
        sources = [o for o in self.offers if o.state == state and o.process in seated]
        require(sources, f"{turn} gave a state that no member gave")
        # A repeat may have been made since, with another turn and state.
        if not offer.repeats:
            given.setdefault(offer.process, offer)
        offers = [o for o in given.values() if o.state != NO_STATE]
        require(state != NO_STATE or not offers, f"{turn} gave None, though a member had a state")
        if key in self._after_gap:
            return
        if holders := [o for o in offers if before and o.holds == before]:
            require(any(o.holds == before for o in sources), f"{turn} gave no holder's state")
        if len(given) == len(members) and not any(o.follows_failure for o in given.values()):
            _judge_state(holders or offers, bool(holders), turn, state)
            names = sorted(offer.name for offer in given.values())
            if holders and len(names) > 1 and names[-2] > before[0]:
                require(turn[0] <= names[-2], f"one agent has moved the ring to {turn}: {names}")

    def audit(self):
        """Every check has been made as things happened."""


def _judge_state(offers, are_holders, turn, state):
    """The state that has seen most wins, then the most usual, the least flawed, the lowest id's."""
    if not offers or (are_holders and not all(offer.is_steady for offer in offers)):
        return
    most = max(offer.seen for offer in offers)
    newest = [offer for offer in offers if offer.seen == most]
    holders = Counter(offer.state for offer in newest)
    best = min(newest, key=lambda o: (-holders[o.state], o.state.count(b"NaN"), o.process.address))
    require(state == best.state, f"{turn} chose the wrong state: {state}, not {best.state}")
