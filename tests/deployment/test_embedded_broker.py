"""How `ringavg broker` meets clients that it cannot serve."""

import asyncio

import aiomqtt
import pytest


async def test_a_client_of_mqtt_5_is_refused_and_a_taken_id_evicts_its_holder(embedded):
    def client(**options):
        return aiomqtt.Client("127.0.0.1", embedded.port, timeout=30, **options)

    for options in ({}, {"username": "home", "password": "x", "will": aiomqtt.Will("a", "b")}):
        with pytest.raises(aiomqtt.MqttCodeError, match="Unsupported protocol version"):
            async with client(protocol=aiomqtt.ProtocolVersion.V5, **options):
                pass
    assert embedded.process.err.count("speaks only MQTT 3.1.1") == 1

    will = aiomqtt.Will("lab", "gone")
    async with asyncio.timeout(60), client() as onlooker, client() as other:
        await onlooker.subscribe("lab")
        async with client(identifier="lab", will=will) as first, client(identifier="lab") as second:
            with pytest.raises(aiomqtt.MqttError, match="Disconnected"):
                await anext(first.messages)
            await second.subscribe("lab")
            await other.publish("lab", "here")
            assert (await anext(second.messages)).payload == b"here"
        assert [(await anext(onlooker.messages)).payload for _ in range(2)] == [b"gone", b"here"]


async def test_what_can_be_no_login_is_hung_up_on(embedded):
    too_long, endless_length = b"\x10\xff\xff\x7f", b"\x10\xff\xff\xff\xff"
    for opening in (b"GET / HTTP/1.1", b"\x16\x03\x01", too_long, endless_length):
        reader, writer = await asyncio.open_connection("127.0.0.1", embedded.port)
        writer.write(opening)
        assert await asyncio.wait_for(reader.read(), 30) == b""
        writer.close()
    assert "Traceback" not in embedded.process.err
