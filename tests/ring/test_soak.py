"""A short soak, and proof that its audit can fail."""

import pytest

from soak.audit import audit
from soak.run import Soak


@pytest.mark.slow
@pytest.mark.parametrize(("fast", "private"), [(False, False), (True, False), (True, True)])
async def test_a_short_soak(ringavg, tmp_path, fast, private):
    totals = await Soak(ringavg, tmp_path, 1, fast, private).run(seconds=15)
    assert totals["averages"] > 2 and any("kills" in what for what in totals)


@pytest.mark.parametrize(
    ("number", "result", "complaint"),
    [(1, [11, 22], "two outcomes"), (2, [11, 22], "counts twice"), (2, [12, 23], "lacks it")],
)
def test_the_audit_notices(number, result, complaint):
    first = {"id": 1, "serial": 11, "number": 1, "result": [11, 21], "members": [1, 2]}
    assert audit([[first]], [])["averages"] == 1
    second = first | {"id": 2, "serial": 22, "number": number, "result": result}
    with pytest.raises(AssertionError, match=complaint):
        audit([[first], [second]], [])
