"""The sensors of `deploy hosts`: each agent's topic and name, as settings for its host."""

import json
from dataclasses import dataclass
from typing import Annotated

from ...agent.options import checked_name
from ...protocol.errors import InputError
from ...protocol.text import printable
from ...transport.mqtt.urls import BrokerUrl, parse_urls
from ..options import text_flag
from ..sensors.fields import Fields
from ..sensors.flags import Every, Field, MaxAge, SensorFlags, TopicBroker
from .plan import logger, public_urls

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
    topic_broker: TopicBroker = None
    name: Annotated[
        list[str] | None, text_flag("TEXT", "Labels: one for each agent, or one that holds {id}.")
    ] = None

    def implied_size(self) -> int | None:
        topics = self.topic or []
        return None if len(topics) == 1 and _ID in topics[0] else len(topics)

    def check_private(self, hub: BrokerUrl) -> None:
        """Sensors publish in the clear, so a private ring must keep them away from its hub."""
        if self.topic_broker is None:
            raise InputError(
                "the hub would see every reading on --topic, though the ring is --private; have "
                "each agent read from a broker at its own site, like --topic-broker mqtt://localhost"
            )
        if any(url.host == hub.host for url in parse_urls(self.topic_broker)):
            logger.warning(
                "--topic-broker is on the hub, which therefore sees every reading; give each site "
                "a broker of its own"
            )

    def settings(self, size: int) -> dict[int, dict[str, object]]:
        """Each agent's variables, by id. What an agent would refuse is refused now."""
        if not self.topic and any((self.every, self.field, self.max_age, self.topic_broker)):
            raise InputError("--every, --field, --max-age and --topic-broker go with --topic")
        Fields(self.field or ())
        if self.topic_broker is not None:
            cure = "add RINGAVG_TOPIC_USERNAME and RINGAVG_TOPIC_PASSWORD to each ringavg.env"
            public_urls(self.topic_broker, cure, "--topic-broker")
        topics, names = _each(self.topic, "--topic", size), _each(self.name, "--name", size)
        for topic in topics.values():
            flags = SensorFlags(topic, self.every, self.field, self.max_age, self.topic_broker)
            flags.check(stdin=False)
        if self.topic_broker is None:
            _check_for_access_list(list(topics.values()))
        for name in names.values():
            checked_name(name)
        shared = {
            "every": self.every,
            "field": json.dumps(self.field) if self.field else None,
            "max_age": self.max_age,
            "topic_broker": self.topic_broker,
        }
        given = {id: {"name": names.get(id), "topic": topics.get(id)} | shared for id in _ids(size)}
        return {id: {k: v for k, v in own.items() if v is not None} for id, own in given.items()}


def _ids(size: int) -> range:
    return range(1, size + 1)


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


def _check_for_access_list(topics: list[str]) -> None:
    if len(set(topics)) < len(topics):
        raise InputError("two agents have the same --topic, so one sensor would count twice")
    for topic in topics:
        # A sensor's login writes its topic, and Mosquitto trims the lines of its access list.
        if topic.startswith(("ringavg/", "$")) or topic != topic.strip():
            raise InputError(
                f"the access list cannot grant --topic '{printable(topic, 60)}'; choose one that "
                "is outside ringavg/ and $, with no space at either end"
            )
