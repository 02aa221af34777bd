"""Races that random seeds rarely reach, each told once on the simulator's network and clock."""

import itertools

import pytest

from ringavg.agent import AgentLeftError, AgentLostError
from ringavg.coordinator.core.config import RingConfig
from ringavg.protocol.addresses import ALL, COORDINATOR
from simulator.story import Member, Story


def test_a_verdict_is_not_presumed_from_an_epoch_that_was_started_over():
    story = Story(4, min_agents=2, barrier="final")
    story.dead_links |= {(4, 1), (1, 4)}
    one, two, three, four = story.calling(1, 2, 3, 4)
    story.wait(2)
    assert three.machine.standing.final and not one.machine.standing.final
    three.frozen = True
    story.restart_coordinator()
    story.wait(33)
    three.thaw()
    story.wait(1)
    four.kill()
    four = story.agents(4)[0].call(10)
    story.wait(3)
    story.dead_links.clear()
    story.wait(2)
    assert [agent.results for agent in (one, two, three, four)] == [[(1, 4)]] * 4


def test_an_agent_cut_off_at_the_last_barrier_gets_its_result_when_it_returns():
    story = Story(3, min_agents=2)
    story.dead_links.add((COORDINATOR, ALL))
    one, two, three = story.agents(1, 2, 3)
    story.wait(1)
    for agent in (one, two, three):
        agent.call(agent.address)
    story.run(lambda: three.machine.standing.final, story.now + 5)
    three.sleep()
    story.wait(35)
    one.call(0)
    two.call(1)
    story.wait(2)
    three.wake()
    story.wait(2)
    assert (one.results, three.results) == ([(1, 2), (2, 0.5)], [(1, 2)])


def test_a_reduced_ring_resumes_promptly_under_a_new_coordinator():
    story = Story(3, min_agents=2)
    agents = story.calling(1, 2)
    story.wait(32)
    story.restart_coordinator()
    for agent in agents:
        agent.call(5)
    story.wait(2)
    assert [agent.results for agent in agents] == [[(1, 1.5), (2, 5)]] * 2


@pytest.mark.parametrize("timeout_s", [0.5, 2])
def test_agents_take_the_faster_beat_of_a_new_coordinator_before_its_ring_forms(timeout_s):
    story = Story(2)
    agents = story.calling(1, 2)
    story.wait(1)
    story.rules = RingConfig(3, timeout_s=timeout_s, join_timeout_s=300)
    story.restart_coordinator()
    story.wait(5)
    for _ in range(200):
        story.wait(0.05)
        status = story.coordinator.machine.status
        assert (status.joined, status.silent, status.waiting_for) == ("1-2", "", "3")
    agents = [agent.call(6) for agent in agents] + story.calling(3)
    story.wait(1)
    assert [agent.results[-1] for agent in agents] == [(2, 5)] * 3


def test_a_newcomer_that_was_interrupted_does_not_spoil_a_later_finish():
    story = Story(3, min_agents=2)
    story.dead_links.add((1, 2))
    agents = story.calling(1, 2)
    story.wait(33)
    (newcomer,) = story.calling(3)
    story.wait(1)
    newcomer.leave("it was interrupted")
    story.dead_links.clear()
    for agent in agents:
        story.wait(3)
        agent.leave()
    story.wait(3)
    assert story.coordinator.machine.is_done and story.coordinator.machine.error is None
    assert [(agent.results, agent.machine.error) for agent in agents] == [([(1, 1.5)], None)] * 2


def test_an_agent_in_a_crash_loop_does_not_keep_the_ring_from_forming():
    story = Story(4, min_agents=2, forever=True)
    agents = story.calling(1, 2)
    for _ in range(4):
        (flaky,) = story.calling(3)
        story.wait(20)
        flaky.kill()
    assert all(agent.results for agent in agents)


def test_forever_forgets_agents_that_were_interrupted_before_the_ring_formed():
    story = Story(3, forever=True)
    first = story.calling(1, 2)
    story.wait(1)
    for agent in first:
        agent.leave("it was interrupted")
    story.wait(5)
    second = story.calling(3)
    story.wait(1)
    second += story.calling(1, 2)
    story.wait(1)
    assert [agent.results for agent in second] == [[(1, 2)]] * 3


