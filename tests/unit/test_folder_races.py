"""Races between restarts, state folders and changes of job, told move by move to the machines."""

import itertools
import json
from collections import deque

import pytest

from ringavg import MissedError, RefusedError
from ringavg.agent.core import (
    AgentConfig,
    AgentMachine,
    LoopSync,
    Outcome,
    Sealer,
    SyncState,
    Write,
)
from ringavg.coordinator.core import CoordinatorMachine
from ringavg.coordinator.core.config import RingConfig
from ringavg.protocol.addresses import ALL, COORDINATOR
from ringavg.protocol.machine import Context, Failed
from ringavg.protocol.messages import Profile
from ringavg.protocol.turns import checked_turn
from ringavg.transport.mqtt.topics import Topics
from ringavg.values.contribution import contribution_of
from simulator.plain import Input

TIMEOUT_S = 6.0


class Process:
    def __init__(self, ring, address, build):
        self.ring, self.address = ring, address
        name = f"{next(ring.serials):016x}"
        self.machine = build(Context(address, name, Topics("ring"), ring.now))
        self.outcome = self.error = None
        self.is_cut_off = self.is_disk_stuck = False
        ring.processes.append(self)
        self.act("connected")

    def act(self, event, *arguments):
        getattr(self.machine, event)(*arguments, self.ring.now)
        output = self.machine.take_output()
        self.tick_at = output.tick_at
        if not self.is_cut_off:
            self.ring.messages.extend((self.address, *message) for message in output.messages)
        for event in output.events:
            if isinstance(event, Outcome):
                self.outcome = event
            elif isinstance(event, Failed):
                self.error = event.error
            elif isinstance(event, Write) and not self.is_disk_stuck:
                before = self.ring.folders.get(self.address, Write())
                self.ring.folders[self.address] = Write(event.saved, event.kept or before.kept)
                self.act("note_written", None)

    def call(self, given, turn):
        self.outcome = None
        self.act("submit", given, turn)

    def sum(self, value, turn):
        given = Input(value, exact=True, operation="sum").contribution
        self.call(contribution_of(*given, False), checked_turn(turn, True))

    def sync(self, stepped=None):
        """A loop's sync, after a step that has made the state `stepped`, or none."""
        self.call(
            LoopSync(SyncState(b"start"), stepped and SyncState(stepped)), checked_turn(0, False)
        )

    def reconnect(self):
        self.is_cut_off = False
        self.act("connected")


class Ring:
    """Messages arrive at once and in order, but for those that it `loses`."""

    def __init__(self):
        self.now, self.serials = 1.0, itertools.count(1)
        self.processes, self.folders, self.messages = [], {}, deque()
        self.loses = lambda receiver, message: False

    def coordinator(self, min_agents=2, forever=False, size=3):
        times = {"timeout_s": TIMEOUT_S, "join_timeout_s": 100, "grace_s": 0.1}
        config = RingConfig(size, min_agents=min_agents, forever=forever, **times)
        return Process(self, COORDINATOR, lambda c: CoordinatorMachine(c, config, lambda: self.now))

    def agents(self, *ids, has_folders=True):
        def build(context):
            found = self.folders.get(context.address, Write()) if has_folders else None
            config = AgentConfig(TIMEOUT_S, 100, Profile(), None, True, True)
            return AgentMachine(context, config, Sealer(), found)

        return [Process(self, id, build) for id in ids]

    def kill(self, *processes):
        self.processes = [process for process in self.processes if process not in processes]

    def _deliver(self, sender, receiver, payload):
        message = json.loads(payload) if payload.startswith(b"{") else {}
        for process in self.processes:
            is_for_it = process.address == receiver or (receiver == ALL and process.address)
            if is_for_it and not (process.is_cut_off or self.loses(process.address, message)):
                process.act("receive", sender, payload)

    def run(self, seconds, until=lambda: False):
        """Whether `until()` has come true."""
        end = self.now + seconds
        while not until() and self.now < end:
            if self.messages:
                self.now += 1e-5
                self._deliver(*self.messages.popleft())
            else:
                process = min(self.processes, key=lambda process: process.tick_at)
                self.now = max(self.now, process.tick_at)
                process.act("tick", 0.0)
        return until()

    def results(self, *agents):
        """For each agent's call: a sum, a loop's state, or the class of its error."""
        assert self.run(3 * TIMEOUT_S, lambda: all(agent.outcome for agent in agents))
        outcomes = [agent.outcome for agent in agents]
        found = [type(o.error) if o.error else o.result for o in outcomes]
        return [bytes(each.state.data) if hasattr(each, "state") else each for each in found]

    def sums(self, agents, value, turn):
        for agent in agents:
            agent.sum(value, turn)
        return self.results(*agents)

    def syncs(self, agents, stepped=None):
        for agent in agents:
            agent.sync(stepped)
        return self.results(*agents)

    def lose_welcomes_but_to(self, agent):
        """Runs until the next epoch has opened, and only this agent has entered it."""
        welcomed = set()

        def loses(receiver, message):
            if message.get("kind") == "welcome":
                welcomed.add(receiver)
            return message.get("kind") == "welcome" and receiver != agent.address

        self.loses = loses
        assert self.run(TIMEOUT_S, lambda: agent.address in welcomed)
        self.messages.clear()
        self.loses = lambda receiver, message: False


