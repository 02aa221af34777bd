"""TLS, WebSockets, IPv6, passwords and client certificates, against Mosquitto."""

import asyncio
import contextlib
import signal
import sys
from urllib.parse import quote

import numpy as np
import psutil
import pytest
from secured import PASSWORD, USER, Secured

from ringavg.agent import Agent, BrokerError
from ringavg.coordinator import Coordinator
from ringavg.settings.connection import ConnectionSettings
from ringavg.transport.access import Access
from ringavg.transport.mqtt.connection import BrokerConnection
from support import until
from support.ports import free_port

KINDS = ["mqtt", "mqtts", "mqtts+cert", "ws", "wss", "wss+cert"]


@pytest.fixture
def secured(ringavg, tmp_path):
    return Secured(ringavg, tmp_path)


@contextlib.asynccontextmanager
async def ring(size, options):
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(Coordinator(size, **options))
        agents = [Agent(id, **options) for id in range(1, size + 1)]
        await asyncio.gather(*(agent.__aenter__() for agent in agents))
        try:
            yield lambda values: asyncio.gather(*map(Agent.average, agents, values))
        finally:
            await asyncio.gather(*(agent.__aexit__(None, None, None) for agent in agents))


async def refusal(options):
    """With an hour's patience, only an error that comes at once can end the test in time."""
    with pytest.raises(BrokerError) as caught:
        async with asyncio.timeout(10), Agent(1, **options, join_timeout=3600):
            pass
    assert PASSWORD not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("kind", KINDS)
async def test_a_ring_runs(secured, kind, host):
    await secured.start(kind, host)
    async with ring(3, secured.options) as average:
        assert await average([1, 2, 6]) == pytest.approx([3] * 3)


async def check_an_array(options, count, caplog):
    arrays = np.random.default_rng(1).random((2, count))
    async with ring(2, options) as average:
        for result in await average(arrays):
            np.testing.assert_allclose(result, arrays.mean(axis=0), rtol=1e-14)
    assert "lost the broker" not in caplog.text


# Debian's Mosquitto hands a WebSocket 40 KB a second, so nats-server takes the large arrays.
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "count"), [("mqtts", 1_000_000), ("ws", 16_000), ("wss", 16_000)])
async def test_an_array_of_several_chunks_arrives_whole(secured, kind, count, caplog):
    await secured.start(kind)
    await check_an_array(secured.options, count, caplog)


@pytest.mark.parametrize("kind", ["mqtts+cert", "wss"])
async def test_a_ring_outlives_its_broker(secured, kind):
    await secured.start(kind)
    async with ring(2, secured.options) as average:
        assert await average([1, 2]) == [1.5, 1.5]
        secured.process.kill()
        await secured.run()
        assert await average([3, 4]) == [3.5, 3.5]


@pytest.mark.parametrize("kind", ["mqtt", "mqtts", "ws", "wss"])
async def test_a_wrong_or_missing_password_fails_at_once(secured, kind):
    options = (await secured.start(kind)).options
    assert f"refused user '{USER}'" in await refusal(options | {"password": PASSWORD + "x"})
    assert "no user name" in await refusal(options | {"username": None, "password": None})


@pytest.mark.parametrize("kind", ["mqtts", "wss"])
async def test_an_untrusted_broker_fails_at_once(secured, kind):
    options = (await secured.start(kind)).options
    for ca_file in (secured.folder / "stranger.pem", None):
        assert "is not trusted" in await refusal(options | {"ca_file": ca_file})
    by_name = secured.url.replace("127.0.0.1", "localhost")
    assert "Hostname mismatch" in await refusal(options | {"broker": by_name})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mqtts+cert", "wss+cert"])
@pytest.mark.parametrize("client", [None, "stranger"])
async def test_a_missing_or_untrusted_client_certificate_fails_at_once(secured, kind, client):
    options = (await secured.start(kind)).options
    options["cert_file"] = client and secured.folder / f"{client}.pem"
    options["key_file"] = client and secured.folder / f"{client}.key"
    for _ in range(10):  # The broker's alert races with its hanging up.
        assert "--cert-file" in await refusal(options)


