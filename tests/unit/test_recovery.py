"""Cancelled calls, timeouts and recovery, move by move on the simulator's network and clock."""

import re

import pytest

from ringavg import AlreadyCountedError, AverageError, RefusedError, WithdrawnError
from ringavg.agent import phases as agent_phases
from ringavg.coordinator import phases as coordinator_phases
from ringavg.protocol.addresses import ALL, COORDINATOR
from ringavg.protocol.history import MAX_SPANS
from simulator.story import Story
from support import ROOT


def formed(size, **rules):
    story = Story(size, **rules)
    agents = story.agents(*range(1, size + 1))
    story.wait(1)
    return story, agents


def sum_that_agent_3_sleeps_through():
    """Agents 1 and 2 hold 111 and wait for the verdict. The last estimate to agent 3 is lost."""
    story, agents = formed(3, min_agents=2)
    one, two, three = (agent.call(10**i, "sum") for i, agent in enumerate(agents))
    story.run(lambda: three.machine.standing.attempt.released == 3, story.now + 5)
    three.sleep()
    story.wait(1)
    assert [agent.machine.standing.final for agent in agents] == [True, True, False]
    story.restart_coordinator()
    return story, one, two, three


@pytest.mark.parametrize("later_coordinators", [0, 1])
def test_a_call_that_was_committed_in_its_absence_counts_once(later_coordinators):
    story, one, two, three = sum_that_agent_3_sleeps_through()
    story.wait(35)
    for agent in (one, two):
        agent.call(2, "sum")
    for _ in range(later_coordinators):
        story.wait(1)
        story.restart_coordinator()
    story.wait(5)
    three.wake()
    story.wait(5)
    ((number, error),) = three.results
    assert (number, type(error), error.result) == (1, AlreadyCountedError, None)
    for agent in (one, two, three):
        agent.call(3, "sum")
    story.wait(1)
    assert one.results == two.results == [(1, 111), (2, 4), (3, 9)]
    assert three.results[1:] == [(3, 9)]


def test_a_presumed_verdict_that_only_one_agent_heard_still_stands():
    story, one, two, three = sum_that_agent_3_sleeps_through()

    def deafen_two(receiver, payload, source):
        if source.address == COORDINATOR and b'"verdict"' in payload:
            story.cut_off.add(two)

    story.on_publish = deafen_two
    story.run(lambda: one.results, story.now + 40)
    story.on_publish = None
    assert (one.results, two.results) == ([(1, 111)], [])
    one.sleep()
    story.restart_coordinator()
    story.cut_off.remove(two)
    three.wake()
    story.wait(35)
    assert two.results == [(1, 111)]
    assert [type(error) for _, error in three.results] == [AlreadyCountedError]


def test_a_sleeper_gets_its_result_though_its_epoch_went_on_to_fail_the_next_average():
    story, agents = formed(3, min_agents=2)
    one, two, three = (agent.call(10**i, "sum") for i, agent in enumerate(agents))
    story.run(lambda: three.machine.standing.final, story.now + 5)
    three.sleep()
    story.wait(1)
    for agent in (one, two):
        agent.call(0).expire()
    story.wait(2)
    story.restart_coordinator()
    story.wait(35)
    three.wake()
    story.wait(5)
    assert one.results[0] == (1, 111) and type(one.results[1][1]) is WithdrawnError
    assert three.results == [(1, 111)]


def test_a_sleeper_from_an_earlier_job_cannot_slip_in_with_a_proposal():
    story, (*others, sleeper) = formed(4, min_agents=2)
    for _ in range(5):
        for agent in (*others, sleeper):
            agent.call(0)
        story.wait(1)
    sleeper.sleep()
    for process in (*others, story.coordinator):
        process.kill()
    story.restart_coordinator()
    story.dead_links.add((COORDINATOR, 4))
    one, two, three = story.calling(1, 2, 3)
    story.run(lambda: two.machine.standing.final and one.machine.standing.final, story.now + 40)
    story.restart_coordinator()
    story.run(lambda: story.coordinator.machine.ring.ledger.proposal, story.now + 40)
    three.sleep()
    story.dead_links.clear()
    sleeper.wake()
    story.wait(40)
    assert one.results == two.results == [(1, 2)]
    assert type(sleeper.machine.error) is RefusedError


def test_a_short_join_timeout_does_not_end_members_while_the_ring_regroups():
    story, (one, two, three, four) = formed(4, min_agents=2, join_timeout_s=10)
    three.kill()
    four.kill()
    one.call(1)
    two.call(2)
    story.join_timeout_s = 300
    story.calling(3)
    story.wait(35)
    assert one.results == two.results == [(1, 2)]


def test_a_call_that_was_not_counted_goes_into_the_next_average():
    story, (one, two, three) = formed(3, min_agents=2)
    three.call(100, "sum")
    story.wait(1)
    three.sleep()
    story.wait(31)
    for value in (1, 2):
        one.call(value, "sum")
        two.call(value, "sum")
        story.wait(1)
        if value == 1:
            three.wake()
            story.wait(2)
    assert (one.results, three.results) == ([(1, 2), (2, 104)], [(2, 104)])


def test_an_agent_away_for_longer_than_the_history_is_told_that_it_cannot_know():
    story, (one, two, three) = formed(3, min_agents=2)
    three.call(100)
    story.wait(1)
    three.sleep()
    story.wait(31)
    for _ in range(MAX_SPANS + 1):
        story.restart_coordinator()
        story.wait(3)
        one.call(1)
        two.call(1)
        story.wait(0.1)
    three.wake()
    story.wait(5)
    assert "may have been committed" in str(three.results[0][1])


