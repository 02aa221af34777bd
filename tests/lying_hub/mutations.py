"""Takes one rule of privacy at a time out of the product, to show that some seed then fails.

An edit replaces source text, so pytest does not run these: `python -m lying_hub --mutations` does.
"""

import contextlib
import inspect
import textwrap
from typing import NamedTuple
from unittest import mock

from ringavg.agent.core import counted
from ringavg.agent.core.counted import CountedCalls
from ringavg.agent.core.journal import Journal
from ringavg.agent.core.named import NamedCalls
from ringavg.agent.core.record import Record
from ringavg.agent.private.epoch import PrivateEpoch
from ringavg.agent.private.keys import Keyring

from .world import World


class Edit(NamedTuple):
    # A class or a module.
    owner: object
    method: str
    old: str
    new: str = "False"


class Mutation(NamedTuple):
    # The rule of which the oracle must complain, and a seed at which it does.
    rule: str
    seed: int
    edits: list


def _in_guard(old, new="False"):
    return Edit(PrivateEpoch, "_note_input", old, new)


def _in_epoch(method, old, new="False"):
    return Edit(PrivateEpoch, method, old, new)


_ANY_MINIMUM = _in_epoch("_check_policy", "key.needs < policy.minimum")
_ANY_SIGNATURE = Edit(Keyring, "_statement", "key.needs", "0")
_CARRIED = Edit(counted, "_may_have_counted", "(call.was_sent and not call.fault)")
_NEWEST = Edit(CountedCalls, "note_reading", "epoch.freezes_inputs")
_ANY_NUMBER = _in_guard("number <= sent.number")

# Where two guards keep one rule, both go.
MUTATIONS = {
    "an agent's own minimum": Mutation(
        "too few", 42, [_in_epoch("_check_welcome", "len(members) < policy.needed")]
    ),
    "the partners' minimum": Mutation("lax partner", 43, [_ANY_MINIMUM]),
    "the signature on the minimum": Mutation("lax partner", 22, [_ANY_SIGNATURE]),
    "whole groups": Mutation("isolated", 14, [_in_guard("if self._strays", "if False")]),
    "groups by the roster, and not the hub's word": Mutation(
        "isolated", 62, [_in_epoch("__init__", "policy.roster or self.ring_ids", "self.ring_ids")]
    ),
    "the partners' group size": Mutation(
        "lax partner", 80, [_in_epoch("_check_policy", "key.group_size != own.group_size")]
    ),
    "the signature on the group size": Mutation(
        "lax partner", 39, [Edit(Keyring, "_statement", "key.group_size", "0")]
    ),
    "the same group for ever": Mutation(
        "isolated", 50, [_in_epoch("keep_group", "set(group) != before.keys()")]
    ),
    "the same identities in a group": Mutation(
        "isolated", 234, [_in_epoch("keep_group", "if replaced :=", "if replaced := [] and")]
    ),
    "a ring that has all its members": Mutation(
        "isolated", 1378, [_in_epoch("__init__", "not set(self._ids).issuperset(self.members)")]
    ),
    "the group in the folder": Mutation(
        "isolated", 95, [Edit(Journal, "__init__", "self._saved.group", "()")]
    ),
    "one set with no groups": Mutation("two sets", 34, [_in_guard("members != sent.members")]),
    "one input for a turn": Mutation("second input", 7, [_in_guard("turn <= sent.turn")]),
    "one input for a number": Mutation("second input", 54, [_ANY_NUMBER]),
    "the turn in the folder before its input": Mutation(
        "second input", 21, [Edit(NamedCalls, "_may_send", "given.is_private")]
    ),
    "the number in the folder before its input": Mutation(
        "second input", 28, [Edit(CountedCalls, "_admit", "given.is_private")]
    ),
    "the folder's number after a restart": Mutation(
        "second input", 54, [Edit(Record, "accept_welcome", "before[0] == welcome.job.id")]
    ),
    "a folder's number that never falls": Mutation(
        "second input", 122, [Edit(Journal, "covers_counted", "self._counted[1] > number")]
    ),
    "the frozen reading": Mutation("not frozen", 13, [_NEWEST, _ANY_NUMBER]),
    "one average for an input": Mutation(
        "two averages", 77, [_CARRIED, _in_guard("number != sent.number")]
    ),
    "one count of steps for all": Mutation(
        "wrong result", 260, [_in_epoch("_pair", "welcome.job.steps", "0")]
    ),
    "a result only for the call that was sent": Mutation(
        "wrong result", 87, [Edit(CountedCalls, "settle", "not queue[0].was_sent")]
    ),
}


def _edited(edit):
    method = getattr(edit.owner, edit.method)
    source, made = textwrap.dedent(inspect.getsource(method)), {}
    assert source.count(edit.old) == 1, f"{edit.method} must have {edit.old!r} just once"
    # Outside its class, a method has no `super()` without arguments.
    source = source.replace("super()", f"super({edit.owner.__name__}, self)")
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
