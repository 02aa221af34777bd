"""A short soak, and proof that its audit can fail."""

import pytest

from soak import named_audit
from soak.audit import audit
from soak.mesh import MeshSoak
from soak.run import side_by_side

# The serials of step 0 in three processes.
_A, _B, _C = 10**7, 2 * 10**7, 3 * 10**7


@pytest.mark.slow
@pytest.mark.parametrize(
    "ways", [{}, {"fast": True, "private": True}, {"kind": MeshSoak}], ids=["plain", "fast", "mesh"]
)
async def test_a_short_soak(ringavg, tmp_path, ways):
    rings = await side_by_side(ringavg, tmp_path, 10, seed=1, **ways)
    for totals in rings.values():
        assert totals["averages"] > 2 and any("kills" in what for what in totals)
    assert rings["named"]["syncs"] > 2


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
