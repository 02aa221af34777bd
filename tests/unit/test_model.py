"""The models at small bounds. The top of each has the bounds that are not stated."""

import pytest

from model.spin import (
    BALLOTS,
    BLANK_VOTES_NOT,
    EARLIER_VOTERS,
    FLEXIBLE_QUORUM,
    JOB_VOTERS,
    LOOPS,
    MEMBER_LEARNS,
    NEVER_CUT,
    NEVER_DONE,
    ONE_OUTCOME,
    TURNS,
    VOUCHING,
    WAIT_FOR_MEMBERS,
    Case,
    LoopRule,
    Property,
    Rule,
    lives,
    search,
)
from support import program

pytestmark = pytest.mark.slow

GROWS = lives((3, 2), (5, 3)) | {"TERMS": 3, "CANCELS": 0, "AVERAGES": 1}
GROWS_AND_SHRINKS = lives((1, 1), (3, 2), (1, 1)) | {"TERMS": 4, "CANCELS": 0}

# Named turns. An eager average needs three turns to choose from, and a revived epoch three terms.
EAGER = {"TURNS": 3, "AVERAGES": 2, "TERMS": 2}
REVIVED = {"TURNS": 2, "AVERAGES": 1, "TERMS": 3}
SECOND_FAILS = {"TURNS": 2, "AVERAGES": 2, "TERMS": 2, "FAULTS": 2}

# Loops and state folders: the least that can show a state replaced, or a turn committed twice.
THREE_SYNCS = {"AVERAGES": 3}
ONE_TURN = {"TURNS": 1, "AVERAGES": 2}
# `python -m model --loops` shows that each of these bounds holds with the rule.
FAILS_WITHOUT = {
    LoopRule.ACCEPT_FIRST: THREE_SYNCS,
    LoopRule.RESULT_ON_DISK: THREE_SYNCS | {"TERMS": 2},
    LoopRule.BALLOT_ON_DISK: ONE_TURN | {"JOBS": 1},
    LoopRule.PROPOSAL_ON_DISK: ONE_TURN | {"TERMS": 4},
    LoopRule.LATEST_WINS: {"AVERAGES": 4, "FOLDERS": 0},
    LoopRule.STEP_OF_KEPT: {"AVERAGES": 4, "TERMS": 2},
    LoopRule.HOLDER: THREE_SYNCS | {"TERMS": 2, "FOLDERS": 0},
    LoopRule.FLOOR_IN_WELCOME: THREE_SYNCS | {"FOLDERS": 0},
    LoopRule.FLOOR_IN_PROPOSAL: THREE_SYNCS | {"JOBS": 1},
    LoopRule.GAP: ONE_TURN | {"TERMS": 2},
    LoopRule.GAP_AFTER_GAP: ONE_TURN | {"TERMS": 4},
    LoopRule.EMPTY_VOTES_NOT: THREE_SYNCS | {"LOSSES": 1},
    LoopRule.FLEXIBLE_QUORUM: THREE_SYNCS | {"K": 1},
    LoopRule.FOUNDING_QUORUM: ONE_TURN | {"JOBS": 1, "K": 1},
    LoopRule.LATER_JOB: ONE_TURN | {"JOBS": 1},
    LoopRule.JOB_ON_DISK: ONE_TURN | {"JOBS": 1},
}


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
    ("rule", "bound"),
    [
        (FLEXIBLE_QUORUM, {"K": 1, "TERMS": 3, "CANCELS": 0, "LIVES": 2}),
        (FLEXIBLE_QUORUM, {"N": 4, "K": 2, "TERMS": 3, "CANCELS": 0, "LIVES": 2}),
        (BLANK_VOTES_NOT, {"K": 2, "TERMS": 2, "RESTARTS": 1}),
        (BLANK_VOTES_NOT, {"K": 3, "TERMS": 3, "RESTARTS": 2, "CANCELS": 0}),
        (BLANK_VOTES_NOT, {"N": 4, "K": 3, "TERMS": 2, "RESTARTS": 1}),
        (BALLOTS, {"K": 1, "TERMS": 3, "CANCELS": 0, "LIVES": 2, "OVERLAP": 1}),
        (VOUCHING, {"K": 2, "TERMS": 3, "CANCELS": 0, "RESTARTS": 1, "LIVES": 2, "OVERLAP": 1}),
    ],
    ids=str,
)
def test_one_outcome_survives_restarts_and_minorities_thanks_to_each_rule(rule, bound):
    found = search(AVERAGES=1, **bound)
    assert found.holds, found.story
    assert not search(is_small=True, AVERAGES=1, WITHOUT=rule, CHECK=ONE_OUTCOME, **bound).holds


@pytest.mark.parametrize("bound", [GROWS, GROWS_AND_SHRINKS], ids=["grows", "grows and shrinks"])
def test_every_property_holds_when_a_coordinator_has_other_flags(bound):
    found = search(**bound)
    assert found.holds, found.story


@pytest.mark.parametrize(
    ("rule", "bound"),
    [
        # New agents are blank, so that rule alone would keep these from a quorum.
        pytest.param(JOB_VOTERS | BLANK_VOTES_NOT, GROWS, id="the job's voters"),
        pytest.param(EARLIER_VOTERS, GROWS_AND_SHRINKS, id="earlier voters"),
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


@pytest.mark.parametrize("bound", [THREE_SYNCS, ONE_TURN | {"JOBS": 1, "RIVALS": 1}], ids=str)
def test_states_and_turns_outlast_any_restarts(bound):
    found = search(LOOPS, is_small=bound is not THREE_SYNCS, **bound)
    assert found.holds, found.story


@pytest.mark.parametrize("rule", LoopRule, ids=lambda rule: rule.name)
def test_a_state_is_lost_or_a_turn_committed_twice_without_each_rule(rule):
    is_small = rule is not LoopRule.FLOOR_IN_PROPOSAL
    found = search(LOOPS, is_small=is_small, WITHOUT=rule.value, **FAILS_WITHOUT[rule])
    assert not found.holds
    assert found.story.splitlines()[-1].startswith("coordinator commits")


def test_the_model_of_loops_yields_a_new_version_after_a_power_cut():
    found = search(LOOPS, is_small=True, TERMS=2, POWER_CUT=1)
    assert not found.holds
    assert found.story.count("restarts") == 3 and found.story.endswith("at version 2")