@pytest.fixture
def ring():
    return Ring()


def test_a_step_keeps_its_members_through_a_change_of_job(ring):
    hub, agents = ring.coordinator(min_agents=1), ring.agents(1, 2, 3, has_folders=False)
    assert ring.syncs(agents) == [b"start"] * 3
    assert ring.sums(agents, 10, (0, 0)) == [30] * 3
    ring.kill(hub, *agents[1:])
    ring.coordinator(min_agents=1), ring.agents(2, 3, has_folders=False)
    ring.run(TIMEOUT_S)
    assert ring.sums(agents[:1], 1, (0, 1)) == [MissedError]
    assert agents[0].outcome.error.field == "members"


def test_a_gap_that_one_agent_has_heard_of_hides_no_later_commit(ring):
    hub, (one, two, three) = ring.coordinator(), ring.agents(1, 2, 3)
    assert ring.sums([one, two, three], 1, 0) == [3] * 3
    ring.kill(hub, one)
    hub, (one,) = ring.coordinator(), ring.agents(1)
    ring.lose_welcomes_but_to(one)
    ring.kill(hub)
    one.is_cut_off, hub = True, ring.coordinator()
    ring.loses = lambda to, message: to == 2 and message.get("verdict", {}).get("number") == 2
    two.sum(10, 1)
    assert ring.sums([three], 10, 1) == [20]
    ring.kill(hub, three)
    one.reconnect(), ring.coordinator()
    ring.run(2)
    assert ring.sums([one], 70, 1) == [MissedError]


@pytest.mark.parametrize("restarts", [True, False])
def test_a_job_that_never_came_to_anything_is_not_taken_for_the_latest(ring, restarts):
    hub, (one, two, three) = ring.coordinator(), ring.agents(1, 2, 3)
    three.sum(1, 0)
    ring.lose_welcomes_but_to(three)
    ring.kill(hub, one, two)
    three.is_cut_off, hub, agents = True, ring.coordinator(), ring.agents(1, 2)
    assert ring.sums(agents, 10, 0) == [20] * 2
    ring.kill(hub, *agents)
    ring.coordinator()
    if restarts:
        ring.kill(three)
        ring.agents(3)
    else:
        three.reconnect()
    ring.run(1)
    assert ring.sums(ring.agents(1, 2), 70, 0) == [MissedError] * 2


@pytest.mark.parametrize("alone_s", [TIMEOUT_S + 0.3, 2 * TIMEOUT_S])
def test_an_agent_of_an_earlier_job_does_not_make_a_coordinator_forget_the_latest(ring, alone_s):
    hub, (one, two, three) = ring.coordinator(), ring.agents(1, 2, 3)
    assert ring.sums([one, two, three], 1, 0) == [3] * 3
    one.act("note_done"), two.act("note_done")
    ring.kill(hub, one, two)
    three.is_cut_off, hub, agents = True, ring.coordinator(forever=True), ring.agents(1, 2)
    assert ring.sums(agents, 10, 0) + ring.sums(agents, 10, 1) == [20] * 4
    ring.kill(*agents)
    ring.run(2 * TIMEOUT_S)
    three.reconnect()
    ring.run(alone_s)
    assert ring.sums(ring.agents(1, 2), 70, 1) == [MissedError] * 2


