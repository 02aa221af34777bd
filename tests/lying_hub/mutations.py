"""Takes one rule at a time out of the product, to prove that the oracle can fail."""

import contextlib
import inspect
import textwrap
from typing import NamedTuple
from unittest import mock

from ringavg.agent.core.counted import CountedStanding
from ringavg.agent.private.epoch import PrivateEpoch
from ringavg.agent.private.keys import Keyring
from ringavg.agent.private.record import SentRecord

from .world import World


class Edit(NamedTuple):
    owner: type
    method: str
    old: str
    new: str = "False"


class Mutation(NamedTuple):
    # The rule of which the oracle must complain, and a seed at which it does.
    rule: str
    seed: int
    edits: list


def _in_record(old, new="False"):
    return Edit(SentRecord, "admit", old, new)


_ANY_MINIMUM = Edit(PrivateEpoch, "_check_policy", "key.needs < policy.minimum")
_ANY_SIGNATURE = Edit(Keyring, "_statement", "key.needs", "0")
_CARRIED = Edit(CountedStanding, "_is_suspect", "(call.was_sent and not call.fault)")
_NEWEST = Edit(CountedStanding, "note_reading", "epoch.freezes_inputs")
_ANY_NUMBER = _in_record("number <= self._number")

# Where two guards keep one rule, both go.
MUTATIONS = {
    "an agent's own minimum": Mutation(
        "too few", 42, [Edit(PrivateEpoch, "_check_welcome", "len(members) < policy.needed")]
    ),
    "the partners' minimum": Mutation("exposed", 115, [_ANY_MINIMUM]),
    "the signature on the minimum": Mutation("lax partner", 28, [_ANY_SIGNATURE]),
    "one set for a turn": Mutation("exposed", 51, [_in_record("if turn or len", "if len")]),
    "one input for a turn": Mutation("not frozen", 16, [_in_record("turn <= self._turn")]),
    "one input for a number": Mutation("difference", 67, [_ANY_NUMBER]),
    "two sets for a counted call": Mutation(
        "too many sets", 7, [_in_record("len(self._sets) == _MAX_SETS_OF_COUNTED")]
    ),
    "the warning of a second set": Mutation(
        "no warning", 6, [_in_record("self._context.log(", "(")]
    ),
    "the frozen reading": Mutation("difference", 24, [_NEWEST, _ANY_NUMBER]),
    "one average for an input": Mutation(
        "two averages", 12, [_CARRIED, _in_record("number != self._number")]
    ),
    "one count of steps for all": Mutation(
        "wrong result", 108, [Edit(PrivateEpoch, "_pair", ", welcome.steps]", "]")]
    ),
    "a result only for the call that was sent": Mutation(
        "wrong result", 70, [Edit(CountedStanding, "settle", "not queue[0].was_sent")]
    ),
}


def _edited(edit):
    method = getattr(edit.owner, edit.method)
    source, made = textwrap.dedent(inspect.getsource(method)), {}
    assert source.count(edit.old) == 1, f"{edit.method} must have {edit.old!r} just once"
    exec(source.replace(edit.old, edit.new), method.__globals__, made)
    return mock.patch.object(edit.owner, edit.method, made[edit.method])


def killer_of(name, seeds):
    """The stored seed if it still shows this fault, or else the first of `seeds` that does."""
    rule, stored, edits = MUTATIONS[name]
    with contextlib.ExitStack() as stack:
        for edit in edits:
            stack.enter_context(_edited(edit))
        for seed in (stored, *seeds):
            if any(line.startswith(rule) for line in World(seed).play().complaints):
                return seed
    return None
