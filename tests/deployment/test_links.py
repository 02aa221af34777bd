"""Slow, distant and awkward ways to a real broker."""

import asyncio
import contextlib
import signal
import ssl
import subprocess
import sys
from asyncio.proactor_events import BaseProactorEventLoop

import numpy as np
import pytest
import websockets
from secured import Secured, make_certificates, server_context

from ringavg.agent import Agent, BrokerError, InputError
from ringavg.coordinator import Coordinator
from ringavg.settings.connection import ConnectionSettings
from ringavg.transport.access import Access
from ringavg.transport.mqtt.connection import BrokerConnection
from support import program, until
from support.brokers import Broker
from support.ports import free_port
from support.relays import Relay
from support.rings import library_ring

pytestmark = pytest.mark.slow


async def echo(options, payloads, before=None):
    """Everything that is sent comes back, on one unbroken connection."""
    heard, connects = [], []
    link = BrokerConnection(
        Access(ConnectionSettings.of(**options)),
        ["echo"],
        lambda _, p: heard.append(p),
        lambda: connects.append(1),
    )
    await link.open(60)
    try:
        if before:
            await until(lambda: before() or not link.is_up)
        link.send([("echo", payload) for payload in payloads])
        await until(lambda: len(heard) == len(payloads) or not link.is_up, "the echoes")
    finally:
        await link.close()
    assert heard == payloads and connects == [1]


async def test_tls_connects_over_a_long_round_trip(ringavg, tmp_path):
    broker = await Secured(ringavg, tmp_path).start("mqtts")
    async with Relay(broker.port, delay_s=1.1) as relay:
        url = f"mqtts://127.0.0.1:{relay.port}"
        await echo(broker.options | {"broker": url, "timeout": 10}, [b"far"])
    assert relay.connections == 1


async def test_a_message_may_take_longer_to_arrive_than_a_ping_is_waited_for(mosquitto):
    async with Relay(mosquitto.port, down=12_000) as relay:
        await echo({"broker": relay.url, "timeout": 3}, [bytes(150_000)])


async def test_a_tls_handshake_and_a_record_may_each_take_over_five_seconds(ringavg, tmp_path):
    """Nothing of a record can be read before all of its 16 KB have come."""
    broker = await Secured(ringavg, tmp_path).start("mqtts")
    async with Relay(broker.port, down=3000, first_delay_s=5.2) as relay:
        url = f"mqtts://127.0.0.1:{relay.port}"
        await echo(broker.options | {"broker": url, "timeout": 3}, [bytes(16_000)])
    assert relay.connections == 1


async def test_an_idle_connection_is_pinged_and_kept(each_broker):
    """Nothing is published, so whatever the broker sends after the login answers a ping."""
    connects = []
    async with Relay(each_broker.port) as relay:
        settings = Access(ConnectionSettings.of(broker=relay.url, timeout=1))
        link = BrokerConnection(settings, ["quiet"], print, lambda: connects.append(1))
        await link.open(60)
        try:
            relay.bytes_down = 0
            await until(lambda: relay.bytes_down >= 12 or not link.is_up, "three answers")
            assert link.is_up and connects == [1]
        finally:
            await link.close()


async def test_a_broker_that_falls_silent_is_given_up(mosquitto, caplog):
    async with Agent(1, broker=mosquitto.url, timeout=3):
        mosquitto.process.signal(signal.SIGSTOP)
        await until(lambda: "lost the broker" in caplog.text)


@pytest.mark.parametrize("slow", ["up", "down"])
async def test_an_array_that_takes_many_timeouts_to_send_is_averaged(mosquitto, slow):
    """Eight chunks in a row would hold up the heartbeats for longer than the timeout."""
    arrays = np.random.default_rng(1).random((2, 170_000))
    async with (
        Relay(mosquitto.port, **{slow: 160_000}) as relay,
        Coordinator(2, broker=mosquitto.url, timeout=4),
        Agent(1, broker=relay.url, timeout=4) as far,
        Agent(2, broker=mosquitto.url, timeout=4) as near,
    ):
        for result in await asyncio.gather(far.average(arrays[0]), near.average(arrays[1])):
            np.testing.assert_allclose(result, arrays.mean(axis=0), rtol=1e-14)
    assert relay.connections == 1