def test_no_turn_is_recovered_with_the_input_of_an_agent_whose_folder_lacks_the_job(ring):
    hub, (one, two, _) = ring.coordinator(), ring.agents(1, 2, 3)

    def loses(receiver, message):
        two.is_disk_stuck |= message.get("kind") == "welcome" and "go" in message
        return message.get("kind") == "welcome" and ("go" not in message or receiver == 3)

    ring.loses = loses
    one.sum(10, 0), two.sum(10, 0)
    assert ring.run(1, lambda: two.is_disk_stuck)
    ring.run(0.1)
    ring.kill(hub, two)
    ring.loses = lambda receiver, message: message.get("kind") == "welcome"
    ring.coordinator()
    assert not ring.run(2 * TIMEOUT_S, lambda: one.outcome and one.outcome.result)


def test_an_empty_folder_does_not_vote_beside_an_agent_that_only_seems_present(ring):
    old, (one, two, three) = ring.coordinator(), ring.agents(1, 2, 3)
    assert ring.sums([one, two, three], 1, 0) == [3] * 3
    old.is_cut_off = three.is_cut_off = True
    new = ring.coordinator()
    assert ring.sums([one, two], 10, 1) == [20] * 2
    ring.kill(new, one, two)
    del ring.folders[1]
    old.reconnect(), three.reconnect()
    (one,) = ring.agents(1)
    one.sum(70, 1), three.sum(70, 1)
    assert not ring.run(2 * TIMEOUT_S, lambda: one.outcome or three.outcome)
    ring.agents(2)
    assert ring.results(one, three) == [MissedError] * 2


def test_a_state_that_no_folder_ever_had_is_not_waited_for(ring):
    hub, agents = ring.coordinator(), ring.agents(1, 2, 3)
    assert ring.syncs(agents) + ring.syncs(agents, b"one") == [b"start"] * 3 + [b"one"] * 3
    for agent in agents:
        agent.is_disk_stuck = True
        agent.sync(b"two")
    ring.run(0.1)
    ring.kill(hub)
    ring.coordinator()
    ring.run(3)
    ring.kill(*agents)
    assert ring.syncs(ring.agents(1, 2, 3)) == [b"one"] * 3


@pytest.mark.parametrize("is_killed", [True, False])
def test_the_only_holder_of_a_state_is_waited_for_however_it_has_gone(ring, is_killed):
    hub, (one, two, three) = ring.coordinator(min_agents=1), ring.agents(1, 2, 3)
    assert ring.syncs([one]) + ring.syncs([one], b"one") == [b"start", b"one"]
    if not is_killed:
        one.act("leave", "it was interrupted", False)
    ring.kill(one)
    two.sync(), three.sync()
    assert not ring.run(2 * TIMEOUT_S, lambda: two.outcome or hub.error)
    ring.agents(1)[0].sync()
    assert ring.results(two, three) == [b"one"] * 2


def test_a_ring_that_has_lost_its_newest_state_goes_on_from_the_newest_that_is_left(ring):
    hub, agents = ring.coordinator(), ring.agents(1, 2, 3)
    assert ring.syncs(agents) + ring.syncs(agents, b"one") == [b"start"] * 3 + [b"one"] * 3
    assert ring.syncs(agents[:2], b"two") == [b"two"] * 2
    ring.kill(hub)
    ring.coordinator()
    ring.run(3)
    ring.kill(*agents[:2])
    del ring.folders[1], ring.folders[2]
    agents[:2] = ring.agents(1, 2)
    agents[0].sync(), agents[1].sync()
    assert ring.syncs(agents[2:]) == [MissedError]
    assert "version 2" in str(agents[2].outcome.error)
    assert ring.syncs(agents) == [b"one"] * 3


def steps_of(ring, agents, *states):
    """Runs a loop through a first sync, and then a step for each of these states."""
    ring.syncs(agents)
    for state in states:
        assert ring.syncs(agents, state) == [state] * len(agents)


def states_without_the_new_folders(ring):
    """Follows the refusal's cure on a stopped ring that has grown from three agents to seven."""
    ring.folders = {id: ring.folders[id] for id in (1, 2, 3)}
    ring.coordinator(size=7, min_agents=4)
    agents = ring.agents(*range(1, 8))
    found = ring.syncs(agents)
    return found if MissedError not in found else ring.syncs(agents)


