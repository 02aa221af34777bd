"""Direct links between network namespaces, on networks that filter, fail and come up late."""

import json

import pytest

from support import program, until
from support.deployed import Host, need_namespaces
from support.processes import RINGAVG

pytestmark = pytest.mark.slow

BROKER = "mqtt://10.78.0.100"
LISTEN = ("--listen", "0.0.0.0:7400")
LENGTH = 300_000
# The coordinator shares the hub, and the broker may hand it several reports in one large packet.
LARGE_FROM_AGENTS = "ip saddr != 10.78.0.100 meta length > 1400"


class Lan:
    """A hub with the broker, and hosts on its bridge."""

    def __init__(self, ringavg, folder):
        self._ringavg, self._folder = ringavg, folder

    async def ready(self, count):
        need_namespaces()
        hub, *self.hosts = [await Host(self._ringavg).ready() for _ in range(count + 1)]
        hub.ip("link add lan type bridge", "address add 10.78.0.100/24 dev lan", "link set lan up")
        hub.ip("link set lo up")
        for number, host in enumerate(self.hosts, 1):
            hub.ip(f"link add to{number} up master lan type veth peer name eth0 netns {host.pid}")
            host.ip(f"address add 10.78.0.{number}/24 dev eth0", "link set eth0 up")
        config = self._folder / "mosquitto.conf"
        config.write_text("listener 1883\nallow_anonymous true\n")
        await self._ringavg.start(*hub.prefix, program("mosquitto"), "-c", config).says(" running")
        self.hub = hub
        return self

    def start(self, host, *words):
        return self._ringavg.start(*host.prefix, RINGAVG, *words, "--broker", BROKER, "--json")

    def agent(self, id, *flags):
        return self.start(self.hosts[id - 1], "agent", "--id", id, "--stdin", *flags)

    async def links(self, direct):
        async def shown():
            # The coordinator may still be starting.
            status = await self.start(self.hub, "status", "--timeout", 60).exits()
            found = status.lines[0].get("links")
            return found and found["direct"] == direct and found

        return await until(shown, f"{direct} direct links")


async def average(agents, length=2_000):
    count = agents[0].out.count("\n") + 1
    for id, agent in enumerate(agents, 1):
        agent.feed(json.dumps([id] * length))
    await until(lambda: all(agent.out.count("\n") == count for agent in agents), "results")
    for agent in agents:
        assert set(agent.lines[-1]["average"]) == {(len(agents) + 1) / 2}


async def test_one_agent_is_behind_a_firewall_and_one_link_is_cut(ringavg, tmp_path):
    lan = await Lan(ringavg, tmp_path).ready(4)
    hub, hosts = lan.hub, lan.hosts
    # Nobody can open a connection to agent 4, whose partners would be the first to dial.
    hosts[3].drop("tcp flags syn / syn,ack")
    coordinator = lan.start(hub, "coordinator", "--size", 4, "--fast")
    agents = [lan.agent(id, *LISTEN) for id in range(1, 5)]
    assert (await lan.links(4))["direct_pairs"] == [[1, 2], [1, 3], [2, 4], [3, 4]]
    assert hosts[3].has_dropped()
    hub.drop(LARGE_FROM_AGENTS)  # The broker could not carry an estimate now.
    await average(agents, LENGTH)
    assert not hub.has_dropped()

    # The link from 3 to 1 goes silent some way into an estimate.
    hub.drop("meta length > 100000000")
    hosts[0].drop("ip saddr 10.78.0.3 quota over 100 kbytes")
    await average(agents, LENGTH)
    assert hosts[0].has_dropped()
    await agents[0].says("no direct link to agent 3 (it has been silent for 3 s)")
    assert (await lan.links(3))["relayed_pairs"] == [[1, 3]]

    hosts[0].drop("meta length > 100000000")
    await agents[0].says("the link to agent 3 is direct again")
    for agent in agents:
        agent.end_input()
    assert [line["number"] for line in (await coordinator.exits()).lines] == [1, 2]


@pytest.mark.parametrize("deaf", [1, 2], ids=["toward the listener", "toward the dialler"])
async def test_a_link_that_drops_large_packets_is_not_used_again_until_they_pass(
    ringavg, tmp_path, deaf
):
    lan = await Lan(ringavg, tmp_path).ready(2)
    lan.start(lan.hub, "coordinator", "--size", 2, "--timeout", 4)
    agents = [lan.agent(1, *LISTEN, "--timeout", 4), lan.agent(2, "--timeout", 4)]
    await lan.links(1)
    lan.hosts[deaf - 1].drop(f"ip saddr 10.78.0.{3 - deaf} meta length > 1400")
    await average(agents)

    # A second dial shows that the first has failed.
    enough = lan.hosts[0].accepted() + 2
    await until(lambda: lan.hosts[0].accepted() >= enough or "direct again" in agents[0].err)
    await average(agents)
    for agent in agents:
        assert agent.err.count("no direct link") == 1 and "direct again" not in agent.err

    lan.hosts[deaf - 1].drop("meta length > 100000000")
    await lan.links(1)
    lan.hub.drop(LARGE_FROM_AGENTS)
    await average(agents)
    assert not lan.hub.has_dropped()


async def test_an_agent_finds_its_address_when_its_network_comes_up_or_changes(ringavg, tmp_path):
    lan = await Lan(ringavg, tmp_path).ready(2)
    late = lan.hosts[0]
    late.ip("address flush dev eth0")
    lan.start(lan.hub, "coordinator", "--size", 2, "--timeout", 12)
    agents = [lan.agent(1, *LISTEN, "--timeout", 12), lan.agent(2, "--timeout", 12)]
    await agents[0].says("waiting for the broker")
    late.ip("address add 10.78.0.1/24 dev eth0")
    await lan.links(1)

    late.ip("address flush dev eth0", "address add 10.78.0.11/24 dev eth0")
    lan.hosts[1].ip("link set lo up", "address add 10.78.0.1/32 dev lo")  # Dials there fail soon.
    await agents[0].says("lost the broker")
    await average(agents)
    await agents[1].says("the link to agent 1 is direct again")
