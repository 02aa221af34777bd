"""The local socket between aiomqtt and the broker, as on Linux and as on other systems."""

import asyncio
import sys

import aiomqtt
import pytest

from ringavg.settings.urls import parse_url
from ringavg.transport.mqtt.stream import Stream
from ringavg.transport.mqtt.tunnel import LoopbackTunnel, UnixTunnel

STRANGER = """
import ast, socket, sys
address = ast.literal_eval(sys.argv[1])
with socket.socket(socket.AF_UNIX if isinstance(address, str) else socket.AF_INET) as stranger:
    stranger.connect(address)
    print(stranger.recv(1))
"""


@pytest.mark.parametrize("kind", [UnixTunnel, LoopbackTunnel])
async def test_another_process_is_turned_away_and_our_client_still_gets_in(
    ringavg, mosquitto, kind
):
    stream = Stream(parse_url(mosquitto.url))
    await stream.open(None, 10)
    tunnel = kind(stream)
    admitting = asyncio.create_task(tunnel.admit_client())
    host, port = tunnel.address["hostname"], tunnel.address.get("port")
    try:
        stranger = ringavg.start(
            sys.executable, "-c", STRANGER, repr((host, port) if port else host)
        )
        assert (await stranger.exits()).out == "b''\n"
        async with aiomqtt.Client(**tunnel.address) as client:
            await client.subscribe("echo")
            await client.publish("echo", "ours")
            assert (await anext(client.messages)).payload == b"ours"
    finally:
        admitting.cancel()
        stream.cut()
        tunnel.close()
