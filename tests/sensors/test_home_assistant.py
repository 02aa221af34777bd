"""Discovery as a client sees it that reads the topics by Home Assistant's rules."""

import asyncio
import contextlib
import json
import re

import aiomqtt
import pytest

from support import until
from support.dashboards import heartbeats, result, sample, start_dashboard

HOSTILE = '<img src=x onerror=alert(1)> "a" \\ {{ 7 }} é'
RESULTS = "ringavg/default/result"


class Assistant:
    def __init__(self, client):
        self.client, self.held = client, {}
        # What it showed after each message.
        self.shown = []

    def entities(self):
        """Each one's state and unit, by name."""
        held, found = self.held, {}
        for topic in [topic for topic in held if topic.endswith("/config") and held[topic]]:
            assert re.fullmatch(r"homeassistant/\w+/[\w-]+/[\w-]+/config", topic, re.A)
            config = json.loads(held[topic])
            state = held.get(config["state_topic"], "") + config.get("unit_of_measurement", "")
            is_available = all(held.get(a["topic"]) == "online" for a in config["availability"])
            found[config["name"]] = state if is_available else None
        return found

    async def listen(self):
        async for message in self.client.messages:
            self.held[message.topic.value] = message.payload.decode()
            self.shown.append(self.entities())

    def shows(self, expected):
        return until(lambda: self.entities() == expected, str(expected))


@contextlib.asynccontextmanager
async def assistant(broker):
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe([("homeassistant/#", 0), ("ringavg/+/home-assistant/#", 0)])
        listening = asyncio.create_task((home := Assistant(client)).listen())
        try:
            yield home
        finally:
            listening.cancel()


@pytest.mark.slow
async def test_it_is_told_again_after_any_restart_but_never_an_old_average(ringavg, mosquitto):
    flags = ("--broker", mosquitto.url, "--home-assistant", "--unit", "°C", "--unit", "R H=%")
    dashboard, url = await start_dashboard(ringavg, *flags)
    notes = [{"id": 1, "name": HOSTILE}]
    status = {"size": 3, "joined": "1-2", "stale": "2", "notes": notes, "noted": 1}
    agents = {"Ring": "ON", f"Agent 1 ({HOSTILE})": "up", "Agent 2": "stale"}
    averages = {"Agents in the average": "3", "Average t": "20.5°C", "Average R H": "40.0%"}
    everything = agents | averages | {"Agent 3": "absent"}

    async with heartbeats(mosquitto, status) as coordinator, assistant(mosquitto) as home:
        await until(lambda: sample(url, "coordinator_up"), "a heartbeat")
        await coordinator.publish(RESULTS, result({"t": 20.5, "R H": 40}))
        await home.shows(everything)
        # As after its restart, on a broker that hands out nothing retained.
        home.held.clear()
        await home.client.publish("homeassistant/status", "online")
        await home.shows(everything)

    mosquitto.kill()
    await mosquitto.start()
    async with heartbeats(mosquitto, status) as coordinator, assistant(mosquitto) as home:
        await home.shows(everything)
        dashboard.kill()
        await home.shows(dict.fromkeys(everything))

        status["size"] = 2
        home.shown.clear()
        await start_dashboard(ringavg, *flags[:-2])
        await home.shows(agents | dict.fromkeys(averages))
        await coordinator.publish(RESULTS, result({"t": 19}, size=2))
        news = {"Agents in the average": "2", "Average t": "19.0°C", "Average R H": None}
        await home.shows(agents | news)
    assert not [shown for shown in home.shown if shown.items() & averages.items()]
    assert not [topic for topic, body in home.held.items() if "agent_3" in topic and body]
