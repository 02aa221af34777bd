"""The sensors of `deploy hosts`: each agent's topic and name, as settings for its host."""

import json
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from ..agent.options import checked_name
from ..cli.flags.common import text_flag
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..sensors.flags import Every, Field, MaxAge, Range, SensorFlags, TimeField, TopicBroker
from ..sensors.reader import Reader
from ..settings.urls import BrokerUrl, parse_urls
from .mosquitto import LOOPBACK_HOSTS
from .plan import public_urls
from .ways import WayFlags

_ID = "{id}"


@dataclass(frozen=True)
class SensorRingFlags:
    topic: Annotated[
        list[str] | None,
        text_flag("T", "Where readings come from: one for each agent, or one that holds {id}."),
    ] = None
    every: Every = None
    field: Field = None
    max_age: MaxAge = None
    range: Range = None
    where: Annotated[
        list[str] | None,
        text_flag("PATH=VALUE", "On a shared topic: one for each agent, or one that holds {id}."),
    ] = None
    time_field: TimeField = None
    median: Annotated[bool, Option("--median", help="Take the median of the readings.")] = False
    topic_broker: TopicBroker = None
    name: Annotated[
        list[str] | None, text_flag("TEXT", "Labels: one for each agent, or one that holds {id}.")
    ] = None

    def implied_size(self) -> int | None:
        topics = self.topic or []
        given = self.where if self.where and len(topics) == 1 else topics
        return None if len(given) == 1 and _ID in given[0] else len(given)

    def check_place(self, hub: BrokerUrl | None, ways: WayFlags) -> None:
        """Sensors publish in the clear, so a private ring must keep them away from its hub."""
        if self.median and (ways.private or ways.bound):
            raise InputError(
                "--median shows all readings to all agents; leave out --private and --bound"
            )
        if self.topic and hub is None and self.topic_broker is None:
            raise InputError(
                "a mesh has no broker for --topic; give --topic-broker mqtt://localhost"
            )
        if not (self.topic and hub and ways.private):
            return
        sites = [hub] if self.topic_broker is None else parse_urls(self.topic_broker)
        if any(_is_on_hub(site, hub) for site in sites):
            raise InputError(
                "the hub would see every reading on --topic, though the ring is --private; have "
                "each agent read from a broker at its own site, like --topic-broker mqtt://localhost"
            )

    def settings(self, size: int, missing: list[str] | None) -> dict[int, dict[str, object]]:
        """Each agent's variables, by id. What an agent would refuse is refused now."""
        if not self.topic and (stray := [n for n, v in vars(self).items() if v and n != "name"]):
            raise InputError(f"flags such as --{stray[0].replace('_', '-')} go with --topic")
        if self.topic_broker is not None:
            cure = "add RINGAVG_TOPIC_USERNAME and RINGAVG_TOPIC_PASSWORD to each ringavg.env"
            public_urls(self.topic_broker, cure, "--topic-broker")
        is_shared = self.where and len(self.topic or ()) == 1
        topics = _each((self.topic or []) * (size if is_shared else 1), "--topic", size)
        names, wheres = _each(self.name, "--name", size), _each(self.where, "--where", size)
        shared = {
            "every": self.every,
            "field": self.field,
            "max_age": self.max_age,
            "range": self.range,
            "time_field": self.time_field,
            "topic_broker": self.topic_broker,
        }
        found = {}
        for id in range(1, size + 1):
            where = [wheres[id]] if wheres else None
            sensor: dict[str, Any] = {"topic": topics.get(id), "where": where, **shared}
            if topics:
                (flags := SensorFlags(**sensor)).check(stdin=False)
                Reader(flags)
            own = {"name": names.get(id), **sensor, "missing": missing, "median": int(self.median)}
            found[id] = {
                k: json.dumps(v) if isinstance(v, list) else v for k, v in own.items() if v
            }
        for name in names.values():
            checked_name(name)
        if self.topic_broker is None:
            check_for_access_list([(topic, wheres.get(id)) for id, topic in topics.items()])
        return found


def _is_on_hub(site: BrokerUrl, hub: BrokerUrl) -> bool:
    """A hub on loopback shares its host with every agent, so there only the port can differ."""
    if hub.host in LOOPBACK_HOSTS:
        return site.host in LOOPBACK_HOSTS and site.port == hub.port
    return site.host.rstrip(".") == hub.host


def _each(given: list[str] | None, flag: str, size: int) -> dict[int, str]:
    if not given:
        return {}
    if len(given) == 1 and _ID in given[0]:
        given = given * size
    if len(given) != size:
        raise InputError(
            f"there are {size} agents, but {len(given)} of {flag}; give one for each agent, or one "
            f"that holds {_ID}"
        )
    return {id: text.replace(_ID, str(id)) for id, text in enumerate(given, 1)}


def check_for_access_list(sources: list[tuple[str, str | None]]) -> None:
    """Each is an agent's topic and its `--where`."""
    if len(set(sources)) < len(sources):
        raise InputError(
            "two agents have the same --topic, so one sensor would count twice; if devices share "
            "it, tell them apart with --where"
        )
    for topic, _ in sources:
        # A sensor's login writes its topic, and Mosquitto trims the lines of its access list.
        if topic.startswith(("ringavg/", "$")) or topic != topic.strip():
            raise InputError(
                f"the access list cannot grant --topic '{printable(topic, 60)}'; choose one that "
                "is outside ringavg/ and $, with no space at either end"
            )