def cancelled_at_the_last_barrier(tag=None, earlier_tag=None):
    story, (one, two) = formed(2)
    for agent in (one, two):
        agent.call(0, tag=earlier_tag)
    story.wait(1)
    one.call(1, tag=tag)
    two.call(3, tag=tag)
    story.run(lambda: one.machine.standing.final, story.now + 1)
    one.cancel()
    return story, one, two


@pytest.mark.parametrize("pause_s", [0, 1])
def test_a_tagged_repeat_returns_the_result_even_if_it_is_cancelled_again(pause_s):
    story, one, two = cancelled_at_the_last_barrier(tag="step 1")
    one.call(1, tag="step 1")
    one.cancel()
    story.wait(pause_s)
    one.call(1.5, tag="step 1")
    story.wait(1)
    one.call(10, tag="step 2")
    two.call(20, tag="step 2")
    story.wait(1)
    assert one.results == two.results == [(1, 0), (2, 2), (3, 15)]
    assert sum("a call with other numbers has the tag 'step 1'" in line for line in one.log) == 1


@pytest.mark.parametrize("tag", [None, "always the same"])
def test_a_repeat_that_no_tag_names_raises_with_the_result(tag):
    story, one, _ = cancelled_at_the_last_barrier(tag, earlier_tag=tag)
    one.call(1, tag=tag)
    story.wait(1)
    number, error = one.results[1]
    assert (number, type(error), error.result) == (2, AlreadyCountedError, 2)
    assert not isinstance(error, AverageError)


@pytest.mark.parametrize("tag", [None, "always the same"])
def test_a_program_may_move_on_after_cancelling(tag):
    story, one, two = cancelled_at_the_last_barrier(tag, earlier_tag=tag)
    one.call(10, tag=tag)
    story.wait(1)
    two.call(20, tag=tag)
    story.wait(1)
    assert (one.results, two.results) == ([(1, 0), (3, 15)], [(1, 0), (2, 2), (3, 15)])
    assert any("average 2 was committed after its call was cancelled" in line for line in one.log)


def test_a_timeout_holds_for_an_agent_that_has_finished_while_its_partner_sleeps():
    story, (one, two) = formed(2)
    two.call(3)
    story.wait(0.01)
    two.sleep()
    one.call(1)
    story.wait(1)
    assert one.machine.standing.final
    one.expire()
    story.wait(1)
    assert str(one.results[0][1]) == "average 1: timed out waiting for agent 2"
    two.wake()
    story.wait(2)
    assert repr(two.results) == repr(one.results)


def test_a_timeout_that_comes_after_the_commit_returns_the_result():
    story, (one, two) = formed(2)
    story.dead_links |= {(COORDINATOR, ALL), (COORDINATOR, 1)}
    one.call(1)
    two.call(3)
    story.wait(1)
    one.expire()
    story.wait(1)
    story.dead_links.clear()
    story.wait(2)
    assert one.results == two.results == [(1, 2)]


def test_a_timeout_is_not_raised_while_a_successor_could_still_commit():
    story, agents = formed(3, min_agents=2)
    one, two, three = (agent.call(agent.address) for agent in agents)
    story.run(lambda: three.machine.standing.attempt.released == 3, story.now + 5)
    story.dead_links |= {(1, 3), (2, 3)}
    story.wait(1)
    story.cut_off |= {one, two}
    three.expire()
    story.wait(2)
    assert three.machine.standing.ring_fault and not three.results
    three.sleep()
    story.restart_coordinator()
    story.cut_off -= {one, two}
    story.wait(35)
    three.wake()
    story.wait(5)
    assert one.results == two.results == [(1, 2)]
    assert type(three.results[0][1]) is AlreadyCountedError


def test_calls_that_timed_out_while_an_agent_was_left_out_fail_nobody_later():
    story, (one, two, three) = formed(3, min_agents=2)
    story.dead_links.add((3, COORDINATOR))
    three.sleep()
    story.wait(31)
    three.wake()
    story.wait(2)
    for _ in range(3):
        three.call(0).expire()
        one.call(1)
        two.call(1)
        story.wait(1)
    story.dead_links.clear()
    story.wait(3)
    for agent in (one, two, three):
        agent.call(4)
    story.wait(1)
    assert [type(error) for _, error in three.results[:3]] == [WithdrawnError] * 3
    assert one.results == [(1, 1), (2, 1), (3, 1), (4, 4)]


def test_every_change_of_phase_is_logged():
    story, (one,) = formed(1)
    one.leave()
    story.wait(1)

    def phases(member):
        return re.findall(r"-> (\w+)", "\n".join(member.log))

    assert phases(one) == ["JOINING", "JOINING", "MEMBER", "LEAVING", "GONE"]
    assert phases(story.coordinator) == ["PREPARING", "RUNNING", "ENDING", "ENDED"]


@pytest.mark.parametrize("machine", [agent_phases, coordinator_phases])
def test_the_manual_draws_just_the_transitions_of_the_table(machine):
    diagrams = re.findall(r"```mermaid\n(.*?)```", (ROOT / "docs" / "design.md").read_text(), re.S)
    (diagram,) = [text for text in diagrams if f"--> {next(iter(machine.Phase)).name}" in text]
    arrows = re.findall(r"(\w+) --> (\w+): (.*)", diagram)
    drawn = {(a, b, event) for a, b, events in arrows for event in events.split(" / ")}
    assert drawn == {
        (phase.name, after.name, event.value)
        for phase, moves in machine.TRANSITIONS.items()
        for event, after in moves.items()
        if after is not phase
    }
