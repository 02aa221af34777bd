"""Four agents, of which three are enough. The fourth has a slow link with deep buffers.

Time is the simulator's. benchmarks/slow_member.py has the same cases on a real link.
"""

import hashlib
import itertools
import re
from types import SimpleNamespace

import numpy as np
import pytest

from ringavg.agent.core.hand_over import HandOver
from ringavg.protocol.machine import Context
from ringavg.protocol.messages import Chunk, Unopened
from ringavg.protocol.turns import checked_turn
from ringavg.transport.mqtt.topics import Topics
from simulator.plain import AgentSettings, Input, Privacy, RingSettings
from simulator.story import Member, Story
from simulator.world import SlowLink

SLOW, RATE, SIZE = 4, 250_000, 4_000_000
# What the link takes for one state, and what a program computes in each turn.
STATE_S, WORK_S = SIZE / RATE, 0.5


class Program(Member):
    """The manual's loop: a sync, some work and an average. Its state tells its version."""

    damages_a_chunk = False

    def __init__(self, story, id, size=SIZE, numbers=1, changes=True, timeout_s=None, privacy=None):
        super().__init__(story, id)
        self.size, self.numbers, self.changes, self.timeout_s = size, numbers, changes, timeout_s
        self.state, self.work_s = self.state_of(0), WORK_S
        # When each of its turns ended and whom it covered, and the errors of its calls.
        self.turns, self.errors = [], []
        self._call, self._running = None, self._run()
        self.start_agent(AgentSettings(privacy=privacy))
        story.after(1, self.step, self._resume, None)

    def state_of(self, version):
        # The period is a prime, so that a chunk in the wrong place cannot look right.
        return (f"{version * self.changes:1009}".encode() * (self.size // 1009 + 1))[: self.size]

    def receive(self, sender, payload, now):
        if self.damages_a_chunk and len(payload) > 100_000:
            self.damages_a_chunk, payload = False, payload[:-1] + b"x"
        super().receive(sender, payload, now)

    def react(self, output):
        if output.outcomes:
            self._call = None
            self.step(self._resume, self.outcomes.pop())

    def _resume(self, outcome, now):
        self._now = now
        if (wait_s := self._running.send(outcome)) is not None:
            self.world.after(wait_s, self.step, self._resume, None)

    def _expire(self, call, now):
        if call is self._call:
            self.adapter.expire(now)

    def _make(self, call, *arguments):
        self._call = object()
        call(*arguments, self._now)
        if self.timeout_s:
            self.world.after(self.timeout_s, self.step, self._expire, self._call)
        if (outcome := (yield None)).error:
            self.errors.append(str(outcome.error))
            return None
        return outcome

    def _run(self):
        turn = 1
        while True:
            if synced := (yield from self._make(self.adapter.sync, self.state, turn)):
                turn, self.state = synced.turn, synced.result
                version = int(self.state[:1009])
                assert self.state == self.state_of(version)
                yield self.work_s
                given = Input(np.ones(self.numbers), turn=turn)
                if averaged := (yield from self._make(self.adapter.call, given)):
                    self.state = self.state_of(version + 1)
                    self.turns.append((self.world.now, averaged.members))
            turn += 1


def ring(grace_s, rate=RATE, ways=("uplinks", "downlinks"), ids=(1, 2, 3, 4), **program):
    story = Story()
    for links in ways:
        getattr(story, links)[SLOW] = SlowLink(rate)
    story.coordinator(RingSettings(4, min_agents=3, grace_s=grace_s))
    return story, {id: Program(story, id, **program) for id in ids}


def ring_with_newcomer(grace_s, timeout_s, others_s=None, **program):
    """The newcomer comes once the others have had a turn. They wait a timeout for it first."""
    story, agents = ring(grace_s, ids=(1, 2, 3), timeout_s=others_s, **program)
    assert story.run(lambda: agents[1].turns, 40)
    agents[SLOW] = Program(story, SLOW, timeout_s=timeout_s, **program)
    agents[SLOW].state = b"N"
    return story, agents


def lengths(agent, since=0):
    ends = [end for end, _ in agent.turns if end >= since]
    return [after - before for before, after in itertools.pairwise(ends)]


def lost_s(agent, since):
    """How much longer its turns have taken than their work, which the links round up."""
    return sum(length - WORK_S for length in lengths(agent, since) if length > 1.1 * WORK_S)


def two_turns(grace_s, ways):
    story, agents = ring(grace_s, ways=ways, size=2000, numbers=SIZE // 16)
    assert story.run(lambda: len(agents[1].turns) == 2, 100)
    return story.now, [members for _, members in agents[1].turns]


@pytest.mark.parametrize("ways", [("uplinks", "downlinks"), ("uplinks",)])
def test_an_agent_whose_bytes_flow_counts_and_a_grace_costs_nothing(ways):
    usual_s, _ = two_turns(None, ways)
    for grace_s in (0.1, 10):
        took_s, members = two_turns(grace_s, ways)
        assert members == ["1-4"] * 2 and took_s < 1.02 * usual_s


def test_a_link_that_needs_many_heartbeats_for_one_chunk_misses_only_its_first_turn():
    story, agents = ring(10, rate=20_000, size=2000, numbers=20_000)
    assert story.run(lambda: len(agents[SLOW].turns) == 3, 100)
    assert len(agents[SLOW].errors) == 1


def test_a_link_too_slow_for_the_timeouts_does_not_fail_every_turn():
    story, agents = ring(1, size=2000, numbers=SIZE // 8, timeout_s=20)
    assert story.run(lambda: len(agents[1].turns) == 4, 60)
    assert len(agents[1].errors) == 1


@pytest.mark.parametrize("after_s", [2, 5, 8])
def test_a_partner_of_the_slow_agent_is_missed_within_four_heartbeats(after_s):
    """Its last chunks are still on their way to the slow agent, which must not speak for it."""
    story, agents = ring(1, size=2000, numbers=SIZE // 8)
    story.wait(2 + after_s)
    partner = agents[SLOW].sent["report"]["links"]["waiting_for"]
    agents[partner].kill()
    other, epoch = agents[2], agents[2].heard["welcome"]["term"]
    assert story.run(lambda: other.heard["state"].get("term", 0) > epoch, story.now + 4.1)


def test_the_slow_agent_is_missed_in_three_heartbeats_after_its_last_byte():
    story, agents = ring(1, size=2000, numbers=SIZE // 8)
    story.wait(10)
    agents[SLOW].kill()
    drained_at = story.now + story.uplinks[SLOW].delay_s(b"", story.now)
    assert story.run(lambda: agents[1].turns, drained_at + 3.2)
    assert agents[1].turns[0][1] == "1-3"


@pytest.mark.parametrize("grace_s", [1, 10])
def test_nobody_waits_a_grace_for_a_dead_agent(grace_s):
    story, agents = ring(grace_s, ways=(), size=2000)
    assert story.run(lambda: agents[1].turns, 5)
    agents[SLOW].kill()
    died_at = story.now
    story.wait(10)
    assert lost_s(agents[1], died_at - 0.1) < 3.1
    assert len(later := lengths(agents[1], died_at + 3.1)) > 10 and max(later) < 1.1 * WORK_S


@pytest.mark.parametrize("grace_s", [None, 1])
@pytest.mark.parametrize("others_s", [None, 6])
def test_a_state_that_stays_comes_in_several_syncs(grace_s, others_s):
    story, agents = ring_with_newcomer(grace_s, 6, others_s=others_s, changes=False)
    assert story.run(lambda: agents[SLOW].turns, story.now + 1.5 * STATE_S)
    assert story.downlinks[SLOW].carried_bytes < 1.1 * SIZE
    assert re.search(r"needs about 1[5-8] s.* 3\d% has come", agents[SLOW].errors[0])


def test_a_state_that_changes_is_given_up_and_the_error_says_what_it_needs():
    story, agents = ring_with_newcomer(0.1, 2, size=SIZE // 2)
    came_at = story.now
    story.wait(15)
    assert lost_s(agents[1], came_at) < 2 * (2 + 0.2)
    assert re.search(
        r"needs about (7\.[6-9]|8(\.\d)?) s.*do not wait for this agent", agents[SLOW].errors[-1]
    )


def test_a_state_of_which_no_chunk_comes_in_time_is_given_up_too():
    story, agents = ring_with_newcomer(0.05, 0.3, size=200_000)
    story.wait(15)
    assert lost_s(agents[1], story.now - 10) < 1
    assert "needs more than" in "".join(agents[SLOW].errors)


def given_up(size=1_000_000):
    story, agents = ring_with_newcomer(0.1, 2, size=size)
    assert story.run(lambda: "do not wait" in "".join(agents[SLOW].errors), story.now + 20)
    assert not agents[SLOW].turns
    return story, agents


def test_an_agent_that_has_given_up_is_back_once_its_link_is_quick():
    story, agents = given_up()
    del story.uplinks[SLOW], story.downlinks[SLOW]
    assert story.run(lambda: agents[SLOW].turns, story.now + 45)


def test_an_agent_that_has_given_up_gets_the_state_once_the_others_need_it():
    story, agents = given_up()
    wait_s = float(re.search(r"this agent for (\S+) s", agents[SLOW].errors[-1])[1])
    due_at, turns = story.now + wait_s, len(agents[3].turns)
    assert story.run(lambda: len(agents[3].turns) > turns, due_at)
    agents[3].kill()
    assert story.run(lambda: agents[SLOW].turns, due_at)
    assert agents[SLOW].turns[0][1] == "1-2,4"


def test_an_agent_that_has_given_up_gets_the_state_once_the_others_need_its_group():
    story, program = Story(), {"size": 1_000_000, "privacy": Privacy(min_agents=4, group_size=2)}
    story.uplinks[SLOW], story.downlinks[SLOW] = SlowLink(RATE), SlowLink(RATE)
    story.coordinator(RingSettings(6, min_agents=4, grace_s=0.1))
    agents = {id: Program(story, id, **program) for id in (1, 2, 3, 5, 6)}
    assert story.run(lambda: agents[1].turns, 40)
    slow = Program(story, SLOW, timeout_s=2, **program)
    slow.state = b"N"
    sits_out_for_long = re.compile(r"do not wait for this agent for ([3-9]\d|\d{3}) s")
    assert story.run(lambda: slow.errors and sits_out_for_long.search(slow.errors[-1]), 90)
    agents[6].kill()
    assert story.run(lambda: slow.turns, story.now + 15)
    assert slow.turns[0][1] == "1-4"


def test_a_late_chunk_does_not_move_the_place_from_which_a_partner_resumes():
    """On direct links, the former partner's chunks may still come while another is asked."""
    state, turn = bytes(range(250)) * 160, checked_turn(1, False)
    digest, rules = hashlib.sha256(state).digest(), SimpleNamespace(chunk_bytes=10_000, beat_s=1)
    hand_over = HandOver(Context(SLOW, "a" * 16, Topics("ring"), 0.0))

    def comes_late(position):
        where = {"epoch": "first", "number": 1, "exchange": 3, "position": position}
        data = state[position * 10_000 :][:10_000]
        hand_over.keep_late(SimpleNamespace(**where, total_bytes=len(state), data=data))

    hand_over.begin(digest, len(state), turn, rules, ("first", 1, 3))
    hand_over.cut()
    comes_late(0)
    assert hand_over.resume_at(digest) == 10_000
    comes_late(1)
    hand_over.begin(digest, len(state), turn, rules, ("second", 1, 3))
    room = hand_over.room(30_000)
    room[:] = state[10_000:]
    hand_over.note_progress(30_000)
    assert hand_over.finish(room) == state


def test_a_damaged_repeat_of_a_late_chunk_is_not_opened_over_the_sound_one():
    state, turn = bytes(range(250)) * 80, checked_turn(1, False)
    digest, rules = hashlib.sha256(state).digest(), SimpleNamespace(chunk_bytes=10_000, beat_s=1)
    hand_over = HandOver(Context(SLOW, "a" * 16, Topics("ring"), 0.0))
    hand_over.begin(digest, len(state), turn, rules, ("first", 1, 3))
    hand_over.cut()
    for data in (state[:10_000], Unopened(10_000, lambda room: False)):
        hand_over.keep_late(chunk := Chunk("first", 1, 3, b"", len(state), 0, 0, data))
    # A repeat of the sync would give this chunk to the receiver, whose room is the hand-over's.
    assert chunk.data == b""
    assert hand_over.resume_at(digest) == 10_000


def test_a_grace_does_not_buy_a_hand_over_in_every_turn():
    """With no grace, a turn would wait 2 s for the slow agent, and hand nothing over."""
    story, agents = ring(0.5, size=1_000_000)
    agents[SLOW].work_s = 2
    assert story.run(lambda: len(agents[1].turns) == 20, 20 * 2)


def test_a_state_that_was_damaged_in_an_earlier_sync_is_fetched_again():
    story, agents = ring_with_newcomer(1, 2, size=SIZE // 4, changes=False)
    slow = agents[SLOW]
    slow.damages_a_chunk = True
    assert story.run(lambda: slow.turns, story.now + 15)
    assert "agent 4 got a damaged state" in "".join(slow.errors)
