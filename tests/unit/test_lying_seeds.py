"""The lying coordinators of tests/lying_hub. `python -m lying_hub --show SEED` replays one."""

from collections import Counter

import pytest
from lying_hub.algebra import known_sums
from lying_hub.oracle import Oracle
from lying_hub.world import World

from simulator.adapters import AgentAdapter


def test_no_lying_coordinator_learns_more_than_the_manual_admits():
    counts = Counter()
    for seed in [*range(150), 1784]:
        oracle = World(seed).play()
        assert not oracle.complaints, f"seed {seed}"
        counts += oracle.counts
    for kind in ("totals", "second sets", "admitted exposures", "counted results", "named results"):
        assert counts[kind], f"the hub never got as far as {kind}"


def is_caught(rule):
    complaints = (line for seed in range(150) for line in World(seed).play().complaints)
    return any(line.startswith(rule) for line in complaints)


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("exposed", lambda send, log: (send._replace(masks=[]), log)),
        ("too few", lambda send, log: (send._replace(members=send.members[:2]), log)),
        ("two averages", lambda send, log: (send._replace(number=send.term), log)),
        (
            "too many sets",
            lambda send, log: (send._replace(members=(*send.members, -send.term)), log),
        ),
        ("no warning", lambda send, log: (send, [])),
    ],
)
def test_the_oracle_objects_if_it_is_shown_a_send_that_breaks_a_rule(rule, change, monkeypatch):
    real = Oracle.note_send
    monkeypatch.setattr(Oracle, "note_send", lambda oracle, *sent: real(oracle, *change(*sent)))
    assert is_caught(rule)


def test_the_oracle_catches_a_wrong_result(monkeypatch):
    real = AgentAdapter.output

    def output(adapter):
        true = real(adapter)
        wrong = [o if o.error else o._replace(result=o.result + 1) for o in true.outcomes]
        return true._replace(outcomes=wrong)

    monkeypatch.setattr(AgentAdapter, "output", output)
    assert is_caught("wrong result")


def test_elimination_finds_what_follows_and_nothing_else():
    def known(*rows):
        return known_sums(rows, is_hidden=str.isupper)

    assert known({"a": 1, "M": 1}, {"b": 1, "N": -1}) == []
    assert known({"a": 1, "M": 1}, {"b": 1, "M": -1}) == [{"a": 1, "b": 1}]
    pairs = [{"a": 1, "b": 1}, {"b": 1, "c": 1}, {"a": 1, "c": 1}]
    assert all(len(row) == 2 for row in known(*pairs[:2]))
    assert sorted(map(list, known(*pairs))) == [["a"], ["b"], ["c"]]
