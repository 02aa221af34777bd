"""No open port and no unencrypted password goes beyond loopback, unless --insecure allows it."""

import sys

import pytest
from secured import PASSWORD

from ringavg import Agent, BlockingAgent, Coordinator, InputError, launch
from support.deployed import Host, need_namespaces
from support.ports import free_port
from support.processes import RINGAVG

# Addresses that are kept for documentation. Nothing is sent to them.
FAR, FAR_6 = "192.0.2.1", "2001:db8::1"
LOGIN = {"username": "alice", "password": PASSWORD}


@pytest.mark.parametrize(
    ("words", "cure"),
    [
        ("broker --host 0.0.0.0", "deploy hosts"),
        ("broker --host ::", "deploy hosts"),
        ("dashboard --host 0.0.0.0", "--login FILE"),
        ("agent --id 1 --value 1 --mesh 0.0.0.0:7400", "--cert-file"),
    ],
)
async def test_a_command_opens_no_port_without_a_login(ringavg, words, cure):
    await ringavg(*words.split(), env={"RINGAVG_INSECURE": "0"}).fails(2, cure, "--insecure")


@pytest.mark.parametrize("member", [Agent, BlockingAgent, Coordinator])
@pytest.mark.parametrize(
    ("keywords", "danger"),
    [
        *(
            ({"mesh": f"{host}:7400"}, "read and forge")
            for host in ("0.0.0.0", "[::]", "0", FAR, f"[{FAR_6}]", "localhost.example")
        ),
        ({"broker": f"mqtt://{FAR}", **LOGIN}, "the password would travel"),
        ({"broker": f"ws://alice:s3cret@[{FAR_6}]"}, "the password would travel"),
        ({"broker": f"mqtt://localhost,mqtt://{FAR}", **LOGIN}, f"to mqtt://{FAR}:1883"),
        ({"broker": f"ws://{FAR}/mqtt?token=s3cret"}, "any token"),
    ],
)
def test_a_member_needs_the_keyword_or_the_variable(member, keywords, danger, monkeypatch):
    def refused(**more):
        with pytest.raises(InputError, match=f"{danger}.*--insecure") as caught:
            member(1, **keywords, **more)
        assert PASSWORD not in str(caught.value) and "s3cret" not in str(caught.value)

    refused()
    refused(insecure="false")
    member(1, **keywords, insecure=True)
    monkeypatch.setenv("RINGAVG_INSECURE", "1")
    member(1, **keywords)
    refused(insecure=False)


def test_loopback_tls_a_direct_link_and_a_process_that_only_dials_need_no_flag():
    for keywords in (
        *({"mesh": f"{host}:7400"} for host in ("127.0.0.2", "[::1]", "localhost")),
        {"peers": [f"{FAR}:7400"]},
        {"broker": f"mqtt://{FAR}", "listen": "0.0.0.0:7400"},
        {"broker": f"mqtts://{FAR}", **LOGIN},
        {"broker": "mqtt://localhost", **LOGIN},
    ):
        assert Agent(1, **keywords).id == 1


async def test_a_mesh_listens_only_where_it_is_told_to(ringavg):
    port = free_port()
    agent = ringavg("agent", "--id", 1, "--stdin", "--mesh", f"127.0.0.1:{port}")
    coordinator = ringavg("coordinator", "--size", 1, "--peer", f"127.0.0.1:{port}")
    agent.feed(4)
    await coordinator.says("average 1: 4")
    assert (agent.listening(), coordinator.listening()) == ({("127.0.0.1", port)}, set())


@pytest.mark.slow
async def test_launch_passes_the_flag_on_and_takes_it_on_a_mesh(ringavg):
    code = f"import ringavg; ringavg.Agent(broker='mqtt://a:b@{FAR}')"
    await ringavg("launch", "-n", 1, "--insecure", "--", sys.executable, "-c", code).exits()
    refused = await ringavg("launch", "-n", 1, "--", sys.executable, "-c", code).exits(1)
    assert "--insecure" in refused.err
    assert launch(lambda agent: agent.sum(2), 1, links="mesh", insecure=True) == [2]


@pytest.mark.slow
async def test_between_two_hosts_each_works_once_it_is_allowed(ringavg, tmp_path):
    need_namespaces()
    here, there = [await Host(ringavg).ready() for _ in range(2)]
    here.ip(f"link add eth0 type veth peer name eth0 netns {there.pid}")
    for number, host in enumerate((here, there), 1):
        host.ip(f"address add 10.76.0.{number}/24 dev eth0", "link set eth0 up", "link set lo up")

    def on(host, words, **env):
        return ringavg.start(*host.prefix, RINGAVG, *words.split(), env=env)

    (login := tmp_path / "login").write_text("alice:s3cret\n")
    servers = [
        on(here, "broker --host 0.0.0.0", RINGAVG_INSECURE="1"),
        on(here, "dashboard --host 0.0.0.0 --port 1 --insecure"),
        on(here, f"dashboard --host 0.0.0.0 --port 2 --login {login}"),
        on(here, "coordinator --size 1 --mesh 0.0.0.0:7400 --insecure"),
    ]
    for server in servers[:3]:
        await server.says("://0.0.0.0:")

    # The sensor's broker, and not the ring, gets a password here.
    site = "--topic t --every 0.2 --topic-broker mqtt://a:b@10.76.0.1"
    sensor = f"agent --id 1 --peer 10.76.0.1:7400 {site}"
    await on(there, sensor).fails(2, "for the readings: the password", "--insecure")
    reader = on(there, f"{sensor} --insecure")
    await reader.says("reading t at")
    there.run("mosquitto_pub", "-h", "10.76.0.1", "-t", "t", "-m", "21.5")
    await servers[-1].says("average 1: 21.5")

    def status(port, *headers):
        ask = "import sys, http.client as h; c = h.HTTPConnection('10.76.0.1', int(sys.argv[1]))\n"
        ask += "c.request('GET', '/metrics', headers=dict(zip(sys.argv[2:], sys.argv[3:])))\n"
        return int(
            there.run(sys.executable, "-c", ask + "print(c.getresponse().status)", port, *headers)
        )

    alice = ("Authorization", "Basic YWxpY2U6czNjcmV0")
    assert [status("1"), status("2"), status("2", *alice)] == [200, 401, 200]
