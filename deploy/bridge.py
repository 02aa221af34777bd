"""The Mosquitto bridge that joins a site's own broker to the hub, so that no device has to move."""

import re
from collections.abc import Iterable

from ..dashboard.home_assistant import BIRTH_TOPIC, HomeAssistantTopics
from ..sensors import bridged
from ..settings.urls import BrokerUrl
from .folder import Files, Secret
from .templating import fill, mosquitto_pattern

USER = "bridge"
_CONFIGURATION = "ringavg-bridge.conf"
PATH = f"{USER}/{_CONFIGURATION}"
# What the bridge may write, and its agents read, besides the readings.
NOTICES = f"{bridged.PREFIX}#"

# The line that must follow those of all readings, with the comment above it.
_END_OF_REPLAY = re.compile(r"^(#.*\n)*topic connected out 0 ", re.M)


def files(
    url: BrokerUrl, password: str, readings: Iterable[str], assistant: HomeAssistantTopics | None
) -> Files:
    text = fill(
        "bridge/ringavg-bridge.conf.j2",
        url=url,
        user=USER,
        password=password,
        readings=readings,
        notices=bridged,
        assistant=assistant,
        birth_topic=BIRTH_TOPIC,
    )
    return {_CONFIGURATION: Secret(text), "install.sh": fill("bridge/install.sh.j2")}


def marks_its_replay(text: str) -> bool:
    """Version 0.3 wrote a bridge that does not."""
    return bool(_END_OF_REPLAY.search(text))


def with_reading(text: str, topic: str) -> str:
    end = found.start() if (found := _END_OF_REPLAY.search(text)) else len(text)
    return text if _line(topic) in text[:end] else text[:end] + _line(topic) + text[end:]


def without_reading(text: str, topic: str, others: Iterable[str]) -> str:
    """Its line stays if the same pattern carries one of the `others`."""
    return text if _line(topic) in map(_line, others) else text.replace(_line(topic), "")


def _line(topic: str) -> str:
    return f"topic {mosquitto_pattern(topic)} out\n"
