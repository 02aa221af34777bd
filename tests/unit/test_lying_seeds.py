"""The lying coordinators of tests/lying_hub. `python -m lying_hub --show SEED` replays one."""

from collections import Counter

import pytest
from lying_hub.algebra import known_sums
from lying_hub.mutations import MUTATIONS, killer_of
from lying_hub.world import World


def test_no_lying_coordinator_learns_more_than_the_manual_admits():
    counts = Counter()
    for seed in range(150):
        oracle = World(seed).play()
        assert not oracle.complaints, f"seed {seed}"
        counts += oracle.counts
    for kind in ("totals", "second sets", "admitted exposures", "counted results", "named results"):
        assert counts[kind], f"the hub never got as far as {kind}"


@pytest.mark.parametrize("name", MUTATIONS)
def test_the_oracle_catches_each_missing_rule(name):
    assert killer_of(name, range(2000)) is not None


def test_elimination_finds_what_follows_and_nothing_else():
    def known(*rows):
        return known_sums(rows, is_hidden=str.isupper)

    assert known({"a": 1, "M": 1}, {"b": 1, "N": -1}) == []
    assert known({"a": 1, "M": 1}, {"b": 1, "M": -1}) == [{"a": 1, "b": 1}]
    pairs = [{"a": 1, "b": 1}, {"b": 1, "c": 1}, {"a": 1, "c": 1}]
    assert all(len(row) == 2 for row in known(*pairs[:2]))
    assert sorted(map(list, known(*pairs))) == [["a"], ["b"], ["c"]]
