"""The model at a small bound: 3 agents, 2 averages and 3 coordinator lives, unless stated."""

import pytest

from model.spin import COUNTS_ONCE, NEVER_DONE, ONE_OUTCOME, OWNER_LEARNS, search
from support import program

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _tools():
    program("spin")
    program("gcc")


@pytest.mark.parametrize(
    "bound", [{"K": 2, "CANCELS": 0}, {"K": 2, "AVERAGES": 1}, {"K": 3, "RESTARTS": 1}], ids=str
)
def test_every_property_holds(bound):
    assert search(TERMS=3, **bound).holds


def test_the_third_coordinator_can_commit_the_second_average():
    assert not search(TERMS=3, CANCELS=0, CHECK=NEVER_DONE).holds


@pytest.mark.parametrize(
    ("check", "lives"), [(COUNTS_ONCE, 2), (OWNER_LEARNS, 2), (ONE_OUTCOME, 3)]
)
def test_the_released_rules_fail_after_just_so_many_coordinators(check, lives):
    released = {"RELEASED": 1, "TERMS": 3, "CANCELS": 0, "CHECK": check}
    assert search(LIVES=lives - 1, **released).holds
    assert not search(LIVES=lives, **released).holds


def test_the_released_rules_count_the_repeat_of_a_cancelled_call_twice():
    assert not search(RELEASED=1, K=3, LIVES=1, TERMS=1, CHECK=COUNTS_ONCE).holds


def test_a_minority_can_give_a_number_two_outcomes():
    assert not search(K=1, TERMS=2, CANCELS=0, CHECK=ONE_OUTCOME).holds
