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
