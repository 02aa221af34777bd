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
from ringavg.agent.private.epoch import PrivateEpoch
from ringavg.agent.private.inputs import InputGuard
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
    return Edit(InputGuard, "admit", old, new)


_ANY_MINIMUM = Edit(PrivateEpoch, "_check_policy", "key.needs < policy.minimum")
_ANY_SIGNATURE = Edit(Keyring, "_statement", "key.needs", "0")
_CARRIED = Edit(counted, "_may_have_counted", "(call.was_sent and not call.fault)")
_NEWEST = Edit(CountedCalls, "note_reading", "epoch.freezes_inputs")
_ANY_NUMBER = _in_guard("number <= sent.number")

# Where two guards keep one rule, both go.
MUTATIONS = {
    "an agent's own minimum": Mutation(
        "too few", 42, [Edit(PrivateEpoch, "_check_welcome", "len(members) < policy.needed")]
    ),
    "the partners' minimum": Mutation("exposed", 115, [_ANY_MINIMUM]),
    "the signature on the minimum": Mutation("lax partner", 29, [_ANY_SIGNATURE]),
    "one set for a turn": Mutation("exposed", 51, [_in_guard("if turn or len", "if len")]),
    "one input for a turn": Mutation("not frozen", 16, [_in_guard("turn <= sent.turn")]),
    "one input for a number": Mutation("difference", 67, [_ANY_NUMBER]),
    "two sets for a counted call": Mutation(
        "too many sets", 7, [_in_guard("len(sent.sets) == _MAX_SETS_OF_COUNTED")]
    ),
    "the warning of a second set": Mutation(
        "no warning", 6, [_in_guard("self._context.log(", "(")]
    ),
    "the frozen reading": Mutation("difference", 24, [_NEWEST, _ANY_NUMBER]),
    "one average for an input": Mutation(
        "two averages", 12, [_CARRIED, _in_guard("number != sent.number")]
    ),
    "one count of steps for all": Mutation(
        "wrong result", 108, [Edit(PrivateEpoch, "_pair", ", welcome.job.steps]", "]")]
    ),
    "a result only for the call that was sent": Mutation(
        "wrong result", 70, [Edit(CountedCalls, "settle", "not queue[0].was_sent")]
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