@pytest.mark.parametrize(
    ("kind", "scheme"), [("mqtt", "mqtts"), ("mqtts", "mqtt"), ("mqtt", "ws"), ("ws", "mqtt")]
)
async def test_the_wrong_scheme_is_named(secured, kind, scheme):
    await secured.start(kind)

    async def error_once_answered():
        with pytest.raises(BrokerError) as caught:
            async with Agent(1, broker=f"{scheme}://127.0.0.1:{secured.port}", timeout=0.5):
                pass
        return "no answer" not in str(caught.value) and str(caught.value)

    assert "scheme" in await until(error_once_answered, "the broker to answer")


async def test_the_command_fails_with_one_line(ringavg, secured):
    await secured.start("mqtts")
    run = ringavg("run", 1, 2, "--json", env=secured.environment(password="wrong-s3cret"))
    await run.fails(1, "refused user", USER)
    assert "s3cret" not in run.out + run.err


WAITING_AGENT = """
import os, sys, time
from ringavg.agent import BlockingAgent
with BlockingAgent() as agent:
    print("average", agent.average(agent.id), flush=True)
    while not os.path.exists(sys.argv[1]):
        time.sleep(0.02)
"""


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "launch"])
async def test_children_get_no_secret_and_listen_nowhere(ringavg, secured, command, tmp_path):
    await secured.start("wss")
    url = secured.url.replace("//", f"//{USER}:{quote(PASSWORD, safe='')}@") + "/mqtt?t=s3cret"
    env = secured.environment(broker=url, username=None, password=None)
    copies = ["-n", 2, "--", sys.executable, "-c", WAITING_AGENT, tmp_path / "go"]
    # The children of run cannot finish while the broker is stopped, so they can be looked at.
    broker = psutil.Process(secured.process.pid)
    if command == "run":
        broker.suspend()
        parent = ringavg("run", 1, 2, "--json", env=env)
        await until(lambda: len(parent.descendants()) >= 2, "the agents")
    else:
        parent = ringavg("launch", *copies, env=env)
        await parent.says("average 1.5")
    for child in parent.descendants():
        assert "s3cret" not in " ".join(child.cmdline())
    assert not parent.listening()
    broker.resume()
    (tmp_path / "go").touch()
    await parent.exits(0)
    assert "1.5" in parent.out
    assert "s3cret" not in parent.out + parent.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("url", "code"),
    [
        ("wss://alice:s3cret@127.0.0.1:{port}/mqtt?token=s3cret", 1),
        ("mqtt://alice:s3cret@127.0.0.1:port", 2),
        ("mqtt://alice:a/s3cret@127.0.0.1", 2),
        ("mqtt://alice:s3cret", 2),
        ("alice:s3cret@127.0.0.1", 2),
        ("ws://127.0.0.1/mqtt?user=a@b&token=s3cret", 2),
    ],
)
async def test_no_error_repeats_a_secret_in_a_url(ringavg, url, code):
    status = ringavg("status", "--broker", url.format(port=free_port()), "--timeout", 0.2)
    await status.fails(code)
    assert "s3cret" not in status.out + status.err


@pytest.mark.parametrize("scheme", ["mqtt", "ws", "wss"])
async def test_nats_server_carries_a_ring(ringavg, secured, scheme, caplog):
    options = await secured.start_nats(scheme)
    async with ring(5, options) as average:
        assert await average([1, 2, 3, 4, 5]) == pytest.approx([3] * 5)
    await check_an_array(options, 1_000_000, caplog)


@pytest.mark.parametrize("kind", ["mqtt", "mqtts", "ws"])
async def test_a_full_socket_loses_nothing(secured, kind):
    heard = []
    options = (
        await secured.start_nats(kind) if kind == "ws" else (await secured.start(kind)).options
    )
    link = BrokerConnection(
        Access(ConnectionSettings.of(**options)), ["echo"], lambda _, payload: heard.append(payload)
    )
    sizes = [0, 117, 118, 65_526, 65_527, *[120_000, 30, 900] * 100]
    sent = [np.random.default_rng(size).bytes(size) for size in sizes]
    await link.open(10)
    try:
        # While the broker is stopped, the socket fills up in the middle of some packet.
        secured.process.signal(signal.SIGSTOP)
        link.send([("echo", payload) for payload in sent])
        secured.process.signal(signal.SIGCONT)
        await until(lambda: len(heard) == len(sent) or not link.is_up, "the echoes")
    finally:
        await link.close()
    assert heard == sent
