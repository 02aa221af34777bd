"""Messages on shortcuts and through the broker overtake each other, on the simulator's clock."""

import contextlib
import json

import pytest

from simulator.__main__ import scenario_of
from simulator.links import OnShortcuts
from simulator.plain import COORDINATOR, Input, RingSettings, name_of
from simulator.story import Story
from simulator.world import Process

SETTINGS = RingSettings(3, barrier="final")


class LinkedRing(Story):
    def __init__(self):
        super().__init__()
        self.leader = self.coordinator(SETTINGS)
        self.agents = [self.agent(id, listens=True) for id in (1, 2, 3)]
        self.wait(2)
        self.average()

    def slow_broker(self, delay_s):
        publish = self.publish
        self.publish = lambda *message: self.after(delay_s, publish, *message)

    def average(self):
        """The seconds that it takes."""
        began, count = self.now, len(self.agents[0].outcomes)
        for agent in self.agents:
            agent.step(agent.adapter.call, Input(float(agent.address), exact=True))
        assert self.run(lambda: all(agent.outcomes[count:] for agent in self.agents), began + 20)
        assert [agent.outcomes[count].result for agent in self.agents] == [2, 2, 2]
        return self.now - began

    def average_for(self, seconds):
        end, times = self.now + seconds, []
        while self.now < end:
            times.append(self.average())
        return times


def test_a_shortcut_that_dies_in_silence_delays_averages_briefly_until_it_is_given_up():
    ring = LinkedRing()
    ring.cut.add(frozenset([COORDINATOR, 2]))
    assert 0.1 < max(ring.average_for(3.2)) < 0.5
    assert max(ring.average_for(0.2)) < 0.05


def test_a_ring_cannot_run_far_ahead_of_a_slow_broker():
    ring = LinkedRing()
    ring.slow_broker(1)
    times = [ring.average() for _ in range(210)]
    assert sum(seconds > 1 for seconds in times) == 2


def test_agents_keep_a_live_leader_although_their_reports_overtake_their_questions():
    ring = LinkedRing()
    epoch = ring.leader.standing()["epoch"]
    ring.dead_links.add((COORDINATOR, COORDINATOR))  # So that neither gives way.
    ring.slow_broker(0.1)
    ring.leader.links.shortcut_s = 0.04
    rival = ring.coordinator(SETTINGS)
    ring.average_for(5)
    assert ring.leader.standing()["epoch"] == epoch and not rival.results


def test_agents_leave_a_leader_that_only_its_shortcuts_reach():
    ring = LinkedRing()
    ring.is_split = lambda *ends: ring.leader in ends
    ring.leader.links.shortcut_s = 0.045
    successor = ring.coordinator(SETTINGS)
    ring.average_for(1.8)
    assert successor.results[-1].number == ring.agents[0].outcomes[-1].number
    ring.slow_broker(1)
    assert min(ring.average(), ring.average()) < 0.05


def test_an_agent_logs_no_old_holdup_although_verdicts_overtake_every_heartbeat():
    ring = LinkedRing()
    first, *others = ring.agents
    first.step(first.adapter.call, Input(1.0))
    ring.wait(1.5)
    for agent in others:
        agent.step(agent.adapter.call, Input(1.0))
    ring.wait(0.01)
    ring.slow_broker(0.2)
    ring.leader.links.shortcut_s = 0.08
    ring.average_for(6)
    assert not [line for line in first.log if "waiting for the input" in line]


def test_a_goodbye_that_overtakes_a_report_loses_no_result():
    ring = LinkedRing()
    *others, last = ring.agents
    last.links.shortcut_s = 0.05
    for agent in ring.agents:
        agent.step(agent.adapter.call, Input(float(agent.address), exact=True))
    ring.wait(0.03)
    assert last.is_at_last_barrier() and len(last.outcomes) == 1
    last.step(last.adapter.leave, "it was interrupted")
    ring.wait(1)
    for agent in others:
        assert [outcome.result for outcome in agent.outcomes] == [2, 2]
        assert name_of(agent.error) == "AgentLeftError"


@pytest.mark.slow
def test_the_seeds_let_each_path_overtake_the_other_in_both_directions(monkeypatch):
    newest, seen, receive = {}, set(), Process.receive

    def note_order(process, sender, payload, now):
        if payload.startswith((b'{"v":2,"kind":"report"', b'{"v":2,"kind":"state"')):
            with contextlib.suppress(ValueError):  # Some litter is half a message.
                message, is_direct = json.loads(payload), isinstance(payload, OnShortcuts)
                key = (process, message.get("incarnation") or message["coordinator"])
                stamp, was_direct = newest.get(key, (0, is_direct))
                if message["stamp"] > stamp:
                    newest[key] = (message["stamp"], is_direct)
                elif is_direct != was_direct:
                    seen.add((message["kind"], is_direct))
        receive(process, sender, payload, now)

    monkeypatch.setattr(Process, "receive", note_order)
    for scenario in map(scenario_of, range(200)):
        if scenario.listeners and len(seen) < 4:
            scenario.play()
    assert seen == {(kind, is_direct) for kind in ("report", "state") for is_direct in (0, 1)}