@pytest.mark.parametrize("new_steps", [0, 1, 2, 5])
def test_the_empty_folders_of_a_grown_ring_never_replace_an_old_state(ring, new_steps):
    hub, old = ring.coordinator(), ring.agents(1, 2, 3)
    steps_of(ring, old, b"old 1", b"old 2")
    ring.kill(hub, *old)
    hub, new = ring.coordinator(size=7, min_agents=4), ring.agents(4, 5, 6, 7)
    steps_of(ring, new, *[b"new"] * new_steps)
    (late,) = ring.agents(1)
    late.sync()
    ring.run(1)
    ring.syncs(new)
    assert ring.results(late) == [RefusedError] and "version 2" in str(late.outcome.error)
    assert ring.folders[1].kept.state.data == b"old 2"

    ring.kill(hub, late, *new)
    assert states_without_the_new_folders(ring) == [b"old 2"] * 7


def test_a_stale_folder_that_seeds_a_new_job_does_not_replace_a_newer_one(ring):
    hub, old = ring.coordinator(), ring.agents(1, 2, 3)
    steps_of(ring, old, b"old 1")
    assert ring.syncs(old[1:], b"old 2") == [b"old 2"] * 2
    ring.kill(hub, *old)
    ring.coordinator(size=7, min_agents=4)
    new = ring.agents(4, 5, 6, 7)
    ring.run(2 * TIMEOUT_S)
    new += ring.agents(1)
    ring.run(1)
    assert ring.syncs(new) == [b"old 1"] * 5
    (late,) = ring.agents(2)
    late.sync()
    ring.run(1)
    ring.syncs(new, b"new 2")
    assert ring.results(late) == [RefusedError]


def test_the_cure_for_a_refused_folder_spares_the_newer_ones_of_its_old_ring(ring):
    hub, old = ring.coordinator(), ring.agents(1, 2, 3)
    steps_of(ring, old, b"old 1")
    assert ring.syncs(old[1:], b"old 2") == [b"old 2"] * 2
    ring.kill(hub, *old)
    hub, new = ring.coordinator(size=7, min_agents=4), ring.agents(4, 5, 6, 7)
    steps_of(ring, new, b"new")
    late = ring.agents(1, 2)
    ring.run(1)
    assert ring.syncs(late + new)[:2] == [RefusedError] * 2
    assert "agents 4, 5, 6, 7" in str(late[0].outcome.error)

    ring.kill(hub, *late, *new)
    assert states_without_the_new_folders(ring) == [b"old 2"] * 7


def test_an_old_state_is_not_dropped_for_having_been_in_a_sync_that_never_committed(ring):
    hub, old = ring.coordinator(), ring.agents(1, 2, 3)
    steps_of(ring, old, b"old")
    ring.kill(hub, *old)
    hub, new = ring.coordinator(size=8, min_agents=5), ring.agents(4, 5, 6, 7, 8)
    ring.run(2 * TIMEOUT_S)
    (one,), before = ring.agents(1), ring.folders[1].kept
    ring.run(1)
    assert ring.sums([one, *new], 1, 9) == [6] * 6  # Now their folders have the new job.
    for agent in (one, *new):
        agent.is_disk_stuck = agent is not one
        agent.sync()
    assert ring.run(1, lambda: ring.folders[1].kept is not before)
    ring.kill(hub, one, *new)
    # The new agents make steps of their own, and take them into another job by shrinking.
    for ids, size in (((4, 5, 6, 7, 8), 8), ((4, 5, 6, 7), (4, 5, 6, 7))):
        hub, new = ring.coordinator(size=size, min_agents=len(ids)), ring.agents(*ids)
        steps_of(ring, new, b"new", b"newer")
        ring.kill(hub, *new)
    ring.coordinator(size=(1, 4, 5, 6, 7), min_agents=4)
    one, *new = ring.agents(1, 4, 5, 6, 7)
    for agent in (one, *new):
        agent.sync()
    assert ring.results(one) == [RefusedError]
    assert ring.folders[1].kept.state.data == b"old"


