"""The models at small bounds. The top of each has the bounds that are not stated."""

import pytest

from model.spin import (
    COUNTS_ONCE,
    EARLIER_VOTERS,
    JOB_VOTERS,
    KEPT_VOTERS,
    MEMBER_LEARNS,
    NEVER_CUT,
    NEVER_DONE,
    ONE_OUTCOME,
    OWNER_LEARNS,
    TURNS,
    VOTERS_IN_PROPOSAL,
    WAIT_FOR_MEMBERS,
    Case,
    Property,
    Rule,
    lives,
    search,
)
from support import program

pytestmark = pytest.mark.slow

GROWS = lives((3, 2), (5, 3)) | {"TERMS": 3, "CANCELS": 0, "AVERAGES": 1}
SHRINKS = lives((3, 2), (3, 2), (1, 1)) | {"TERMS": 4, "CANCELS": 0, "AVERAGES": 1}
GROWS_AND_SHRINKS = lives((1, 1), (3, 2), (1, 1)) | {"TERMS": 4, "CANCELS": 0}

# Named turns. An eager average needs three turns to choose from, and a revived epoch three terms.
EAGER = {"TURNS": 3, "AVERAGES": 2, "TERMS": 2}
REVIVED = {"TURNS": 2, "AVERAGES": 1, "TERMS": 3}
SECOND_FAILS = {"TURNS": 2, "AVERAGES": 2, "TERMS": 2, "FAULTS": 2}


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


@pytest.mark.parametrize("bound", [GROWS, GROWS_AND_SHRINKS], ids=["grows", "grows and shrinks"])
def test_every_property_holds_when_a_coordinator_has_other_flags(bound):
    found = search(**bound)
    assert found.holds, found.story


@pytest.mark.parametrize(
    ("rule", "bound"),
    [
        pytest.param(JOB_VOTERS, GROWS, id="the job's voters"),
        pytest.param(EARLIER_VOTERS, GROWS_AND_SHRINKS, id="earlier voters"),
        pytest.param(VOTERS_IN_PROPOSAL, SHRINKS, id="voters in a proposal"),
        pytest.param(KEPT_VOTERS, GROWS_AND_SHRINKS, id="kept voters"),
    ],
)
def test_a_resize_gives_a_number_two_outcomes_without_each_rule(rule, bound):
    found = search(**bound, WITHOUT=rule, CHECK=ONE_OUTCOME)
    assert not found.holds
    assert "decides average" in found.story.splitlines()[-1]


def test_a_grown_ring_can_go_on_without_its_first_voters():
    assert not search(**GROWS_AND_SHRINKS, CHECK=NEVER_CUT).holds


def test_a_member_loses_a_turn_unawares_if_a_fault_does_not_wait_for_it():
    bound = lives((2, 2), (2, 2)) | {"TERMS": 3, "CHECK": MEMBER_LEARNS}
    assert search(**bound).holds
    assert not search(**bound, WITHOUT=WAIT_FOR_MEMBERS).holds


def test_a_bare_majority_does_not_survive_the_restart_of_an_agent_and_the_coordinator():
    """A limit of the design: the new process has forgotten the verdict, and yet it is counted."""
    found = search(K=2, RESTARTS=1, LIVES=2, TERMS=2, AVERAGES=1, CANCELS=0, CHECK=ONE_OUTCOME)
    assert not found.holds
    assert "restarts" in found.story


@pytest.mark.parametrize("bound", [EAGER, REVIVED, SECOND_FAILS], ids=str)
def test_every_property_of_named_turns_holds(bound):
    found = search(TURNS, is_small=bound is not REVIVED, **bound)
    assert found.holds, found.story


@pytest.mark.parametrize(
    ("rule", "check", "bound"),
    [
        (Rule.TURN_IN_CHUNKS, Property.ONE_TURN, EAGER),
        (Rule.ABOVE_NEWEST, Property.TURNS_RISE, EAGER),
        (Rule.ABOVE_NEWEST, Property.COUNTS_ONCE, EAGER),
        (Rule.ENTERED_FIRST, Property.NOT_COUNTED, REVIVED | {"TURNS": 1}),
        (Rule.UNSENT_FIRST, Property.NOT_COUNTED, EAGER),
        (Rule.KEPT_SENT, Property.NOT_COUNTED, REVIVED | {"TURNS": 1}),
        (Rule.CALL_OF_EPOCH, Property.COUNTED, REVIVED | {"TURNS": 1}),
        (Rule.UNKNOWN_FATES, Property.NOT_COUNTED, EAGER),
        (Rule.RECOVERY, Property.ONE_VERDICT, EAGER),
    ],
    ids=lambda value: getattr(value, "name", "bound"),
)
def test_named_turns_break_a_property_without_each_rule(rule, check, bound):
    assert not search(TURNS, is_small=True, WITHOUT=rule, CHECK=check, **bound).holds


@pytest.mark.parametrize(
    ("case", "bound"),
    [
        (Case.EAGER_GAP, EAGER),
        (Case.AHEAD, EAGER),
        (Case.REPEAT_RESULT, EAGER),
        (Case.OTHER_INPUT, EAGER),
        (Case.RESULT_GONE, REVIVED),
        (Case.CLOSED_BY_NOTICE, REVIVED),
        (Case.MISSED_VERDICT, SECOND_FAILS),
    ],
    ids=lambda value: getattr(value, "name", "bound"),
)
def test_the_model_of_named_turns_reaches_each_case(case, bound):
    assert not search(TURNS, is_small=True, SEEK=case, CHECK=0, **bound).holds
