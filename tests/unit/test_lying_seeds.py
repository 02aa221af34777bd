"""The lying coordinators of tests/lying_hub. `python -m lying_hub --show SEED` replays one."""

from collections import Counter

import pytest
from lying_hub.algebra import known_sums
from lying_hub.mutations import MUTATIONS
from lying_hub.oracle import Oracle
from lying_hub.world import World


def test_no_lying_coordinator_learns_more_than_the_manual_admits():
    """The stored seeds are histories in which some rule alone stands between it and an input."""
    counts = Counter()
    for seed in {*range(50), *(mutation.seed for mutation in MUTATIONS.values())}:
        oracle = World(seed).play()
        assert not oracle.complaints, f"seed {seed}"
        counts += oracle.counts
    kinds = ["second sets", "histories with several sets", "changes of ring"]
    for kind in (*kinds, "counted results", "named results"):
        assert counts[kind], f"the hub never got as far as {kind}"


def is_caught(rule, group_size=None):
    complaints = (line for seed in range(150) for line in World(seed, group_size).play().complaints)
    return any(line.startswith(rule) for line in complaints)


def test_with_a_group_size_of_one_a_steady_input_is_isolated():
    assert is_caught("isolated", group_size=1)


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("exposed", lambda send: send._replace(masks=[])),
        ("part of a total", lambda send: send._replace(masks=[])),
        ("too few", lambda send: send._replace(members=send.members[:2])),
        ("two averages", lambda send: send._replace(number=send.term)),
        ("two sets", lambda send: send._replace(members=(*send.members, -send.term))),
        ("second input", lambda send: send._replace(number=1)),
    ],
)
def test_the_oracle_objects_if_it_is_shown_a_send_that_breaks_a_rule(rule, change, monkeypatch):
    real = Oracle.note_send
    monkeypatch.setattr(Oracle, "note_send", lambda oracle, send: real(oracle, change(send)))
    assert is_caught(rule)


def test_the_oracle_catches_a_wrong_result(monkeypatch):
    real = Oracle.note_result
    monkeypatch.setattr(Oracle, "note_result", lambda oracle, call, x: real(oracle, call, x + 1))
    assert is_caught("wrong result")


def test_elimination_finds_what_follows_and_nothing_else():
    def known(*rows):
        return known_sums(rows, is_hidden=str.isupper)

    assert known({"a": 1, "M": 1}, {"b": 1, "N": -1}) == []
    assert known({"a": 1, "M": 1}, {"b": 1, "M": -1}) == [{"a": 1, "b": 1}]
    pairs = [{"a": 1, "b": 1}, {"b": 1, "c": 1}, {"a": 1, "c": 1}]
    assert all(len(row) == 2 for row in known(*pairs[:2]))
    assert sorted(map(list, known(*pairs))) == [["a"], ["b"], ["c"]]