def test_an_agent_with_no_folder_is_not_told_to_move_one(ring):
    hub, (one, *others) = ring.coordinator(), ring.agents(1, 2, 3, has_folders=False)
    steps_of(ring, [one, *others], b"old")
    ring.kill(hub, *others)
    one.is_cut_off = True
    ring.coordinator()
    steps_of(ring, others := ring.agents(2, 3, has_folders=False), b"new")
    one.reconnect()
    ring.run(1)
    assert ring.syncs([one, *others])[0] is RefusedError
    assert "start this agent again" in str(one.outcome.error)


def test_a_shrunk_ring_goes_on_from_the_committed_state_and_takes_a_retired_agent_back(ring):
    hub, agents = ring.coordinator(size=5, min_agents=4), ring.agents(1, 2, 3, 4, 5)
    steps_of(ring, agents, b"one")
    for agent in agents:
        agent.is_disk_stuck = agent is not agents[0]
        agent.sync(b"never committed")
    assert ring.run(1, lambda: ring.folders[1].kept.state.data == b"never committed")
    ring.kill(hub, *agents)
    hub, agents = ring.coordinator(size=5, min_agents=4), ring.agents(2, 3, 4, 5)
    steps_of(ring, agents, b"two")
    ring.kill(hub, *agents)
    hub, agents = ring.coordinator(size=2), ring.agents(1, 2)
    assert ring.syncs(agents) + ring.syncs(agents, b"three") == [b"two"] * 2 + [b"three"] * 2
    ring.kill(hub, *agents)
    ring.coordinator(min_agents=3)
    assert ring.syncs(ring.agents(1, 2, 3)) == [b"three"] * 3


def test_a_turn_is_committed_once_though_the_ring_shrinks_below_its_quorum(ring):
    hub, agents = ring.coordinator(size=5, min_agents=4), ring.agents(1, 2, 3, 4, 5)
    assert ring.sums(agents, 1, 7) == [5] * 5
    ring.kill(hub, *agents)
    ring.coordinator(size=2)
    agents = ring.agents(1, 2)
    assert ring.sums(agents, 10, 7) + ring.sums(agents, 10, 8) == [MissedError] * 2 + [20] * 2


def test_a_total_and_a_count_cover_the_same_agents_with_no_sync_before_them(ring):
    ring.coordinator()
    agents = ring.agents(1, 2, 3, has_folders=False)
    assert ring.sums(agents, 10, (0, 0)) == [30] * 3
    assert ring.sums(agents[:2], 1, (0, 1)) == [MissedError] * 2
    assert ring.sums(agents[:2], 10, (1, 0)) == [20] * 2
    assert ring.sums(agents, 1, (1, 1)) == [2, 2, MissedError]


def test_all_agents_of_a_job_that_ends_as_it_opens_are_told_why(ring):
    hub, old = ring.coordinator(), ring.agents(1, 2, 3)
    steps_of(ring, old, b"old")
    ring.kill(hub, *old)
    hub, new = ring.coordinator(size=7, min_agents=4), ring.agents(4, 5, 6, 7)
    steps_of(ring, new, b"new")
    late = ring.agents(1)
    ring.run(1)
    assert ring.syncs(late + new)[0] is RefusedError
    ring.kill(hub, *late, *new)
    ring.folders = {id: ring.folders[id] for id in (1, 2, 3)}
    agents = ring.agents(*range(1, 8))

    def loses(receiver, message):
        """No agent can report its welcome, since that report waits for its disk."""
        if message.get("kind") == "welcome":
            agents[receiver - 1].is_disk_stuck = True

    ring.loses = loses
    for agent in agents:
        agent.sync()
    ring.coordinator(size=7, min_agents=4)
    assert ring.results(*agents) == [MissedError] * 7
    assert all("has lost it" in str(agent.outcome.error) for agent in agents)


def test_an_agent_that_has_missed_its_dismissal_and_follows_nobody_joins_the_next_job(ring):
    """A standby that is outranked closes, and may later lead again under the same name."""
    hub, (one, two, three) = ring.coordinator(min_agents=3, forever=True), ring.agents(1, 2, 3)
    ring.run(1)
    ring.loses = lambda receiver, message: message.get("kind") == "dismiss"
    three.act("leave", "it was interrupted", False)
    ring.run(0.1)
    ring.kill(three)
    hub.act("abort", "it was outranked")
    ring.run(0.1)
    ring.loses = lambda receiver, message: False
    agents = [one, two, *ring.agents(3)]
    ring.run(TIMEOUT_S)
    assert ring.sums(agents, 1, 0) == [3] * 3
