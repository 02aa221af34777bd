"""Six hosts that are cabled only to their neighbours, with TLS, and a standby on three of them."""

import json
import signal
import sys
from pathlib import Path

import pytest

from support import until
from support.cabled import CabledRing
from support.processes import RINGAVG

pytestmark = [pytest.mark.slow, pytest.mark.alone]

ALL = (1, 2, 3, 4, 5, 6)
FLAGS = ("--size", 6, "--min-agents", 4, "--grace", 0.3, "--forever", "--standby", "--json")


class Fleet:
    def __init__(self, cables, keywords=lambda id: {}):
        self.cables, self._keywords = cables, keywords
        self.agents, self.coordinators, self._turn = {}, {}, 0
        # Each committed turn's members, and the inputs that were said not to have counted.
        self.outcomes, self._uncounted = {}, set()

    async def boot(self, *ids):
        member = Path(__file__).with_name("member.py")
        for id in ids:
            keywords = json.dumps(self._keywords(id), default=str)
            self.agents[id] = self.cables.start(id, sys.executable, member, keywords, is_agent=True)
            if id % 2:
                self.coordinators[id] = self.cables.start(id, RINGAVG, "coordinator", *FLAGS)
        await until(lambda: all(self.agents[id].lines for id in ids), "the agents to start")

    def crash(self, id):
        """Its cables go first, so that no neighbour sees a connection close."""
        self.cables.hosts[id].ip("link set next down", "link set prev down")
        for process in (self.agents.pop(id), self.coordinators.pop(id, None)):
            if process:
                process.kill()

    async def revive(self, id):
        self.cables.hosts[id].ip("link set next up", "link set prev up")
        await self.boot(id)

    async def turn(self, length=1, timeout=1.0):
        """The agents that got a result. Every answer is checked against all earlier ones."""
        turn = self._turn = self._turn + 1
        for agent in self.agents.values():
            agent.feed([turn, length, timeout])
        answers = {}
        for id, agent in self.agents.items():
            await until(lambda a=agent: a.lines[-1].get("turn") == turn or not a.is_running)
            assert agent.is_running, agent.err
            answers[id] = answer = agent.lines[-1]
            if members := answer.get("members"):
                mean = 1000 * turn + sum(2**member for member in members) / len(members)
                assert answer["ends"] == pytest.approx([mean, mean], rel=1e-14)
                assert len(members) >= 4 and self.outcomes.setdefault(turn, members) == members
            elif answer["counted"] is False:
                self._uncounted.add((turn, id))
        assert not self._uncounted & {(turn, id) for id in self.outcomes.get(turn, ())}
        return tuple(sorted(id for id, answer in answers.items() if "members" in answer))

    async def goes_on(self, members):
        async def has_just_these():
            return await self.turn() == members and self.outcomes[self._turn] == list(members)

        await until(has_just_these, f"a turn among {members}")

    async def leader(self):
        """The host of the coordinator that prints the next result."""
        before = {id: len(process.lines) for id, process in self.coordinators.items()}
        await self.goes_on(tuple(sorted(self.agents)))
        return await until(
            lambda: next((i for i, p in self.coordinators.items() if p.lines[before[i] :]), None)
        )

    async def status(self, host, *flags, code=0):
        return await self.cables.start(host, RINGAVG, "status", *flags).exits(code)


@pytest.fixture
async def cables(ringavg, tmp_path):
    return await CabledRing(ringavg, tmp_path, 6).ready()


async def test_the_ring_goes_on_through_cuts_deaths_and_a_split(cables):
    fleet = Fleet(cables)
    await fleet.boot(*ALL)
    await fleet.goes_on(ALL)
    await until(lambda: cables.connections() == 6 + 3 * 2, "each pair to keep one connection")
    await fleet.goes_on(ALL)

    # In the paper's three rounds, the odd links are used twice and the even ones once.
    before, estimate_bytes = cables.bytes_sent(), 8 * 250_000
    assert await fleet.turn(250_000, timeout=30) == ALL
    carried = [(sent - before[link]) / estimate_bytes for link, sent in cables.bytes_sent().items()]
    assert carried == pytest.approx([2.1, 1.1] * 3, abs=0.1)

    cables.set_link(1, "down")
    await fleet.goes_on(ALL)
    await fleet.agents[1].says("no link to agent 2 at 10.79.1.2:7400")
    cables.set_link(1, "up")
    cables.silence(2)
    await fleet.goes_on(ALL)
    await fleet.agents[2].says("no link to agent 3 at 10.79.2.2:7400 (no answer)")
    status = await fleet.status(5, "--check", code=1)
    assert "links        5 of 6 up; the link 2-3 is down" in status.out
    assert "leads; 2 stand by" in status.out
    cables.silence(2, False)

    leader = await fleet.leader()
    for host in (leader, leader + 1):
        fleet.crash(host)
        await fleet.goes_on(tuple(id for id in ALL if id != host))
        await fleet.revive(host)
        await fleet.goes_on(ALL)

    # The leader is left with one neighbour, and both sides go on calling the same turns.
    leader = await fleet.leader()
    cuts = (leader + 1, (leader - 2) % 6 + 1)
    for link in cuts:
        cables.set_link(link, "down")
    for _ in range(3):
        await fleet.goes_on(tuple(id for id in ALL if id not in (leader, leader + 1)))
    for link in cuts:
        cables.set_link(link, "up")
    await fleet.goes_on(ALL)

    # Three and three: neither side has four, though each has a coordinator.
    for turns in (4, 2, 3):
        for link in (3, 6):
            cables.silence(link)
        for _ in range(turns):
            assert await fleet.turn() == ()
        for link in (3, 6):
            cables.silence(link, False)
        await fleet.goes_on(ALL)

    for coordinator in fleet.coordinators.values():
        assert coordinator.is_running and "Traceback" not in coordinator.err
        for result in coordinator.lines:
            members = [id for id in ALL if id not in result["absent"]]
            assert fleet.outcomes.get(result["turn"], members) == members


async def test_a_private_ring_goes_over_a_slow_link_and_round_a_frozen_agent(cables, keys):
    fleet = Fleet(cables, lambda id: keys(id, size=6) | {"min_agents": 4, "group_size": 1})
    await fleet.boot(*ALL)
    await fleet.goes_on(ALL)
    cables.slow_down(3, "4mbit")
    assert await fleet.turn(2_000, timeout=30) == ALL

    frozen = fleet.agents.pop(4)
    frozen.signal(signal.SIGSTOP)
    (router,) = frozen.descendants()
    router.suspend()
    await fleet.goes_on((1, 2, 3, 5, 6))
    router.resume()
    frozen.signal(signal.SIGCONT)
    fleet.agents[4] = frozen
    await fleet.goes_on(ALL)
