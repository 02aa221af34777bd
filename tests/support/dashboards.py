"""A dashboard process, and heartbeats written by hand for rings too large or too odd to run."""

import asyncio
import contextlib
import json
import re
import urllib.request

import aiomqtt

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url, **headers):
    with _DIRECT.open(urllib.request.Request(url, headers=headers), timeout=30) as response:
        return response.read().decode()


async def start_dashboard(ringavg, *flags):
    """The process, and its page's address."""
    process = ringavg("dashboard", "--port", 0, *flags)
    await process.says("the dashboard is at")
    return process, re.search(r"http://\S+", process.err)[0]


@contextlib.asynccontextmanager
async def heartbeats(broker, *statuses):
    """Repeats these in turn, as the coordinator of the default ring. Gives its client."""

    async def beat(client):
        while True:
            for status in statuses:
                state = {"v": 1, "kind": "state", "coordinator": "a" * 16, "stamp": 1, "number": 7}
                state["status"] = {"beat_s": 3.0, "phase": "idle"} | status
                await client.publish("ringavg/default/from/coordinator/to/all", json.dumps(state))
                await asyncio.sleep(0.1)

    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        beating = asyncio.create_task(beat(client))
        try:
            yield client
        finally:
            beating.cancel()