async def test_a_websocket_server_that_pings_keeps_the_connection(mosquitto):
    """The websockets library, like any that follows the RFC, hangs up on an unmasked frame."""
    pongs = []

    async def bridge(client):
        reader, broker = await asyncio.open_connection("127.0.0.1", mosquitto.port)

        async def down():
            while data := await reader.read(2**16):
                await client.send(data)

        async def ping():
            while True:
                pongs.append(await (await client.ping()))

        tasks = [asyncio.create_task(down()), asyncio.create_task(ping())]
        with contextlib.suppress(websockets.ConnectionClosed), contextlib.closing(broker):
            async for data in client:
                broker.write(data)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    strict = {"subprotocols": ["mqtt"], "max_size": 4096}
    async with websockets.serve(bridge, "127.0.0.1", 0, **strict) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        # More than the socket holds, so that some pings come while a frame is half written.
        payloads = [np.random.default_rng(n).bytes(120_000) for n in range(100)]
        await echo({"broker": url}, payloads, before=lambda: len(pongs) > 3)


ENDLESS_LOOKUP = """
import socket, sys, threading
def getaddrinfo(*arguments, **keywords):
    print("looking up", file=sys.stderr, flush=True)
    threading.Event().wait()
socket.getaddrinfo = getaddrinfo
"""
PROGRAMS = {
    "command": "from ringavg.cli.main import main; sys.argv[1:] = ['agent', '--value=1']; main()",
    "asyncio": "import asyncio, ringavg; asyncio.run(ringavg.Agent().__aenter__())",
    "blocking": "import ringavg; ringavg.BlockingAgent().__enter__()",
}


@pytest.mark.parametrize("kind", PROGRAMS)
async def test_a_name_lookup_outlasts_neither_the_timeout_nor_ctrl_c(ringavg, kind):
    def start(timeout):
        env = {"RINGAVG_ID": "1", "RINGAVG_BROKER": "mqtt://localhost", "RINGAVG_TIMEOUT": timeout}
        return ringavg.start(sys.executable, "-c", ENDLESS_LOOKUP + PROGRAMS[kind], env=env)

    timed, interrupted = start("0.5"), start("3600")
    assert "cannot reach the broker" in (await timed.exits(1)).err
    await interrupted.says("looking up")
    interrupted.signal(signal.SIGINT)
    await interrupted.exits(130 if kind == "command" else -signal.SIGINT)


def test_the_default_event_loop_of_windows_is_refused_with_the_cure():
    class AsOnWindows(asyncio.SelectorEventLoop):
        add_reader = BaseProactorEventLoop.add_reader

    url = f"mqtt://127.0.0.1:{free_port()}"
    for member in (Agent(1, broker=url), Coordinator(1, broker=url)):
        with (
            asyncio.Runner(loop_factory=AsOnWindows) as runner,
            pytest.raises(InputError, match=r"Windows.*BlockingAgent.*SelectorEventLoop"),
        ):
            runner.run(member.__aenter__())


