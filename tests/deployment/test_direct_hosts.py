"""Direct links between network namespaces, with a firewall and a cut."""

import json

import pytest

from support import program, until
from support.deployed import Host, need_namespaces
from support.processes import RINGAVG

pytestmark = pytest.mark.slow

BROKER = "mqtt://10.78.0.100"
LENGTH = 300_000


async def test_one_agent_is_behind_a_firewall_and_one_link_is_cut(ringavg, tmp_path):
    need_namespaces()
    hub, *hosts = [await Host(ringavg).ready() for _ in range(5)]
    hub.ip("link add lan type bridge", "address add 10.78.0.100/24 dev lan", "link set lan up")
    hub.ip("link set lo up")
    for number, host in enumerate(hosts, 1):
        hub.ip(f"link add to{number} up master lan type veth peer name eth0 netns {host.pid}")
        host.ip(f"address add 10.78.0.{number}/24 dev eth0", "link set eth0 up")
    (config := tmp_path / "mosquitto.conf").write_text("listener 1883\nallow_anonymous true\n")
    await ringavg.start(*hub.prefix, program("mosquitto"), "-c", config).says(" running")

    def start(host, *words):
        return ringavg.start(*host.prefix, RINGAVG, *words, "--broker", BROKER, "--json")

    async def links(direct):
        async def shown():
            found = (await start(hub, "status").exits()).lines[0].get("links")
            return found and found["direct"] == direct and found

        return await until(shown, f"{direct} direct links")

    def feed():
        for id, agent in enumerate(agents, 1):
            agent.feed(json.dumps([id] * LENGTH))

    async def all_have(count):
        await until(lambda: all(agent.out.count("\n") == count for agent in agents), "results")
        assert all(agent.lines[-1]["average"] == pytest.approx([2.5] * LENGTH) for agent in agents)

    # Nobody can open a connection to agent 4, whose partners would be the first to dial.
    hosts[3].drop("tcp flags syn / syn,ack")
    coordinator = start(hub, "coordinator", "--size", 4, "--fast")
    agents = [
        start(host, "agent", "--id", id, "--stdin", "--listen", "0.0.0.0:7400")
        for id, host in enumerate(hosts, 1)
    ]
    assert (await links(4))["direct_pairs"] == [[1, 2], [1, 3], [2, 4], [3, 4]]
    assert hosts[3].has_dropped()
    hub.drop("meta length > 1400")  # The broker could not carry an estimate now.
    feed()
    await all_have(1)
    assert not hub.has_dropped()

    # The link from 3 to 1 goes silent some way into an estimate.
    hub.drop("meta length > 100000000")
    hosts[0].drop("ip saddr 10.78.0.3 quota over 100 kbytes")
    feed()
    await all_have(2)
    assert hosts[0].has_dropped()
    await agents[0].says("no direct link to agent 3 (it has been silent for 3 s)")
    assert (await links(3))["relayed_pairs"] == [[1, 3]]

    hosts[0].drop("meta length > 100000000")
    await agents[0].says("the link to agent 3 is direct again")
    for agent in agents:
        agent.end_input()
    assert [line["number"] for line in (await coordinator.exits()).lines] == [1, 2]
