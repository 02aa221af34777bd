"""A broker that does not speak MQTT 3.1.1."""

import asyncio
import contextlib

import pytest

from ringavg import Agent, BrokerError


@pytest.mark.parametrize(
    "connack", [b"\x20\x02\x00\x01", b"\x20\x02\x00\x84", b"\x20\x03\x00\x84\x00"]
)
async def test_its_refusal_is_final_and_named(connack):
    tries = []

    async def refuse(reader, writer):
        with contextlib.closing(writer):
            tries.append(await reader.read(999))
            writer.write(connack)

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        with pytest.raises(BrokerError, match=r"refuses MQTT 3\.1\.1, .* allow that version"):
            await Agent(1, broker=url, timeout=5).__aenter__()
    assert len(tries) == 1
