"""The sensors of `deploy hosts`: each agent's topic and name, as settings for its host."""

from collections.abc import Sequence

from ..protocol.errors import InputError
from ..protocol.text import counted, printable
from ..sensors.reader import Reader
from ..settings.addresses import is_loopback
from ..settings.agent import AgentSettings
from ..settings.deploy import HostsSettings
from ..settings.inputs import ReadingSettings, SensorSettings
from ..settings.urls import BrokerUrl, parse_urls

_ID = "{id}"


def implied_size(settings: HostsSettings) -> int | None:
    given = settings.where if settings.where and len(settings.topic) == 1 else settings.topic
    return None if not given or (len(given) == 1 and _ID in given[0]) else len(given)


def check_readings_are_private(settings: HostsSettings, hub: BrokerUrl) -> None:
    """Sensors publish in the clear, so a private ring must keep them away from its hub."""
    sites = [hub] if settings.topic_broker is None else parse_urls(settings.topic_broker)
    if any(_is_on_hub(site, hub) for site in sites):
        raise InputError(
            "the hub would see every reading on --topic, though the ring is --private; have "
            "each agent read from a broker at its own site, like --topic-broker mqtt://localhost"
        )


def own_settings(settings: HostsSettings, size: int) -> dict[int, dict[str, str]]:
    """Each agent's variables, by id. What an agent would refuse is refused now."""
    ids = range(1, size + 1)
    is_shared = settings.where and len(settings.topic) == 1
    topics = for_each(settings.topic * (size if is_shared else 1), "--topic", ids)
    names = for_each(settings.name, "--name", ids)
    wheres = for_each(settings.where if topics else (), "--where", ids)
    found: dict[int, dict[str, str]] = {id: {} for id in ids}
    for id, name in names.items():
        found[id] |= AgentSettings.of(name=name).texts(AgentSettings)
    for id, topic in topics.items():
        where = [wheres[id]] if wheres else None
        sensor = SensorSettings.of(topic=topic, where=where, **settings.part(ReadingSettings))
        Reader(sensor)
        found[id] |= sensor.texts(SensorSettings) | ({"median": "1"} if settings.median else {})
    if settings.topic_broker is None:
        check_for_access_list([(topic, wheres.get(id)) for id, topic in topics.items()])
    return found


def _is_on_hub(site: BrokerUrl, hub: BrokerUrl) -> bool:
    """A hub on loopback shares its host with every agent, so there only the port can differ."""
    if is_loopback(hub.host):
        return is_loopback(site.host) and site.port == hub.port
    return site.host.rstrip(".") == hub.host


def for_each(given: Sequence[str], flag: str, ids: Sequence[int]) -> dict[int, str]:
    """By id, the texts of a flag that is given once for each agent, or once with {id}."""
    if not given:
        return {}
    if len(given) == 1 and _ID in given[0]:
        given = [given[0]] * len(ids)
    if len(given) != len(ids):
        raise InputError(
            f"{flag} is given {counted(len(given), 'time')} for {counted(len(ids), 'agent')}; give "
            f"one for each agent, or one that holds {_ID}"
        )
    return {id: text.replace(_ID, str(id)) for id, text in zip(ids, given, strict=True)}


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
