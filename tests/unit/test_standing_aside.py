"""An agent whose reading is too old, on the simulator's network and clock."""

import pytest

from ringavg.protocol.wire import decode
from simulator.story import Story

DAY_S = 1_000  # Longer than every timeout together.


def served(story, *agents):
    assert story.run(lambda: not any(agent.open_call for agent in agents), story.now + 0.5)
    return [agent.results[-1] for agent in agents]


def beat(story):
    """The status in the next heartbeat."""
    heard = []
    story.on_publish = lambda to, payload, _: to == -1 and heard.append(decode(payload).status)
    story.run(lambda: any(heard), story.now + 5)
    return next(filter(None, heard))


@pytest.fixture(params=["round", "final"])
def ring(request):
    story = Story(3, min_agents=2, barrier=request.param)
    agents = story.calling(1, 2, 3)
    assert served(story, *agents) == [(1, 2.0)] * 3
    return story, *agents


def test_the_rest_go_on_at_once_and_it_is_back_with_its_next_reading(ring):
    story, one, two, three = ring
    three.stand_aside()
    assert served(story, one.call(10), two.call(20)) == [(2, 15.0)] * 2
    story.wait(DAY_S)
    assert (beat(story).stale, beat(story).joined, three.machine.error) == ("3", "1-3", None)
    three.read(60)
    story.wait(0.1)
    assert served(story, three.call(60), one.call(10), two.call(20)) == [(3, 30.0)] * 3
    assert beat(story).stale == ""


def test_too_few_wait_and_say_so_and_then_average_their_latest_readings(ring):
    story, one, two, three = ring
    one.call(-1000)
    two.stand_aside()
    three.stand_aside()
    story.wait(DAY_S)
    assert [member.machine.error for member in (one, two, three, story.coordinator)] == [None] * 4
    line = "average 2: waiting for a fresh reading at agents 2, 3"
    assert line in one.log and line in story.coordinator.log
    one.read(10)
    two.read(20)
    assert served(story, two.call(20), one) == [(2, 15.0)] * 2


def test_an_input_that_went_stale_in_a_waiting_call_is_in_no_average(ring):
    story, one, two, three = ring
    one.call(-1000)
    story.wait(5)
    one.stand_aside()
    assert served(story, two.call(20), three.call(30)) == [(2, 25.0)] * 2
    one.read(10)
    story.wait(0.1)
    assert served(story, one, two.call(20), three.call(30)) == [(3, 20.0)] * 3


def test_a_return_is_noticed_even_if_the_word_of_standing_aside_was_lost(ring):
    story, one, two, three = ring
    story.cut_off.add(three)
    three.stand_aside()
    three.read(60)
    story.cut_off.remove(three)
    one.call(10), two.call(20), three.call(60)
    story.wait(2)
    assert served(story, one, two, three) == [(2, 30.0)] * 3


def test_heartbeats_tell_the_age_of_a_reading_and_how_long_an_agent_has_been_gone(ring):
    story, one, _, three = ring
    one.read(5, age_s=100)
    three.kill()
    story.wait(60)
    notes = {note.id: note for note in beat(story).notes}
    assert notes.keys() == {1, 3}
    assert notes[1].age_s == pytest.approx(161, abs=2)
    assert notes[3].heard_s == pytest.approx(61, abs=2)