def test_forever_lets_the_next_batch_overlap_the_last():
    story = Story(3, forever=True)
    first = story.calling(1, 2, 3)
    second = []
    for agent in first:
        story.wait(1)
        agent.leave()
        story.wait(1)
        second += story.calling(agent.address)
    story.wait(1)
    assert [agent.results for agent in second] == [[(2, 2)]] * 3


def test_idle_survivors_learn_of_an_agent_that_was_lost_with_the_coordinator():
    story = Story(3)
    agents = story.calling(1, 2, 3)
    story.wait(1)
    agents.pop().kill()
    story.restart_coordinator()
    story.wait(35)
    errors = [member.machine.error for member in (*agents, story.coordinator)]
    assert {(type(error), error.agent) for error in errors} == {(AgentLostError, 3)}


def test_an_agent_that_leaves_in_good_order_fails_only_the_next_average():
    story = Story(2)
    one, two = story.calling(1, 2)
    story.wait(1)
    two.leave()
    story.wait(100)
    assert one.machine.error is None
    one.call(1)
    story.wait(0.2)
    assert type(one.machine.error) is AgentLeftError


@pytest.mark.parametrize("barrier", ["round", "final"])
def test_a_frozen_coordinator_gives_way_to_its_successor(barrier):
    story = Story(3, barrier=barrier)
    agents = story.calling(1, 2, 3)
    story.run(lambda: agents[0].machine.standing.final, 5)
    old = story.coordinator
    old.frozen = True
    new = Member(story, COORDINATOR)
    story.wait(3)
    old.thaw()
    story.wait(3)
    assert "already has a coordinator" in str(old.machine.error) and new.machine.error is None
    assert [agent.results for agent in agents] == [[(1, 2)]] * 3


def test_a_link_that_loses_the_requests_for_the_rest_of_an_estimate_is_named():
    story = Story(2, max_message_bytes=4096)
    one, two = story.agents(1, 2)
    story.wait(1)
    one.call([1] * 40)
    story.wait(1)
    story.dead_links.add((1, 2))
    two.call([2.0**-1000, 2.0**1000] * 20)
    story.wait(40)
    assert "ringavg/lab/from/1/to/2" in str(one.machine.error)


def test_a_slow_input_is_waited_for_quietly():
    story = Story(4)
    agents = story.calling(1, 2, 3) + story.agents(4)
    story.wait(10)
    before = story.sent
    story.wait(600)
    assert (story.sent - before) / 600 < 15, "more than three messages a second for each process"
    agents[3].call(6)
    story.wait(0.1)
    assert [agent.results for agent in agents] == [[(1, 3)]] * 4


def test_a_waiting_agent_wakes_at_every_other_tick_and_keeps_its_beat():
    story = Story(2)
    first, _ = story.calling(1, 2)
    story.wait(10)
    ticks, beats, tick = [], [], first.machine.tick
    first.machine.tick = lambda *arguments: ticks.append(tick(*arguments))
    story.on_publish = lambda to, payload, _: (
        first.machine.incarnation.encode() in payload and beats.append(story.now)
    )
    story.wait(100)
    # On a ring of two, a tick is 0.054 s and a beat is 1 s.
    assert len(ticks) < 0.6 * 100 / 0.054
    assert len(beats) >= 97 and max(b - a for a, b in itertools.pairwise(beats)) < 1.03


def test_an_average_is_timed_from_the_last_call_until_all_have_finished():
    """On a grid the last to call finds every estimate waiting, and itself takes no time."""
    story = Story(4, topology="grid", barrier="final")
    *early, last = story.agents(1, 2, 3, 4)
    for agent in early:
        agent.call(1)
    story.wait(20)
    last.call(1)
    story.wait(1)
    (result,) = story.coordinator.machine.ring.results
    # Two hops of at least half a millisecond lie between the last call and the last result.
    assert 0.0005 < result.seconds < 0.01 and result.time == pytest.approx(20, abs=0.01)
