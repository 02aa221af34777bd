"""One agent's odd value or stale setting must spoil nobody's result."""

import numpy as np
import pandas as pd
import pytest

from ringavg import Agent, Coordinator, MissedError, RefusedError
from support.rings import agents_of, library_ring, together

USUAL = pd.Series([1.0, 2.0], index=["a", "b"])


@pytest.mark.parametrize(
    ("odd", "field"),
    [
        (pd.Series([1.0, 2.0], index=["a", "c"]), "labels"),
        (pd.Series([1.0, np.inf], index=["a", "b"]), "infinities"),
        ({"a": 1.0, "b": 2.0}, "key"),
    ],
    ids=["labels", "an infinity", "another form"],
)
async def test_a_value_that_differs_from_a_majoritys_is_left_out(embedded, odd, field):
    async with library_ring(embedded.url, 5, min_agents=3) as agents:
        for turn in range(3):
            values = [USUAL * id for id in (1, 2, 3, 4)] + [odd]
            calls = (a.average(v, turn=turn) for a, v in zip(agents, values, strict=True))
            *means, error = await together(*calls)
            assert [mean.tolist() for mean in means] == [[2.5, 5]] * 4
            assert (type(error), error.field, error.counted) == (MissedError, field, False)
            assert "its value differs from that of agents 1, 2, 3, 4" in str(error)
        assert await together(*(agent.sum(1, turn=3) for agent in agents)) == [5] * 5


async def test_a_private_value_of_another_size_is_left_out_before_any_is_sent(embedded):
    def private(id):
        return {"private": True, "min_agents": 3, "group_size": 1}

    async with library_ring(embedded.url, 4, private, min_agents=3) as agents:
        *sums, error = await together(*(a.sum([1] * (1 + a.id // 4), turn=0) for a in agents))
    assert sums == [[3]] * 3 and "it has more or fewer numbers" in str(error)


async def test_the_coordinators_size_beats_that_of_a_folder_from_before_a_resize(
    embedded, monkeypatch
):
    monkeypatch.setenv("RINGAVG_SIZE", "4")
    async with Coordinator(5, broker=embedded.url), agents_of(embedded.url, 1, 2, 3, 4, 5) as ring:
        assert await together(*(agent.sum(100 / agent.ring_size) for agent in ring)) == [100] * 5


@pytest.mark.slow
async def test_a_share_of_a_stale_size_is_never_summed(embedded, monkeypatch):
    """The agent starts before its coordinator, so its program can only read the variable."""
    monkeypatch.setenv("RINGAVG_SIZE", "4")
    async with Agent(1, broker=embedded.url) as agent:
        call = agent.sum(100 / agent.ring_size)
        async with Coordinator(1, broker=embedded.url):
            with pytest.raises(RefusedError, match="has read a ring_size of 4 from RINGAVG_SIZE"):
                await call
