"""The Mosquitto bridge that joins a site's own broker to the hub, so that no device has to move."""

import re
from collections.abc import Iterable

from ..dashboard.home_assistant import BIRTH_TOPIC, HomeAssistantTopics
from ..sensors import bridged
from ..settings.urls import BrokerUrl
from .folder import Files, Secret

USER = "bridge"
CONFIGURATION = "ringavg-bridge.conf"
# What the bridge may write, and its agents read, besides the readings.
NOTICES = f"{bridged.PREFIX}#"

# Mosquitto replays retained messages in the order of these lines, so this one stays the last.
_END_OF_REPLAY = f"""\
# Keep this last. It tells the agents that the retained readings above have all been sent.
topic connected out 0 {bridged.PREFIX} {bridged.REPLAYED.removesuffix("connected")}
"""

_INSTALLER = f"""\
#!/bin/sh
# Adds the bridge to this host's Mosquitto, and restarts that. Run it as root.
set -eu
cd "$(dirname "$0")"
test -d /etc/mosquitto/conf.d || {{ echo "there is no /etc/mosquitto/conf.d" >&2; exit 1; }}
install -m 644 ca.pem /etc/mosquitto/ringavg-ca.pem
install -m 640 -g mosquitto {CONFIGURATION} /etc/mosquitto/conf.d
systemctl restart mosquitto
"""


def files(
    url: BrokerUrl, password: str, readings: Iterable[str], assistant: HomeAssistantTopics | None
) -> Files:
    """A connection has one notification topic, so Home Assistant and the readings each get one."""
    hub = f"""\
address {url.host}:{url.port}
bridge_cafile /etc/mosquitto/ringavg-ca.pem
remote_username {USER}
remote_password {password}
# Messages that were queued during an outage would arrive as if they were new.
cleansession true
restart_timeout 1 10
keepalive_interval 20
"""
    text = f"""\
connection ringavg
{hub}notification_topic {bridged.CONNECTED}
{_END_OF_REPLAY}"""
    for topic in readings:
        text = with_reading(text, topic)
    if assistant is not None:
        text += f"\nconnection ringavg-home-assistant\n{hub}{_for_assistant(assistant)}"
    return {CONFIGURATION: Secret(text), "install.sh": _INSTALLER}


def _for_assistant(assistant: HomeAssistantTopics) -> str:
    notifications = f"""\
# While the hub is out of reach, this makes the entities unavailable.
notifications_local_only true
notification_topic {assistant.availability}"""
    if _pattern(assistant.availability) != assistant.availability:
        notifications = "notifications false"  # The entities expire instead.
    return f"""\
{notifications}
topic {assistant.all_configs} in
topic {_pattern(assistant.all_states.removesuffix("#"))}# in
topic {BIRTH_TOPIC} out
"""


def with_reading(text: str, topic: str) -> str:
    before, end, after = text.partition(_END_OF_REPLAY)
    return text if _line(topic) in before else before + _line(topic) + end + after


def without_reading(text: str, topic: str, others: Iterable[str]) -> str:
    return text if _line(topic) in map(_line, others) else text.replace(_line(topic), "")


def _line(topic: str) -> str:
    return f"topic {_pattern(topic)} out\n"


def _pattern(topic: str) -> str:
    """Mosquitto 2.0 cannot quote a space. The hub drops whatever else a + lets through."""
    return "/".join("+" if re.search(r'[\s"]', level) else level for level in topic.split("/"))
