"""Judges a soak of loops, from nothing but the states that they have yielded.

Each state names the one before it, and holds the sums of its step. Every input in those sums is
marked with the state from which it was made.
"""

import bisect
import hashlib
import itertools
import json

DRAWS = 10**6
# It makes a state take more than one message, and more than one block of a disk.
_FILLER_BYTES = 130_000
START = {"version": 0, "filler": b""}


def shown(state):
    """The state as it is printed."""
    return state | {"filler": hashlib.sha256(state["filler"]).hexdigest()[:8]}


def _digest(*things):
    return hashlib.sha256(json.dumps(things, sort_keys=True).encode()).hexdigest()[:8]


def lane_of(id, before, draw):
    """An agent's input to the step that follows the state which is shown as `before`."""
    return int(_digest(id, before), 16) * DRAWS + draw


def next_state(before, version, lanes, draws, members):
    parent = _digest(before)
    return {
        "version": version,
        "parent": parent,
        "lanes": lanes,
        "draws": draws,
        "members": list(members),
        "filler": hashlib.shake_128(parent.encode()).digest(_FILLER_BYTES),
    }


def audit(told, needed, groups=()):
    """`told` has each agent process's lines. `groups` may count only whole. Gives totals."""
    lines, states = list(itertools.chain(*told)), {}
    for line in lines:
        first = states.setdefault(line["state"]["version"], line["state"])
        assert first == line["state"], f"two states for one version: {first} and {line}"
    assert 0 not in states, "the starting state was yielded"
    _check_order(told)
    states[0] = shown(START)
    for version in range(1, max(states) + 1):
        # An agent prints a state before it runs the next step, so no kill can leave a gap.
        assert version in states, f"nobody has yielded version {version}"
        _check_step(states[version - 1], states[version], needed, groups)
    del states[0]
    return {
        "steps": len(states),
        "steps that left an agent out": sum(0 in state["lanes"] for state in states.values()),
        "states yielded": len(lines),
    }


def _check_order(told):
    """No agent gets an older state than any agent had got when it asked."""
    for lines in told:
        for before, after in itertools.pairwise(line["state"]["version"] for line in lines):
            assert before < after, f"versions do not rise from {before} to {after}"
    lines = sorted(itertools.chain(*told), key=lambda line: line["got_at"])
    newest = [0, *itertools.accumulate((line["state"]["version"] for line in lines), max)]
    for line in lines:
        known = newest[bisect.bisect_left(lines, line["asked_at"], key=lambda line: line["got_at"])]
        assert line["state"]["version"] >= known, f"the ring fell from version {known} to {line}"


def _check_step(before, state, needed, groups):
    draws = {id: int(lane) % DRAWS for id, lane in enumerate(state["lanes"], 1) if lane}
    for id, draw in draws.items():
        is_right = state["lanes"][id - 1] == lane_of(id, before, draw)
        assert is_right, f"agent {id} made its input from another state than {before}: {state}"
    assert state["draws"] == [sum(draws.values())], f"two sums cover other inputs in {state}"
    assert len(draws) >= needed, f"too few agents are in {state}"
    for group in groups:
        assert len({id in draws for id in group}) == 1, f"a part of a group is in {state}"
    expected = next_state(before, state["version"], state["lanes"], state["draws"], draws)
    assert state == shown(expected), f"{state} does not follow from {before}"