async def test_a_ca_with_no_key_usage_is_trusted(ringavg, tmp_path, monkeypatch):
    """Made as `man mosquitto-tls` says. Older Pythons are given the default of 3.13."""
    default = ssl.create_default_context

    def strict(**keywords):
        context = default(**keywords)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    for words in (
        "req -new -x509 -days 9 -extensions v3_ca -keyout ca.key -out ca.crt -nodes -subj /CN=ca",
        "genrsa -out server.key 2048",
        "req -out server.csr -key server.key -new -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 9",
    ):
        command = [program("openssl"), *words.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    port, config = free_port(), tmp_path / "mosquitto.conf"
    lines = ["user root", "allow_anonymous true", f"listener {port} 127.0.0.1"]
    lines += [f"certfile {tmp_path}/server.crt", f"keyfile {tmp_path}/server.key"]
    config.write_text("\n".join(lines) + "\n")
    await Broker(ringavg, [program("mosquitto"), "-c", config], port).start()
    url = f"mqtts://localhost:{port}"
    await echo({"broker": url, "ca_file": tmp_path / "ca.crt"}, [b"trusted"])
    with pytest.raises(BrokerError, match="not trusted"):
        await echo({"broker": url}, [])


@pytest.mark.parametrize("command", ["run", "launch"])
async def test_every_process_asks_for_the_protocol_and_has_its_own_id(
    ringavg, mosquitto, tmp_path, command
):
    make_certificates(tmp_path)
    tls = server_context(tmp_path, "http/1.1", "x-amzn-mqtt-ca")
    copy = "import ringavg\nwith ringavg.BlockingAgent() as a: print(a.average(a.id))"
    work = [1, 2] if command == "run" else ["-n", 2, "--", sys.executable, "-c", copy]
    async with Relay(mosquitto.port, tls=tls) as relay:
        relay.admit = lambda _: 0
        flags = ["--broker", f"mqtts://127.0.0.1:{relay.port}", "--ca-file", tmp_path / "ca.pem"]
        env = {"RINGAVG_CLIENT_ID": "lab"}
        done = await ringavg(command, *flags, "--alpn", "x-amzn-mqtt-ca", *work, env=env).exits()
    assert "1.5" in done.out
    assert relay.protocols == ["x-amzn-mqtt-ca"] * 3
    assert sorted(relay.client_ids) == ["lab-1", "lab-2", "lab-coordinator"]


async def test_a_ring_keeps_its_ids_and_outlasts_refusals_once_it_has_logged_in(mosquitto, caplog):
    async with Relay(mosquitto.port) as relay:
        relay.admit = lambda _: 0
        async with library_ring(relay.url, 2) as agents:
            first_ids = set(relay.client_ids)
            relay.admit = lambda id: 5 if relay.client_ids.count(id) < 4 else 0
            await relay.cut()
            assert await asyncio.gather(*map(Agent.average, agents, (1, 2))) == [1.5, 1.5]
    assert len(first_ids) == 3 and sorted(relay.client_ids) == sorted([*first_ids] * 4)
    assert "not authorized" in caplog.text


@pytest.mark.parametrize("is_noticed", [True, False])
async def test_a_new_connection_replaces_the_old_one_of_its_id(each_broker, is_noticed):
    async with Relay(each_broker.port) as relay, library_ring(relay.url, 2) as agents:
        for step in range(3):
            await relay.cut(is_noticed)
            assert await asyncio.gather(*map(Agent.sum, agents, (step, 1))) == [step + 1] * 2
            relay.let_the_broker_notice()
            for _ in range(5):
                assert await asyncio.gather(*map(Agent.sum, agents, (step, 2))) == [step + 2] * 2
    assert relay.connections == 12


async def test_a_refusal_that_lasts_is_named_after_the_timeout(mosquitto):
    async with (
        Relay(mosquitto.port) as relay,
        Coordinator(1, broker=mosquitto.url),
        Agent(1, broker=relay.url, timeout=2) as agent,
    ):
        assert await agent.average(1) == 1
        relay.admit = lambda _: 5
        await relay.cut()
        with pytest.raises(BrokerError, match=r"no connection for 2 s.*not authorized"):
            await agent.average(1)


async def test_a_refused_client_id_is_named(mosquitto):
    async with Relay(mosquitto.port) as relay:
        relay.admit = lambda id: 0 if id == "pump 7" else 2
        with pytest.raises(BrokerError, match=r"refused the client id.*--client-id"):
            await echo({"broker": relay.url}, [])
        await echo({"broker": relay.url, "client_id": "pump 7"}, [b"in"])


async def test_two_clients_with_one_id_are_told(mosquitto, caplog):
    options = {"broker": mosquitto.url, "client_id": "twin"}
    async with Agent(1, **options), Agent(2, **options):
        await until(lambda: "no other client has the id 'twin'" in caplog.text)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"client_id": ""}, "--client-id"),
        ({"client_id": "a\0b"}, "--client-id"),
        ({"client_id": 7}, "--client-id"),
        ({"alpn": "mqtt"}, "not encrypted"),
        ({"alpn": "é", "broker": "mqtts://127.0.0.1"}, "--alpn"),
        ({"broker": "mqtts://127.0.0.1,mqtt://127.0.0.2"}, "TLS for all"),
        ({"broker": "mqtt://a:s3cret@127.0.0.1,mqtt://b:s3cret@127.0.0.2"}, "one login"),
        ({"broker": "mqtt://a:s3cret@127.0.0.1:1883,127.0.0.2:1883"}, "another whole URL"),
        ({"broker": "mqtt://127.0.0.1,"}, "another whole URL"),
        ({"broker": "mqtt://127.0.0.1,tcp://a:s3cret@127.0.0.2"}, "must start with"),
    ],
)
def test_bad_settings_are_named(options, cause):
    with pytest.raises(InputError, match=cause) as caught:
        Agent(1, **options)
    assert "s3cret" not in str(caught.value)


def test_a_comma_in_a_password_or_a_query_ends_no_url():
    settings = Access(
        ConnectionSettings.of(broker="ws://me:a,b@127.0.0.1/mqtt?t=c,d, ws://127.0.0.2:81")
    )
    assert settings.password == "a,b"
    assert [(url.port, url.query) for url in settings.urls] == [(80, "t=c,d"), (81, "")]
