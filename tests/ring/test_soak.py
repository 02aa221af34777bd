"""A short soak, and proof that its audits can fail."""

import pytest

from soak import loop_audit, named_audit
from soak.audit import audit
from soak.loops import LoopSoak
from soak.rings import side_by_side

# The serials of step 0 in three processes.
_A, _B, _C = 10**7, 2 * 10**7, 3 * 10**7


@pytest.mark.slow
@pytest.mark.parametrize(
    "ways", [{}, {"fast": True, "private": True}, {"mesh": True}], ids=["plain", "fast", "mesh"]
)
async def test_a_short_soak(ringavg, tmp_path, ways):
    rings = await side_by_side(ringavg, tmp_path, 10, ("counted", "named"), seed=1, **ways)
    for totals in rings.values():
        assert totals["averages"] > 2 and any("kills" in what for what in totals)
    assert rings["named"]["syncs"] > 2


@pytest.mark.slow
async def test_a_short_soak_of_loops(ringavg, tmp_path):
    soak = LoopSoak(ringavg, tmp_path, seed=1, fast=True, private=True)
    totals = await soak.run_through([soak.fill_disks, soak.damage_folder, soak.cut_power])
    assert totals["steps"] > totals["steps that left an agent out"] > 0


@pytest.mark.parametrize(
    ("number", "result", "complaint"),
    [
        (1, [_A + 1, _C + 1], "two outcomes"),
        (2, [_A + 1, _C + 1], "counts twice"),
        (2, [_A + 2, _C + 1], "mixed steps"),
        (2, [_A + 2, _C + 2], "lacks it"),
    ],
)
def test_the_audit_notices(number, result, complaint):
    first = {"id": 1, "serial": _A + 1, "number": 1, "result": [_A + 1, _B + 1], "members": [1, 2]}
    assert audit([[first]], [])["averages"] == 1
    second = first | {"id": 2, "serial": _C + 1, "number": number, "result": result}
    with pytest.raises(AssertionError, match=complaint):
        audit([[first], [second]], [])


def _line(kind, id, turn, **facts):
    return {"kind": kind, "id": id, "life": id, "turn": turn} | facts


_SUM = {"number": 2, "result": [11, 21, 5, 5]}
_OLD, _NEW = {"after": None}, {"after": 5}
_SYNC = {"held": 2, "own": _NEW}
_SO_FAR = [
    _line("call", 1, 5, serial=11),
    _line("call", 2, 5, serial=21),
    _line("call", 2, 5, serial=22),
    _line("result", 1, 5, serial=11, **_SUM),
    _line("call", 1, 6, serial=12),
    _line("offer", 1, 6, state=_NEW),
    _line("offer", 2, 6, state=_OLD),
    _line("call", 1, 7, serial=13),
    _line("result", 1, 7, serial=13, number=4, result=[13, 0, 7, 0]),
    _line("sync", 1, 8, state=_NEW, **_SYNC),
]


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        (_line("result", 1, 6, serial=12, number=4, result=[12, 21, 6, 5]), "another turn"),
        (_line("result", 1, 6, serial=12, number=4, result=[12, 21, 6, 6]), "nobody gave"),
        (_line("result", 1, 6, serial=12, number=1, result=[12, 0, 6, 0]), "do not rise"),
        (_line("result", 2, 5, serial=22, number=2, result=[11, 22, 5, 5]), "two outcomes"),
        (_line("result", 2, 5, serial=22, **_SUM), "wrong answer"),
        (_line("other", 2, 5, serial=21, **_SUM), "wrong answer"),
        (_line("missed", 2, 5, counted=False), "told not"),
        (_line("missed", 3, 5, counted=True), "lacks it"),
        (_line("sync", 1, 7, state=_OLD, **_SYNC), "stale state"),
        (_line("sync", 2, 8, state=_OLD, **_SYNC), "two states"),
        (_line("sync", 1, 6, state={"after": 4}, **_SYNC), "nobody gave"),
    ],
)
def test_the_audit_of_named_turns_notices(line, complaint):
    assert named_audit.audit([_SO_FAR], [])["averages"] == 2
    with pytest.raises(AssertionError, match=complaint):
        named_audit.audit([_SO_FAR, [line]], [])


def _after(before, draws, marked=None):
    """The printed state of a step with these draws, one for each agent and 0 for the absent."""
    lanes = [d and loop_audit.lane_of(id, marked or before, d) for id, d in enumerate(draws, 1)]
    members = [id for id, draw in enumerate(draws, 1) if draw]
    state = loop_audit.next_state(before, before["version"] + 1, lanes, [sum(draws)], members)
    return loop_audit.shown(state)


def _yields(*states, since):
    times = enumerate(states, since)
    return [{"state": state, "asked_at": at, "got_at": at + 0.5} for at, state in times]


_START = loop_audit.shown(loop_audit.START)
_FIRST = _after(_START, [1, 2, 3, 4])
_SECOND = _after(_FIRST, [5, 6, 0, 0])
_THIRD = _after(_SECOND, [1, 1, 1, 1])


@pytest.mark.parametrize(
    ("states", "complaint"),
    [
        ([_after(_FIRST, [5, 7, 0, 0])], "two states"),
        ([_START], "starting state"),
        ([_SECOND, _SECOND], "do not rise"),
        ([_FIRST], "fell from version 2"),
        ([_after(_THIRD, [1, 1, 1, 1])], "nobody has yielded version 3"),
        ([_after(_SECOND, [1, 1, 1, 1], marked=_FIRST)], "from another state"),
        ([_THIRD | {"draws": [3]}], "cover other inputs"),
        ([_after(_SECOND, [1, 0, 0, 0])], "too few"),
        ([_after(_SECOND, [1, 1, 1, 0])], "part of a group"),
        ([_THIRD | {"members": [1, 2]}], "does not follow"),
        ([_THIRD | {"filler": _SECOND["filler"]}], "does not follow"),
    ],
)
def test_the_audit_of_loops_notices(states, complaint):
    def audit_with(*later):
        told = [_yields(_FIRST, _SECOND, since=0), _yields(*later, since=10)]
        return loop_audit.audit(told, needed=2, groups=[(1, 2), (3, 4)])

    assert audit_with(_SECOND, _THIRD)["steps"] == 3
    with pytest.raises(AssertionError, match=complaint):
        audit_with(*states)
